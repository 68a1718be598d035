"""Signed permissions, and the decision that they lead to. No I/O."""

from collections.abc import Iterable
from enum import StrEnum
from typing import NamedTuple

from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.serialization import load_der_public_key

from tunnelplane.connect_proxy.subjects import CertificateHolder, check_signable


class DenyReason(StrEnum):
    NO_IDENTITY = "no_identity"
    NO_PERMISSION = "no_active_permission"
    SIGNER_INACTIVE = "signer_inactive"
    BAD_SIGNATURE = "bad_signature"
    NOT_DELEGATED = "not_delegated"
    DATABASE = "database_failure"


class Permission(NamedTuple):
    """A signer's statement that one client may reach one destination for a time."""

    id: str
    signer: str
    subject: CertificateHolder
    destination: str
    # In UTC with six decimals, as they are signed.
    not_before: str
    not_after: str

    def message(self) -> bytes:
        """Raises ValueError for a value that could pass for several lines."""
        lines = (
            "agent-gateway-permission-v1",
            f"permission_id={check_signable(self.id)}",
            f"signing_key_id={check_signable(self.signer)}",
            f"subject_identity={check_signable(self.subject.identity)}",
            f"subject_public_key_spki_der={self.subject.key.hex()}",
            f"destination={check_signable(self.destination)}",
            f"not_before={self.not_before}",
            f"not_after={self.not_after}",
        )
        return "".join(line + "\n" for line in lines).encode()

    def sign(self, key: ec.EllipticCurvePrivateKey) -> bytes:
        return key.sign(self.message(), ec.ECDSA(SHA256()))

    def is_signed_by(self, signer_key: bytes, signature: bytes) -> bool:
        try:
            key = load_der_public_key(signer_key)
            if not (isinstance(key, ec.EllipticCurvePublicKey) and key.curve.name == "secp256r1"):
                return False
            key.verify(signature, self.message(), ec.ECDSA(SHA256()))
        except (ValueError, InvalidSignature, UnsupportedAlgorithm):
            return False
        return True


class Candidate(NamedTuple):
    """An active permission, with what the database says of its signer."""

    permission: Permission
    signature: bytes
    signer_key: bytes
    signer_active: bool
    delegated: bool

    def fault(self) -> DenyReason | None:
        if not self.signer_active:
            return DenyReason.SIGNER_INACTIVE
        if not self.permission.is_signed_by(self.signer_key, self.signature):
            return DenyReason.BAD_SIGNATURE
        return None if self.delegated else DenyReason.NOT_DELEGATED


def decide(candidates: Iterable[Candidate]) -> Permission | DenyReason:
    """The first permission that holds, else what is wrong with the first."""
    first_fault = None
    for candidate in candidates:
        if (fault := candidate.fault()) is None:
            return candidate.permission
        first_fault = first_fault or fault
    return first_fault or DenyReason.NO_PERMISSION
