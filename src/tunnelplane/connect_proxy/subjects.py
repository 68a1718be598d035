"""Who a client certificate says its holder is.

The certificate is walked as DER, since a library would give its key re-encoded.
"""

from typing import Final, NamedTuple

from Cryptodome.Util.asn1 import DerObject, DerObjectId, DerOctetString, DerSequence

MAX_IDENTITY_BYTES: Final = 1024

_UTF8_STRING: Final = 0x0C
_VERSION_TAG: Final = b"\xa0"
_EXTENSIONS_TAG: Final = b"\xa3"
# In a certificate's body, not counting the optional version.
_KEY_POSITION: Final = 5


class SubjectError(ValueError):
    """A certificate that names nobody."""


class Subject(NamedTuple):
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


def encode_identity(identity: str) -> bytes:
    return DerObject(_UTF8_STRING, check_signable(identity).encode()).encode()


def read_subject(certificate: bytes, oid: str) -> Subject:
    try:
        body = _items(_items(certificate)[0])
        body = body[body[0].startswith(_VERSION_TAG) :]
        key, optional = body[_KEY_POSITION], body[_KEY_POSITION + 1 :]
        values = [
            _payload(DerOctetString(), extension[-1])
            for field in optional
            if field.startswith(_EXTENSIONS_TAG)
            for extension in map(_items, _items(_payload(DerObject(), field)))
            if extension[0] == DerObjectId(oid).encode()
        ]
    except (ValueError, IndexError):
        raise SubjectError("the certificate is malformed") from None
    if len(values) != 1:
        raise SubjectError(f"the certificate has {len(values) or 'no'} extensions at {oid}")
    try:
        identity = _payload(DerObject(_UTF8_STRING), values[0]).decode()
    except (ValueError, IndexError):
        raise SubjectError(f"the extension at {oid} is not one DER UTF8String") from None
    return Subject(check_signable(identity), key)


def _items(sequence: bytes) -> list[bytes]:
    """Each item's encoding, or b"" for an integer."""
    decoded = DerSequence().decode(sequence)
    items = (decoded[index] for index in range(len(decoded)))
    return [item if isinstance(item, bytes) else b"" for item in items]


def _payload(kind: DerObject, encoded: bytes) -> bytes:
    payload: bytes = kind.decode(encoded, strict=True).payload
    return payload
