"""Reading and making certificates: X.509 v3 (RFC 5280), signed with ECDSA on P-256.

The structures are spelled out here because the libraries that handle certificates need Rust.
The curve's code is slow to import, so only the functions that make a certificate import it.
"""

import base64
import calendar
import hashlib
import ipaddress
import re
import secrets
import ssl
import time
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from Cryptodome.Util.asn1 import (
    DerBitString,
    DerInteger,
    DerObject,
    DerObjectId,
    DerOctetString,
    DerSequence,
)

from tunnelplane.config.errors import ConfigError
from tunnelplane.config.text import read_text

if TYPE_CHECKING:
    from Cryptodome.PublicKey.ECC import EccKey

AUTHORITY_LIFETIME = timedelta(days=3650)
LEAF_LIFETIME = timedelta(days=824)  # with the back-dating, the 825 days that macOS accepts
_CLOCK_SKEW = timedelta(hours=1)

_ECDSA_WITH_SHA256 = "1.2.840.10045.4.3.2"
_COMMON_NAME = "2.5.4.3"
_SUBJECT_KEY_ID = "2.5.29.14"
_KEY_USAGE = "2.5.29.15"
_SUBJECT_ALT_NAME = "2.5.29.17"
_BASIC_CONSTRAINTS = "2.5.29.19"
_AUTHORITY_KEY_ID = "2.5.29.35"
_EXTENDED_KEY_USAGE = "2.5.29.37"
_SERVER_AUTH = "1.3.6.1.5.5.7.3.1"

_TRUE = b"\x01\x01\xff"
_DIGITAL_SIGNATURE = b"\x03\x02\x07\x80"  # KeyUsage bit 0
_SIGN_CERTIFICATES_AND_CRLS = b"\x03\x02\x01\x06"  # KeyUsage bits 5 and 6
_UTF8_STRING, _UTC_TIME, _GENERALIZED_TIME, _SEQUENCE, _SET = 0x0C, 0x17, 0x18, 0x30, 0x31
_IMPLICIT, _EXPLICIT = 0x80, 0xA0  # plus the field's number
_LONG_TAG = 0x1F  # With these bits set, the tag's number follows in more bytes.
_FIRST_CERTIFICATE = re.compile(r"-BEGIN CERTIFICATE-+(.*?)-+END", re.DOTALL)


class Fields(NamedTuple):
    """The parts of a certificate that we read, each still in DER."""

    validity: bytes
    # The SubjectPublicKeyInfo, byte for byte. A library would encode it anew.
    public_key: bytes
    # Each extension's object identifier, and the octet string that holds its value.
    extensions: list[tuple[bytes, bytes]]

    def extension_values(self, oid: str) -> list[bytes]:
        """Raises ValueError."""
        wanted = _oid(oid)
        return [_content(DerOctetString(), value) for id, value in self.extensions if id == wanted]


def first_certificate(pem: str) -> bytes:
    """The DER of the first certificate in a PEM text. Raises ValueError."""
    if not (found := _FIRST_CERTIFICATE.search(pem)):
        raise ValueError("no certificate")
    return base64.b64decode(found[1])


def read_fields(der: bytes) -> Fields:
    """Raises ValueError."""
    try:
        body = _members(_members(der)[0])
        if body[0].startswith(bytes([_EXPLICIT])):  # the version, which is optional
            del body[0]
    except IndexError:
        raise ValueError("no body") from None
    _serial, _algorithm, _issuer, validity, _subject, public_key, *optional = body
    extensions = [
        (id, value)
        for field in optional
        if field.startswith(bytes([_EXPLICIT + 3]))
        for id, *_critical, value in map(_members, _members(_content(DerObject(), field)))
    ]
    return Fields(validity, public_key, extensions)


def public_key_pin(der: bytes) -> bytes:
    """The SHA-256 of a certificate's public key, which outlasts a renewal. Raises ValueError."""
    return hashlib.sha256(read_fields(der).public_key).digest()


def read_authority(path: Path) -> bytes:
    """The DER of a file's first certificate, and nothing else that it holds. Raises ConfigError."""
    try:
        read_fields(der := first_certificate(read_text(path, errors="ignore")))
    except ValueError:
        cause, remedy = "holds no certificate in PEM form", "give the authority's certificate"
        raise ConfigError(cause, remedy, file=path) from None
    return der


def expiry_of(pem: str) -> int | None:
    """The first certificate's notAfter in Unix time, if it can be read."""
    try:
        _, not_after = _members(read_fields(first_certificate(pem)).validity)
        text = _content(DerObject(), not_after).decode()
        if not_after[0] == _UTC_TIME:
            text = ("20" if text < "50" else "19") + text
        return calendar.timegm(time.strptime(text, "%Y%m%d%H%M%SZ"))
    except ValueError:
        return None


def read_utf8_string(der: bytes) -> str:
    """Raises ValueError."""
    return _content(DerObject(_UTF8_STRING), der).decode()


def _members(sequence: bytes) -> list[bytes]:
    """Each member's encoding, or b"" for an integer."""
    try:
        decoded = DerSequence().decode(sequence)
    except IndexError:
        raise ValueError("cut short") from None
    found = (decoded[index] for index in range(len(decoded)))
    members = [member if isinstance(member, bytes) else b"" for member in found]
    # The library takes such a tag's second byte for a length, and OpenSSL does not. The two would
    # then find different public keys in one certificate.
    if any(member and member[0] & _LONG_TAG == _LONG_TAG for member in members):
        raise ValueError("a tag of several bytes")
    return members


def _content(kind: DerObject, der: bytes) -> bytes:
    try:
        content: bytes = kind.decode(der, strict=True).payload
    except IndexError:
        raise ValueError("cut short") from None
    return content


@dataclass(frozen=True, repr=False)
class Certificate:
    """A certificate with its private key."""

    name: str
    key: "EccKey"
    der: bytes

    @property
    def certificate_pem(self) -> str:
        return ssl.DER_cert_to_PEM_cert(self.der)

    @property
    def key_pem(self) -> str:
        return self.key.export_key(format="PEM") + "\n"


class CertificateAuthority(Certificate):
    """A private certificate authority."""

    def issue_server(self, hosts: Iterable[str]) -> Certificate:
        """`hosts` are IP addresses and ASCII host names."""
        name = "tunnelplane gateway"
        key = _new_key()
        extensions = (
            _extension(_SUBJECT_ALT_NAME, _sequence(*map(_general_name, hosts))),
            _extension(_BASIC_CONSTRAINTS, _sequence(), critical=True),
            _extension(_KEY_USAGE, _DIGITAL_SIGNATURE, critical=True),
            _extension(_EXTENDED_KEY_USAGE, _sequence(_oid(_SERVER_AUTH))),
        )
        der = _sign(name, key, self.name, self.key, LEAF_LIFETIME, extensions)
        return Certificate(name, key, der)


def new_authority() -> CertificateAuthority:
    # A name of its own, so that two authorities can share a trust store.
    name = f"tunnelplane CA {secrets.token_hex(4)}"
    key = _new_key()
    extensions = (
        _extension(_BASIC_CONSTRAINTS, _sequence(_TRUE, DerInteger(0).encode()), critical=True),
        _extension(_KEY_USAGE, _SIGN_CERTIFICATES_AND_CRLS, critical=True),
    )
    return CertificateAuthority(
        name, key, _sign(name, key, name, key, AUTHORITY_LIFETIME, extensions)
    )


def new_client_certificate(oid: str, identity: str) -> Certificate:
    """A self-signed certificate that holds `identity` in the extension at `oid`."""
    name, key = "tunnelplane client", _new_key()
    extension = _extension(oid, _tagged(_UTF8_STRING, identity.encode()))
    return Certificate(name, key, _sign(name, key, name, key, AUTHORITY_LIFETIME, [extension]))


def _new_key() -> "EccKey":
    from Cryptodome.PublicKey import ECC

    return ECC.generate(curve="P-256")


def _sign(
    subject: str,
    subject_key: "EccKey",
    issuer: str,
    issuer_key: "EccKey",
    lifetime: timedelta,
    extensions: Iterable[bytes],
) -> bytes:
    from Cryptodome.Hash import SHA256
    from Cryptodome.Signature import DSS

    now = datetime.now(UTC)
    algorithm = _sequence(_oid(_ECDSA_WITH_SHA256))
    key_ids = (
        _extension(_SUBJECT_KEY_ID, DerOctetString(_key_id(subject_key)).encode()),
        _extension(_AUTHORITY_KEY_ID, _sequence(_tagged(_IMPLICIT, _key_id(issuer_key)))),
    )
    body = _sequence(
        _tagged(_EXPLICIT, DerInteger(2).encode()),  # version 3
        DerInteger(1 + secrets.randbits(127)).encode(),  # serial number
        algorithm,
        _name(issuer),
        _sequence(_time(now - _CLOCK_SKEW), _time(now + lifetime)),
        _name(subject),
        subject_key.public_key().export_key(format="DER"),
        _tagged(_EXPLICIT + 3, _sequence(*extensions, *key_ids)),
    )
    signature = DSS.new(issuer_key, "fips-186-3", encoding="der").sign(SHA256.new(body))
    return _sequence(body, algorithm, DerBitString(signature).encode())


def _key_id(key: "EccKey") -> bytes:
    """RFC 7093, method 1."""
    return hashlib.sha256(key.public_key().export_key(format="SEC1")).digest()[:20]


def _extension(oid: str, value: bytes, critical: bool = False) -> bytes:
    return _sequence(_oid(oid), _TRUE if critical else b"", DerOctetString(value).encode())


def _name(common_name: str) -> bytes:
    attribute = _sequence(_oid(_COMMON_NAME), _tagged(_UTF8_STRING, common_name.encode()))
    return _sequence(_tagged(_SET, attribute))


def _general_name(host: str) -> bytes:
    try:
        return _tagged(_IMPLICIT + 7, ipaddress.ip_address(host).packed)
    except ValueError:
        return _tagged(_IMPLICIT + 2, host.removesuffix(".").encode("ascii"))


def _time(moment: datetime) -> bytes:
    if moment.year < 2050:
        return _tagged(_UTC_TIME, moment.strftime("%y%m%d%H%M%SZ").encode())
    return _tagged(_GENERALIZED_TIME, moment.strftime("%Y%m%d%H%M%SZ").encode())


def _oid(dotted: str) -> bytes:
    return DerObjectId(dotted).encode()


def _sequence(*members: bytes) -> bytes:
    return _tagged(_SEQUENCE, b"".join(members))


def _tagged(tag: int, content: bytes) -> bytes:
    # DerObject takes only universal tag numbers, so it supplies the length and we the tag.
    return bytes([tag]) + DerObject(0, content).encode()[1:]
