"""Writing HTTP/1.1 messages as bytes."""

from typing import Final

from tunnelplane.wire.http.errors import Kind, ProxyError, failure
from tunnelplane.wire.http.headers import Fields

CHUNKED: Final = (b"Transfer-Encoding", b"chunked")
WEBSOCKET: Final = ((b"Connection", b"Upgrade"), (b"Upgrade", b"websocket"))


def encode_head(first_line: bytes, fields: Fields) -> bytes:
    """Raises ProxyError."""
    data = b"\r\n".join([first_line, *map(b": ".join, fields), b"\r\n"])
    # Each field was checked where it entered. This stops one that slipped by from adding a line.
    if not data.count(b"\n") == data.count(b"\r") == len(fields) + 2:
        raise failure(Kind.DECODE_FAILED, "a header holds a line break", "take it out")
    return data


def encode_chunk(data: bytes) -> bytes:
    return b"%x\r\n%b\r\n" % (len(data), data) if data else b""


def encode_last_chunk(trailers: Fields) -> bytes:
    return encode_head(b"0", trailers)


class BodyWriter:
    """The framing of a request's body, which holds it to its length, or else makes chunks."""

    def __init__(self, length: int | None) -> None:
        self._left = length

    def encode(self, data: bytes) -> bytes:
        """b"" ends the body. Raises ProxyError."""
        if self._left is None:
            return encode_chunk(data) or encode_last_chunk([])
        self._left -= len(data)
        if self._left < 0 or (self._left and not data):
            raise _wrong_length()
        return data


def _wrong_length() -> ProxyError:
    return failure(
        Kind.DECODE_FAILED,
        "the request is not valid HTTP: its body does not match its Content-Length",
        "make Content-Length match the body, or leave it out",
    )
