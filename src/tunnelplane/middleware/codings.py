"""Undoing a body's Content-Encoding, up to a limit. No I/O."""

import zlib
from collections.abc import Sequence
from typing import Final

from tunnelplane.middleware.errors import BodyUnavailable
from tunnelplane.wire.http.headers import Fields

MAX_CODINGS: Final = 2
# Each gzip member costs a copy of the remaining input.
MAX_GZIP_MEMBERS: Final = 64

_GZIP: Final = (b"gzip", b"x-gzip")


def codings_of(fields: Fields) -> list[bytes]:
    """In the order in which they were applied."""
    values = (value for name, value in fields if name.lower() == b"content-encoding")
    codings = (coding.strip().lower() for value in values for coding in value.split(b","))
    return [coding for coding in codings if coding not in (b"", b"identity")]


def decode(data: bytes, ended: bool, codings: Sequence[bytes], limit: int) -> tuple[bytes, bool]:
    """At most one byte past `limit`, and whether that is all. Raises BodyUnavailable."""
    if len(codings) > MAX_CODINGS or not {*_GZIP, b"deflate"}.issuperset(codings):
        raise BodyUnavailable("the body's Content-Encoding is not gzip or deflate")
    try:
        for coding in reversed(codings):
            data, ended = _inflate(data, ended, coding, limit)
    except zlib.error:
        raise BodyUnavailable("the body does not match its Content-Encoding") from None
    return data, ended


def _inflate(data: bytes, ended: bool, coding: bytes, limit: int) -> tuple[bytes, bool]:
    if coding in _GZIP:
        window, members = 16 + zlib.MAX_WBITS, MAX_GZIP_MEMBERS
    else:
        # Some senders leave out the zlib header.
        has_header = len(data) > 1 and data[0] & 15 == 8 and int.from_bytes(data[:2]) % 31 == 0
        window, members = zlib.MAX_WBITS if has_header else -zlib.MAX_WBITS, 1
    pieces, room = [], limit + 1
    for _ in range(members):
        inflater = zlib.decompressobj(window)
        pieces.append(inflater.decompress(data, room))
        room -= len(pieces[-1])
        if room and ended and not inflater.eof:
            raise zlib.error("cut short")
        if not room or not (data := inflater.unused_data):
            return b"".join(pieces), ended and room > 0
    raise zlib.error("bytes follow the end")
