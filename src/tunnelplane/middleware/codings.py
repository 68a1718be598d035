"""Undoing a body's Content-Encoding, up to a limit. No I/O."""

import zlib
from collections.abc import Iterable, Iterator, Sequence
from typing import Final

from tunnelplane.middleware.errors import BodyUnavailable
from tunnelplane.wire.http.headers import Fields
from tunnelplane.wire.limits import KIB

MAX_CODINGS: Final = 2
# Each gzip member costs a copy of the remaining input.
MAX_GZIP_MEMBERS: Final = 64
# What zlib holds for one coding of one stream.
DECODER_BYTES: Final = 48 * KIB

_GZIP: Final = (b"gzip", b"x-gzip")
_READABLE: Final = {*_GZIP, b"deflate"}
_DAMAGED: Final = "the body does not match its Content-Encoding"
_STEP_BYTES: Final = 16 * KIB


def codings_of(fields: Fields) -> list[bytes]:
    """In the order in which they were applied."""
    values = (value for name, value in fields if name.lower() == b"content-encoding")
    codings = (coding.strip().lower() for value in values for coding in value.split(b","))
    return [coding for coding in codings if coding not in (b"", b"identity")]


def offering_readable(fields: Fields) -> Fields:
    """A request's fields, with an Accept-Encoding that offers only what we can decode."""
    values = (value for name, value in fields if name.lower() == b"accept-encoding")
    offers = (offer.strip() for value in values for offer in value.split(b","))
    kept = [offer for offer in offers if offer.partition(b";")[0].strip().lower() in _READABLE]
    others = [field for field in fields if field[0].lower() != b"accept-encoding"]
    # Without the header, a server may use any coding (RFC 9110, 12.5.3).
    return [*others, (b"Accept-Encoding", b", ".join(kept) or b"identity")]


def _check(codings: Sequence[bytes]) -> None:
    if len(codings) > MAX_CODINGS or not _READABLE.issuperset(codings):
        raise BodyUnavailable("the body's Content-Encoding is not gzip or deflate")


def _window(coding: bytes, start: bytes) -> int:
    if coding in _GZIP:
        return 16 + zlib.MAX_WBITS
    # Some senders leave out the zlib header.
    has_header = len(start) > 1 and start[0] & 15 == 8 and int.from_bytes(start[:2]) % 31 == 0
    return zlib.MAX_WBITS if has_header else -zlib.MAX_WBITS


def decode(data: bytes, ended: bool, codings: Sequence[bytes], limit: int) -> tuple[bytes, bool]:
    """At most one byte past `limit`, and whether that is all. Raises BodyUnavailable."""
    _check(codings)
    try:
        for coding in reversed(codings):
            data, ended = _inflate(data, ended, coding, limit)
    except zlib.error:
        raise BodyUnavailable(_DAMAGED) from None
    return data, ended


def _inflate(data: bytes, ended: bool, coding: bytes, limit: int) -> tuple[bytes, bool]:
    window, members = _window(coding, data), MAX_GZIP_MEMBERS if coding in _GZIP else 1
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


class StreamDecoder:
    """The decoder of a body of any length, which holds little of it at a time."""

    def __init__(self, codings: Sequence[bytes]) -> None:
        """Raises BodyUnavailable."""
        _check(codings)
        self._layers = [_Layer(coding) for coding in reversed(codings)]

    @property
    def complete(self) -> bool:
        return all(layer.inflater and layer.inflater.eof for layer in self._layers)

    def feed(self, data: bytes) -> Iterator[bytes]:
        """Exhaust it before the next call. Raises BodyUnavailable."""
        pieces: Iterable[bytes] = (
            data[start : start + _STEP_BYTES] for start in range(0, len(data), _STEP_BYTES)
        )
        for layer in self._layers:
            pieces = layer.inflate(pieces)
        try:
            yield from pieces
        except zlib.error:
            raise BodyUnavailable(_DAMAGED) from None


class _Layer:
    def __init__(self, coding: bytes) -> None:
        self.inflater: zlib._Decompress | None = None
        self._coding = coding
        self._start = b""

    def inflate(self, pieces: Iterable[bytes]) -> Iterator[bytes]:
        for piece in pieces:
            data, self._start, full = self._start + piece, b"", False
            while data or full:
                if self.inflater is None and len(data) < 2:
                    self._start = data  # Two bytes tell whether there is a header.
                    break
                if self.inflater and self.inflater.eof and self._coding not in _GZIP:
                    raise zlib.error("bytes follow the end")
                if self.inflater is None or self.inflater.eof:
                    self.inflater = zlib.decompressobj(_window(self._coding, data))
                inflater = self.inflater
                yield (made := inflater.decompress(data, _STEP_BYTES))
                data = inflater.unused_data if inflater.eof else inflater.unconsumed_tail
                full = len(made) == _STEP_BYTES and not inflater.eof
