"""Queues to a stream, and the routes that feed them."""

import struct
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Final, Protocol

from google.protobuf.message import DecodeError

from tunnelplane.core.pace import Pace
from tunnelplane.core.portable.budget import PortableBudget
from tunnelplane.core.portable.scheduler import Scheduler
from tunnelplane.core.portable.turns import SendTurns
from tunnelplane.core.pump import Frame, Framing, RouteCounts
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.limits import KIB, MAX_FRAME_BYTES, TURN_BYTES

# Before each gRPC message: whether it is compressed, and its length.
PREFIX: Final = struct.Struct(">BI")
_LARGEST_FRAME_MESSAGE: Final = MAX_FRAME_BYTES + 2 * KIB
_MAX_UINT32: Final = 2**32 - 1
_TUNNELS: Final = (Framing.STREAM, Framing.DATAGRAM)
DataFrame = pb.TunnelData | pb.ProxyHttpBodyChunk
Envelope = type[pb.UpstreamMessage] | type[pb.DownstreamMessage]


class Taker(Protocol):
    """A route or an endpoint, which takes the frames of one id."""

    def take(self, frame: Frame) -> bool: ...
    def lose_stream(self) -> None: ...


class OwningStream(Protocol):
    """A stream, as its outlets, routes and endpoints see it."""

    scheduler: Scheduler
    call: Callable[..., None]
    outgoing: Envelope
    can_queue: bool
    ended: bool
    takers: dict[str, Taker]
    acking: dict["PortableOutlet", None]
    turns: SendTurns
    pace: Pace

    def claim(self, id: str, taker: Taker) -> None: ...
    def flush_soon(self) -> None: ...


def fits(frame: DataFrame, framing: Framing) -> bool:
    if isinstance(frame, pb.TunnelData):
        return framing in _TUNNELS
    return framing is (Framing.REQUEST_BODY if frame.is_request else Framing.RESPONSE_BODY)


def append_message(leaving: bytearray, message: bytes) -> None:
    leaving += PREFIX.pack(0, len(message))
    leaving += message


def offset_of(frame: DataFrame) -> int | None:
    return frame.offset if frame.HasField("offset") else None


class PortableOutlet:
    """An `Outlet`: one id's encoded messages and its merged ack, waiting for a stream."""

    def __init__(
        self,
        stream: OwningStream,
        id: str,
        framing: Framing,
        budget: PortableBudget,
        split: bool = False,
    ) -> None:
        self.stream = stream
        self.id = id
        self.framing = framing
        self.budget = budget
        self.queued = self.deficit = 0
        self._splits = split and framing is not Framing.DATAGRAM
        self._first_stays_whole = False
        self.on_empty: Callable[[], None] | None = None
        self._messages: deque[bytes] = deque()
        self._ack: pb.TunnelAck | None = None
        self._first_has_left = self._ack_follows_first = False
        self._frames_sent = 0

    def send(self, message: bytes) -> None:
        stream = self.stream
        if not stream.can_queue:
            return
        if not self._messages:
            if not stream.turns.callers:
                stream.flush_soon()
            stream.turns.join(self)
        self._messages.append(message)
        self.queued += (size := len(message))
        self.budget.charge(size)

    def send_frame(self, frame: Frame) -> None:
        if isinstance(frame, pb.TunnelAck):
            self._merge_ack(frame)
        else:
            self.send_data(frame.data, frame.fin, offset_of(frame))

    def send_data(self, data: bytes, fin: bool, offset: int | None) -> None:
        envelope = self.stream.outgoing()
        frame: DataFrame
        if self.framing in _TUNNELS:
            frame = envelope.tunnel_data
            frame.tunnel_id = self.id
            frame.seq = self._frames_sent % _MAX_UINT32 + 1
        else:
            frame = envelope.proxy_http_body_chunk
            frame.request_id = self.id
            frame.is_request = self.framing is Framing.REQUEST_BODY
            frame.seq = self._frames_sent & _MAX_UINT32
        self._frames_sent += 1
        frame.data = data
        if fin:
            frame.fin = True
        if offset is not None:
            frame.offset = offset
        self.send(envelope.SerializeToString())

    def discard(self) -> None:
        if self._messages:
            self.stream.turns.leave(self)
        self.stream.acking.pop(self, None)
        self._messages.clear()
        self._ack = None
        self.budget.charge(-self.queued)
        self.queued = 0
        if not self.stream.can_queue:
            # The stream's end may have been waiting for this data.
            self.stream.flush_soon()

    def next_size(self, turn: int) -> int:
        """Ready the next message and return its size, or 0 if there is none."""
        if not (messages := self._messages):
            return 0
        may_split = turn < TURN_BYTES and self._splits and not self._first_stays_whole
        if may_split and 2 * turn < len(messages[0]) <= _LARGEST_FRAME_MESSAGE:
            self._split_first(turn)
        return PREFIX.size + len(messages[0])

    def give_message(self, leaving: bytearray) -> None:
        message = self._messages.popleft()
        append_message(leaving, message)
        self._first_has_left, self._first_stays_whole = True, False
        self.queued -= (size := len(message))
        self.budget.charge(-size)
        if not self._messages:
            self.stream.turns.leave(self)
            if self.on_empty:
                self.on_empty()

    def give_ack(self, leaving: bytearray) -> None:
        """Give the ack, or else the first message if the ack must follow that."""
        if self._ack_follows_first and not self._first_has_left:
            self.give_message(leaving)
            return
        ack, self._ack = self._ack, None
        del self.stream.acking[self]
        append_message(leaving, self.stream.outgoing(tunnel_ack=ack).SerializeToString())

    def _split_first(self, turn: int) -> None:
        """Replace the first message with frames of `turn` bytes, if it is one with an offset."""
        envelope = self.stream.outgoing()
        with suppress(DecodeError):
            envelope.ParseFromString(self._messages[0])
        frame = envelope.tunnel_data if self.framing in _TUNNELS else envelope.proxy_http_body_chunk
        data, offset, fin = frame.data, offset_of(frame), frame.fin
        if offset is None or not data:
            self._first_stays_whole = True
            return
        growth = -len(self._messages.popleft())
        for start in reversed(range(0, len(data), turn)):
            frame.data, frame.offset = data[start : start + turn], (offset + start) % 2**64
            frame.fin = fin and start + turn >= len(data)
            self._messages.appendleft(piece := envelope.SerializeToString())
            growth += len(piece)
        self.queued += growth
        self.budget.charge(growth)

    def _merge_ack(self, new: pb.TunnelAck) -> None:
        if not self.stream.can_queue:
            return
        ack = self._ack = self._ack or pb.TunnelAck(tunnel_id=self.id)
        ack.ack_seq = new.ack_seq
        ack.credits = min(ack.credits + new.credits, _MAX_UINT32)
        ack.limit = max(ack.limit, new.limit)
        ack.delivered = max(ack.delivered, new.delivered)
        ack.fin |= new.fin
        self._ack_follows_first = bool(self._messages)
        self.stream.acking[self] = None
        self.stream.flush_soon()


class PortableRoute:
    """A `Route`: it passes one id's frames from a stream to an outlet, and counts them."""

    def __init__(
        self,
        stream: OwningStream,
        id: str,
        outlet: PortableOutlet,
        capacity: int,
        max_bytes: int,
    ) -> None:
        self._stream = stream
        self._id = id
        self._outlet = outlet
        self._capacity = capacity
        self._max_bytes = max_bytes
        self._data_frames = self._ack_frames = self._payload_bytes = self._last_size = 0
        self._fin = False
        self._on_moved: Callable[[], None] | None = None
        self._moved = stream.scheduler.moved_routes

    def watch(self, on_moved: Callable[[], None]) -> None:
        self._on_moved = on_moved

    def last_size(self) -> int:
        return self._last_size

    def counts(self) -> RouteCounts:
        return RouteCounts(self._data_frames, self._ack_frames, self._payload_bytes, self._fin)

    def remove(self) -> None:
        self._moved.pop(self, None)
        if self._stream.takers.get(self._id) is self:
            del self._stream.takers[self._id]

    lose_stream = remove

    def take(self, frame: Frame) -> bool:
        if self._on_moved:
            self._moved[self] = self._on_moved
        outlet = self._outlet
        if isinstance(frame, pb.TunnelAck):
            self._ack_frames += 1
            outlet.send_frame(frame)
            return True
        data, fin = frame.data, frame.fin
        total = self._payload_bytes + len(data)
        if (
            not fits(frame, outlet.framing)
            or len(data) > MAX_FRAME_BYTES
            or outlet.queued >= self._capacity
            or outlet.budget.used > outlet.budget.limit
            or 0 < self._max_bytes < total
        ):
            return False
        self._data_frames += 1
        self._payload_bytes = total
        self._last_size = len(data) or self._last_size
        self._fin |= fin
        outlet.send_data(data, fin, offset_of(frame))
        return True
