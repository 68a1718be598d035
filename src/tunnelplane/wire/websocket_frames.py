"""A WebSocket's frames (RFC 6455, section 5), with no extensions. No I/O."""

import functools
import os
from typing import Final

from tunnelplane.wire.websocket import (
    INVALID_DATA,
    MAX_WEBSOCKET_MESSAGE_BYTES,
    NO_CODE,
    PROTOCOL_ERROR,
    TOO_LARGE,
    CloseFrame,
    RecordError,
    may_be_sent,
)

CONTINUATION, TEXT, BINARY, CLOSE, PING, PONG = 0, 1, 2, 8, 9, 10

_FIN: Final = 0x80
_MASKED: Final = 0x80
_MAX_CONTROL_BYTES: Final = 125
# The first byte of each frame that may come, by whether a message is under way.
_CONTROL_STARTS: Final = {_FIN | CLOSE, _FIN | PING, _FIN | PONG}
_STARTS: Final = {
    False: {TEXT, BINARY, _FIN | TEXT, _FIN | BINARY, *_CONTROL_STARTS},
    True: {CONTINUATION, _FIN | CONTINUATION, *_CONTROL_STARTS},
}
# Up to here, one XOR of two integers is faster than four translations.
_MAX_INTEGER_MASK_BYTES: Final = 1024


@functools.cache
def _xor_table(key: int) -> bytes:
    return bytes(byte ^ key for byte in range(256))


def _mask(data: bytes | bytearray, key: bytes | bytearray) -> bytes | bytearray:
    if (size := len(data)) <= _MAX_INTEGER_MASK_BYTES:
        keys = (key * (size // 4 + 1))[:size]
        return (int.from_bytes(data) ^ int.from_bytes(keys)).to_bytes(size)
    masked = bytearray(data)
    for at in range(4):
        masked[at::4] = masked[at::4].translate(_xor_table(key[at]))
    return masked


def encode_frame(opcode: int, payload: bytes | bytearray, *, masked: bool) -> bytes:
    size, flag = len(payload), _MASKED if masked else 0
    if size < 126:
        head = bytes((_FIN | opcode, flag | size))
    elif size < 2**16:
        head = bytes((_FIN | opcode, flag | 126, size >> 8, size & 0xFF))
    else:
        head = bytes((_FIN | opcode, flag | 127)) + size.to_bytes(8)
    if not masked:
        return head + payload
    key = os.urandom(4)
    return head + key + _mask(payload, key)


def close_payload(close_frame: CloseFrame) -> bytes:
    code, reason = close_frame
    return b"" if code == NO_CODE else code.to_bytes(2) + reason.encode()


def read_close(payload: bytes | bytearray) -> CloseFrame:
    """Raises RecordError."""
    if not payload:
        return CloseFrame(NO_CODE)
    if len(payload) < 2 or not may_be_sent(code := int.from_bytes(payload[:2])):
        raise _violation("a close frame's code is not allowed")
    _check_text(payload[2:])
    return CloseFrame(code, payload[2:].decode())


class FrameReader:
    """A reader of whole messages and control frames from the bytes that a peer sends."""

    __slots__ = ("_key_bytes", "_opcode", "_pieces", "buffer", "max_bytes")

    def __init__(self, *, masked: bool) -> None:
        self.buffer = bytearray()
        self.max_bytes = MAX_WEBSOCKET_MESSAGE_BYTES
        self._key_bytes = 4 if masked else 0
        # Of the message that is under way, if one is.
        self._opcode = CONTINUATION
        self._pieces = bytearray()

    def next(self) -> tuple[int, bytes | bytearray] | None:
        """An opcode and a payload, or None until one is whole. Raises RecordError."""
        while len(self.buffer) >= 2 and (frame := self._next_frame()):
            start, payload = frame
            opcode = start & ~_FIN
            if opcode < CLOSE and (self._opcode or not start & _FIN):
                self._opcode = self._opcode or opcode
                self._pieces += payload
                if not start & _FIN:
                    continue
                opcode, payload = self._opcode, self._pieces
                self._opcode, self._pieces = CONTINUATION, bytearray()
            if opcode == TEXT:
                _check_text(payload)
            return opcode, payload
        return None

    def _next_frame(self) -> tuple[int, bytes | bytearray] | None:
        buffer, key_bytes = self.buffer, self._key_bytes
        start, size, at = buffer[0], buffer[1] & ~_MASKED, 2
        if start not in _STARTS[self._opcode != CONTINUATION]:
            raise _violation("a frame's opcode or flags are not allowed here")
        if (buffer[1] >= _MASKED) != (key_bytes > 0):
            raise _violation("a client must mask its frames, and a server must not")
        if size > _MAX_CONTROL_BYTES:
            if start in _CONTROL_STARTS:
                raise _violation("a control frame is too long")
            at, least = (4, 126) if size == 126 else (10, 2**16)
            if len(buffer) < at:
                return None
            if (size := int.from_bytes(buffer[2:at])) < least:
                raise _violation("a frame's length is not in its shortest form")
        if size + len(self._pieces) > self.max_bytes and start not in _CONTROL_STARTS:
            raise RecordError(TOO_LARGE)
        if len(buffer) < (end := at + key_bytes + size):
            return None
        payload: bytes | bytearray = buffer[at + key_bytes : end]
        if key_bytes:
            payload = _mask(payload, buffer[at : at + key_bytes])
        del buffer[:end]
        return start, payload


def _check_text(payload: bytes | bytearray) -> None:
    try:
        if not payload.isascii():
            payload.decode()
    except UnicodeDecodeError:
        raise RecordError(CloseFrame(INVALID_DATA, "a text is not UTF-8")) from None


def _violation(reason: str) -> RecordError:
    return RecordError(CloseFrame(PROTOCOL_ERROR, reason))
