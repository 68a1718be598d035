"""An invitation's token: the one word that `invite` prints and `join` reads."""

import base64
import hashlib
import re
import unicodedata
from dataclasses import dataclass, field
from typing import Final

from tunnelplane.config.addresses import Address, parse_gateway_addresses
from tunnelplane.config.errors import BadValue
from tunnelplane.config.keys import TOKEN_PREFIX

SECRET_BYTES: Final = 20
MAX_TOKEN_CHARACTERS: Final = 4096

_VERSION: Final = 1
# The version, the length in characters, and a check of those two: eight characters.
_HEADER_CHARACTERS: Final = 8
_HEADER_BYTES: Final = 5
_CHECK_BYTES: Final = 4
_COPY_AGAIN: Final = "copy again the whole line that `tunnelplane invite` printed"
# What a terminal, a mail or a chat puts around and inside a long word.
_STRAY: Final = "\"'`<>\\.,;"
_STRAY_CATEGORIES: Final = ("Z", "C", "Pi", "Pf")


@dataclass(frozen=True, slots=True)
class InvitationToken:
    """Where to join, the secret to show there, and for a private CA the hash of its public key."""

    gateways: tuple[Address, ...]
    secret: bytes = field(repr=False)
    pin: bytes = b""

    def encode(self) -> str:
        """Raises BadValue if the addresses are too long."""
        addresses = ",".join(map(str, self.gateways)).encode()
        body = self.secret + bytes([len(self.pin)]) + self.pin + addresses
        rest = _base32(body + _check(body, _CHECK_BYTES))
        if len(rest) > MAX_TOKEN_CHARACTERS:
            raise BadValue("the gateways' addresses are too long for a token", "give fewer")
        header = bytes([_VERSION]) + len(rest).to_bytes(2)
        return TOKEN_PREFIX + _base32(header + _check(header, _HEADER_BYTES - 3)) + rest


def hash_secret(secret: bytes) -> str:
    """What an invitation is stored under."""
    return hashlib.sha256(secret).hexdigest()


def parse_token(pasted: str) -> InvitationToken:
    """Raises BadValue, which never quotes the text."""
    text = "".join(c for c in pasted[: 4 * MAX_TOKEN_CHARACTERS].lower() if not _is_stray(c))
    if not text.startswith(TOKEN_PREFIX):
        raise BadValue(f"this is not a token, which starts with {TOKEN_PREFIX}", _COPY_AGAIN)
    text = text.removeprefix(TOKEN_PREFIX)
    if len(text) < _HEADER_CHARACTERS:
        raise BadValue("the token is cut short", _COPY_AGAIN)
    header = _checked(text[:_HEADER_CHARACTERS], _HEADER_BYTES - 3)
    if header[0] != _VERSION:
        raise BadValue("the token is from a newer gateway", "upgrade tunnelplane")
    rest, length = text[_HEADER_CHARACTERS:], int.from_bytes(header[1:])
    if len(rest) < length:
        raise BadValue(
            f"the token is cut short: it lacks {length - len(rest)}"
            f" of its {length + _HEADER_CHARACTERS + len(TOKEN_PREFIX)} characters",
            _COPY_AGAIN,
        )
    body = _checked(rest, _CHECK_BYTES)
    secret, body = body[:SECRET_BYTES], body[SECRET_BYTES:]
    pin_end = 1 + int.from_bytes(body[:1])
    gateways = parse_gateway_addresses(body[pin_end:].decode(errors="replace"))
    return InvitationToken(gateways, secret, body[1:pin_end])


def _is_stray(character: str) -> bool:
    return character in _STRAY or unicodedata.category(character).startswith(_STRAY_CATEGORIES)


def _base32(data: bytes) -> str:
    return base64.b32encode(data).decode().rstrip("=").lower()


def _check(data: bytes, size: int) -> bytes:
    return hashlib.sha256(data).digest()[:size]


def _checked(text: str, size: int) -> bytes:
    """The bytes that `text` spells, without the check at their end."""
    if re.fullmatch("[a-z2-7]+", text) and len(text) % 8 not in (1, 3, 6):
        data = base64.b32decode(text + "=" * (-len(text) % 8), casefold=True)
        if _check(data[:-size], size) == data[-size:] and _base32(data) == text:
            return data[:-size]
    raise BadValue("the token is mistyped: a character is wrong or extra", _COPY_AGAIN)
