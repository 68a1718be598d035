"""Who a client certificate says its holder is."""

from typing import Final, NamedTuple

from tunnelplane.net.x509 import read_fields, read_utf8_string

MAX_IDENTITY_BYTES: Final = 1024


class SubjectError(ValueError):
    """A certificate that names nobody."""


class CertificateHolder(NamedTuple):
    """The holder of a client certificate."""

    identity: str
    # The SubjectPublicKeyInfo, byte for byte.
    key: bytes


def check_signable(text: str) -> str:
    """The signed message has one value a line, and PostgreSQL's text holds no NUL."""
    if not 0 < len(text.encode(errors="replace")) <= MAX_IDENTITY_BYTES:
        raise SubjectError(f"a name must hold 1 to {MAX_IDENTITY_BYTES} bytes")
    if any(character in "\r\n\0" or "\ud800" <= character <= "\udfff" for character in text):
        raise SubjectError("a name must be valid text, with no line end or NUL")
    return text


def read_subject(certificate: bytes, oid: str) -> CertificateHolder:
    try:
        fields = read_fields(certificate)
        values = fields.extension_values(oid)
    except ValueError:
        raise SubjectError("the certificate is malformed") from None
    if len(values) != 1:
        raise SubjectError(f"the certificate has {len(values) or 'no'} extensions at {oid}")
    try:
        identity = read_utf8_string(values[0])
    except ValueError:
        raise SubjectError(f"the extension at {oid} is not one DER UTF8String") from None
    return CertificateHolder(check_signable(identity), fields.public_key)
