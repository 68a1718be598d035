"""Signers' keys and clients' certificates, as files."""

from pathlib import Path
from typing import Final

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding

from tunnelplane.config.errors import ConfigError
from tunnelplane.config.text import read_text
from tunnelplane.connect_proxy.subjects import CertificateHolder, SubjectError, read_subject
from tunnelplane.net.x509 import first_certificate

_MAKE_KEY: Final = "give an unencrypted P-256 key in PEM, as `signer add --new-key` writes it"


def new_private_key() -> ec.EllipticCurvePrivateKey:
    return ec.generate_private_key(ec.SECP256R1())


def private_key_pem(key: ec.EllipticCurvePrivateKey) -> str:
    form = serialization.PrivateFormat.PKCS8
    return key.private_bytes(Encoding.PEM, form, serialization.NoEncryption()).decode()


def public_key_der(key: ec.EllipticCurvePublicKey) -> bytes:
    return key.public_bytes(Encoding.DER, serialization.PublicFormat.SubjectPublicKeyInfo)


def read_private_key(path: Path) -> ec.EllipticCurvePrivateKey:
    key = _read_key(path)
    if not isinstance(key, ec.EllipticCurvePrivateKey):
        raise ConfigError("holds a public key", "give the signer's private key", file=path)
    return key


def read_public_key(path: Path) -> bytes:
    """From a public or a private key."""
    key = _read_key(path)
    return public_key_der(key.public_key() if isinstance(key, ec.EllipticCurvePrivateKey) else key)


def _read_key(path: Path) -> ec.EllipticCurvePrivateKey | ec.EllipticCurvePublicKey:
    pem = read_text(path).encode()
    key: object
    try:
        if b"PRIVATE KEY" in pem:
            key = serialization.load_pem_private_key(pem, None)
        else:
            key = serialization.load_pem_public_key(pem)
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise ConfigError("holds no key that can be read", _MAKE_KEY, file=path) from None
    if isinstance(key, ec.EllipticCurvePrivateKey | ec.EllipticCurvePublicKey) and isinstance(
        key.curve, ec.SECP256R1
    ):
        return key
    raise ConfigError("holds another kind of key", _MAKE_KEY, file=path)


def read_certificate_subject(path: Path, oid: str) -> CertificateHolder:
    remedy = "give a client certificate in PEM, as `tunnelplane connect cert` writes it"
    try:
        return read_subject(first_certificate(read_text(path)), oid)
    except SubjectError as error:
        raise ConfigError(str(error), remedy, file=path) from None
    except ValueError:
        raise ConfigError("holds no certificate", remedy, file=path) from None
