"""The AMQP 0-9-1 frames that come with every message. No I/O.

aiormq spends several tasks and futures on each message, and copies its body about five times each
way. So these frames go around it, and it keeps the rest: logins, channels, queues and heartbeats.
"""

import struct
from collections.abc import Callable
from typing import Final, Protocol

_METHOD, _HEADER, _BODY, _HEARTBEAT = 1, 2, 3, 8
_END: Final = b"\xce"
# A frame's type, channel and payload size.
_HEAD: Final = struct.Struct("!BHI")
_OVERHEAD: Final = _HEAD.size + len(_END)

_BASIC: Final = 60
_PUBLISH, _RETURN, _DELIVER, _ACK, _NACK = (
    struct.pack("!HH", _BASIC, method) for method in (40, 50, 60, 80, 120)
)
# The class, an unused weight, the body's size, and the flags of its properties.
_CONTENT: Final = struct.Struct("!HHQH")
# A delivery tag, and bits of which the lowest means "and all before it".
_TAG: Final = struct.Struct("!QB")


def _frame(kind: int, channel: int, payload: bytes) -> bytes:
    return _HEAD.pack(kind, channel, len(payload)) + payload + _END


HEARTBEAT: Final = _frame(_HEARTBEAT, 0, b"")


def publish(channel: int, queue: str, body: bytes, frame_max: int) -> bytes:
    """A mandatory, transient message through the default exchange."""
    key = queue.encode()
    parts: list[bytes | memoryview] = [
        _frame(_METHOD, channel, b"%b\0\0\0%c%b\1" % (_PUBLISH, len(key), key)),
        _frame(_HEADER, channel, _CONTENT.pack(_BASIC, 0, len(body), 0)),
    ]
    # A `frame_max` of 0 is no limit.
    view, step = memoryview(body), frame_max - _OVERHEAD if frame_max else len(body) or 1
    for start in range(0, len(body), step):
        piece = view[start : start + step]
        parts += _HEAD.pack(_BODY, channel, len(piece)), piece, _END
    return b"".join(parts)


def ack_up_to(channel: int, tag: int) -> bytes:
    return _frame(_METHOD, channel, _ACK + _TAG.pack(tag, 1))


class FrameListener(Protocol):
    def delivered(self, tag: int, body: bytes) -> None: ...

    def returned(self, queue: str) -> None:
        """There is no such queue. The message is confirmed all the same."""

    def confirmed(self, tag: int, *, and_earlier: bool, taken: bool) -> None: ...


class FrameReader:
    """A reader of a server's frames: messages and confirms to `receiver`, the rest to `pass_on`.

    Only one channel of the connection may receive messages, since two could interleave theirs.
    """

    def __init__(self, receiver: FrameListener, pass_on: Callable[[bytes], None]) -> None:
        self._receiver = receiver
        self._pass_on = pass_on
        # The start of a frame. Never a body's payload, which is not copied until it is whole.
        self._held = b""
        # Of the message under way: its tag unless it is a return, and its body.
        self._tag: int | None = None
        self._pieces: list[memoryview] = []
        self._body_left = self._frame_left = 0

    def feed(self, data: bytes) -> None:
        view = memoryview(self._held + data)
        while view:
            if left := self._frame_left:
                self._take_piece(view[:left])
                view = view[left:]
                continue
            if len(view) < _HEAD.size:
                break
            kind, _, size = _HEAD.unpack_from(view)
            if kind == _BODY:
                self._body_left -= size
                self._frame_left, view = size + len(_END), view[_HEAD.size :]
                continue
            # What is not AMQP goes on at once, to be refused there.
            length = size + _OVERHEAD if kind in (_METHOD, _HEADER, _HEARTBEAT) else len(view)
            if len(view) < length:
                break
            self._take_frame(kind, bytes(view[:length]))
            view = view[length:]
        self._held = bytes(view)

    def _take_frame(self, kind: int, frame: bytes) -> None:
        start = _HEAD.size + len(_DELIVER)
        method = frame[_HEAD.size : start] if kind == _METHOD else b""
        if kind == _HEADER:
            self._body_left = _CONTENT.unpack_from(frame, _HEAD.size)[2]
            self._finish_if_whole()
        elif method == _DELIVER:
            self._tag = _TAG.unpack_from(frame, _skip_text(frame, start))[0]
        elif method == _RETURN:
            # A reply code of two bytes, its text and the exchange come before the routing key.
            key = _skip_text(frame, _skip_text(frame, start + 2))
            self._receiver.returned(frame[key + 1 : _skip_text(frame, key)].decode())
        elif method in (_ACK, _NACK):
            tag, bits = _TAG.unpack_from(frame, start)
            self._receiver.confirmed(tag, and_earlier=bool(bits & 1), taken=method == _ACK)
        else:
            self._pass_on(frame)

    def _take_piece(self, piece: memoryview) -> None:
        self._frame_left -= len(piece)
        if self._frame_left:
            self._pieces.append(piece)
            return
        if piece[-1] != _END[0]:
            raise ValueError("an AMQP frame does not end where its head says")
        self._pieces.append(piece[:-1])
        self._finish_if_whole()

    def _finish_if_whole(self) -> None:
        if not self._body_left:
            tag, body = self._tag, b"".join(self._pieces)
            self._tag = None
            self._pieces.clear()
            if tag is not None:
                self._receiver.delivered(tag, body)


def _skip_text(frame: bytes, start: int) -> int:
    return start + 1 + frame[start]
