"""Telling an operator which check a request would fail."""

from typing import Final

from tunnelplane.connect_proxy.permissions import DenyReason, Permission, decide
from tunnelplane.connect_proxy.registry import PermissionRegistry
from tunnelplane.connect_proxy.subjects import CertificateHolder
from tunnelplane.wire.errors import DeniedError

_PERMIT: Final = "run `tunnelplane connect permit`"
_FAULTS: Final = {
    DenyReason.SIGNER_INACTIVE: (
        "its signer is revoked, expired or not yet valid",
        "have an active signer permit it",
    ),
    DenyReason.BAD_SIGNATURE: (
        "its signature does not match the row",
        f"find out who changed the row, and {_PERMIT}",
    ),
    DenyReason.NOT_DELEGATED: (
        "its signer has no active delegation for this destination that spans its whole time",
        "run `tunnelplane connect delegate` with a --from and --until that span it",
    ),
}


def explain(
    registry: PermissionRegistry, subject: CertificateHolder, destination: str
) -> Permission:
    """The permission that allows the request. Raises DeniedError."""
    candidates = registry.candidates(subject, destination)
    verdict = decide(candidates)
    if isinstance(verdict, Permission):
        return verdict
    if candidates:
        cause, remedy = _FAULTS[verdict]
        raise DeniedError(
            f"{verdict}: {candidates[0].permission.id} is active, but {cause}", remedy
        )
    misses = [
        f"{id} is {state if same_key else 'for another key'}"
        for id, same_key, state in registry.near_misses(subject, destination)
    ]
    cause = ", ".join(misses) or f"none names {subject.identity!r} and {destination}"
    raise DeniedError(f"{verdict}: {cause}", _PERMIT)
