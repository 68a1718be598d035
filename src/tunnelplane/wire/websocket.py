"""WebSocket messages as records in a tunnel's byte stream. No I/O.

A record is a 4-byte length and a body. In a tagged stream, the body's first byte says what it is.
"""

import struct
from dataclasses import dataclass
from typing import Final, NamedTuple

from tunnelplane.wire.closes import Close, Reason
from tunnelplane.wire.errors import TunnelplaneError
from tunnelplane.wire.limits import MIB

MAX_WEBSOCKET_MESSAGE_BYTES: Final = 16 * MIB
# What a close frame has room for.
MAX_REASON_BYTES: Final = 123

NORMAL: Final = 1000
GOING_AWAY: Final = 1001
PROTOCOL_ERROR: Final = 1002
# These two describe a close, and are never sent in a close frame.
NO_CODE: Final = 1005
DROPPED: Final = 1006
INVALID_DATA: Final = 1007
TOO_BIG: Final = 1009
INTERNAL_ERROR: Final = 1011

_LENGTH: Final = struct.Struct(">I")
_BINARY, _TEXT, _CLOSE, _SUBPROTOCOL = b"\x00", b"\x01", b"\xfe", b"\xff"

Message = str | bytes


class CloseFrame(NamedTuple):
    """A WebSocket's close frame: its code and reason."""

    code: int
    reason: str = ""

    @classmethod
    def clipped(cls, code: int, reason: str) -> "CloseFrame":
        return cls(int(code), reason.encode()[:MAX_REASON_BYTES].decode(errors="ignore"))

    @classmethod
    def from_close(cls, close: Close) -> "CloseFrame":
        codes = {Reason.PEER_RESET: GOING_AWAY, Reason.ERROR: INTERNAL_ERROR}
        return cls.clipped(codes.get(close.kind.reason, NORMAL), close.detail)


TOO_LARGE: Final = CloseFrame(
    TOO_BIG, f"a message exceeds {MAX_WEBSOCKET_MESSAGE_BYTES // MIB} MiB"
)


class RecordError(Exception):
    """A record or frame that cannot be read or written, with the close frame that reports it."""

    def __init__(self, close_frame: CloseFrame) -> None:
        super().__init__(close_frame.reason)
        self.close_frame = close_frame


class WebSocketClosedError(TunnelplaneError):
    """The WebSocket has closed, with `code` and `reason`. 1006 means that it was cut off."""

    def __init__(self, code: int, reason: str = "") -> None:
        super().__init__(f"the WebSocket closed with code {code}" + (reason and f": {reason}"))
        self.args = (code, reason)
        self.code = code
        self.reason = reason
        self.retryable = code in (GOING_AWAY, DROPPED, INTERNAL_ERROR, 1012, 1013)


def may_be_sent(code: int) -> bool:
    """Whether a close frame may hold it (RFC 6455, 7.4, and the IANA registry)."""
    return 1000 <= code <= 1003 or 1007 <= code <= 1014 or 3000 <= code <= 4999


@dataclass(frozen=True, slots=True)
class Format:
    """How a tunnel's messages are written as records, which depends on the other end."""

    tagged: bool = True
    # What untagged records are.
    text: bool = False
    # Both ends have the extension, so a record can hold a close.
    extended: bool = False

    @property
    def max_body_bytes(self) -> int:
        # The base protocol counts the tag against the limit.
        return MAX_WEBSOCKET_MESSAGE_BYTES + self.extended

    def encode(self, message: Message) -> bytes:
        """Raises RecordError."""
        if isinstance(message, str):
            return self.encode_body(True, message.encode())
        return self.encode_body(False, message)

    def encode_body(self, text: bool, body: bytes | bytearray) -> bytes:
        """`encode`, for a message that is already bytes."""
        tag = (_TEXT if text else _BINARY) if self.tagged else b""
        if (size := len(tag) + len(body)) > self.max_body_bytes:
            raise RecordError(TOO_LARGE)
        return _LENGTH.pack(size) + tag + body


def _record(body: bytes) -> bytes:
    return _LENGTH.pack(len(body)) + body


def encode_close(close_frame: CloseFrame) -> bytes:
    return _record(_CLOSE + close_frame.code.to_bytes(2) + close_frame.reason.encode())


def encode_subprotocol(name: str) -> bytes:
    """The terminator's first record, if the caller offered any. It is tagged in every format."""
    return _record(_SUBPROTOCOL + name.encode())


class Decoder:
    """A reader of records from the bytes of a tunnel.

    Its methods return None until a whole record has been added, and raise RecordError.
    """

    __slots__ = ("_format", "buffer")

    def __init__(self, format: Format) -> None:
        self.buffer = bytearray()
        self._format = format

    def next_subprotocol(self) -> str | None:
        if (body := self._next_body()) is None:
            return None
        if body[:1] != _SUBPROTOCOL:
            raise RecordError(CloseFrame(INTERNAL_ERROR, "the first record names no subprotocol"))
        return _text(body[1:])

    def next(self) -> Message | CloseFrame | None:
        if not self.buffer or (body := self._next_body()) is None:
            return None
        if not self._format.tagged:
            return _text(body) if self._format.text else bytes(body)
        tag = body[:1]
        del body[:1]
        if tag == _BINARY:
            return bytes(body)
        if tag == _TEXT:
            return _text(body)
        if tag == _CLOSE and self._format.extended:
            return _close_frame(body)
        raise RecordError(CloseFrame(INTERNAL_ERROR, f"a record has the tag {tag.hex() or 'none'}"))

    def _next_body(self) -> bytearray | None:
        buffer = self.buffer
        if len(buffer) < _LENGTH.size:
            return None
        (size,) = _LENGTH.unpack_from(buffer)
        if size > self._format.max_body_bytes:
            raise RecordError(TOO_LARGE)
        if len(buffer) < (end := _LENGTH.size + size):
            return None
        body = buffer[_LENGTH.size : end]
        del buffer[:end]
        return body


def _text(body: bytearray) -> str:
    try:
        return body.decode()
    except UnicodeDecodeError:
        raise RecordError(CloseFrame(INVALID_DATA, "a text message is not UTF-8")) from None


def _close_frame(body: bytearray) -> CloseFrame:
    code, reason = int.from_bytes(body[:2]), body[2:]
    if len(reason) > MAX_REASON_BYTES or not (may_be_sent(code) or code in (NO_CODE, DROPPED)):
        raise RecordError(CloseFrame(INTERNAL_ERROR, "a close record is malformed"))
    return CloseFrame(code, _text(reason))
