"""One end of a tunnel: credit, offsets, half-close and resume, around a buffer."""

import socket
from collections import deque
from collections.abc import Callable
from typing import Final, cast

import trio

from tunnelplane.core.credit import Receiver, Sender
from tunnelplane.core.portable.attachments import (
    Attachment,
    DatagramSocket,
    PortablePort,
    Source,
    StreamSocket,
)
from tunnelplane.core.portable.budget import PortableBudget
from tunnelplane.core.portable.outlet import (
    DataFrame,
    OwningStream,
    PortableOutlet,
    fits,
    offset_of,
)
from tunnelplane.core.pump import (
    DatagramPort,
    Ending,
    EndpointCounts,
    EndpointEnd,
    EndpointOptions,
    Frame,
    Framing,
    SourceAddress,
    Stream,
)
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.limits import INITIAL_WINDOW, MAX_FRAME_BYTES

_UNLIMITED: Final = 2**63
_RECEIVES: Final = {
    Framing.REQUEST_BODY: Framing.RESPONSE_BODY,
    Framing.RESPONSE_BODY: Framing.REQUEST_BODY,
}


class PortableEndpoint:
    """An `Endpoint`: one end of a tunnel, between a stream and a socket or Python's reads."""

    def __init__(
        self,
        stream: OwningStream,
        id: str,
        options: EndpointOptions,
        budget: PortableBudget,
        wake: Callable[[], None],
    ) -> None:
        self.end: EndpointEnd | None = None
        self.scheduler = stream.scheduler
        self._options = options
        self._budget = budget
        self._wake = wake
        self._watched = False
        self._attachment: Attachment | None = None
        self._closed = self._draining = self._over_limit = self._waiting = False

        self._sender = Sender()
        if not options.wait_for_credit:
            self._sender.limit = _UNLIMITED
        self._fin_sent = False
        retain = options.retain and options.framing is Framing.STREAM
        self._retained = bytearray() if retain else None

        self._receiver = Receiver(budget.growth)
        self._receives = _RECEIVES.get(options.framing, options.framing)
        self._inbox = bytearray()
        self._datagram_sizes = deque[int]() if options.framing is Framing.DATAGRAM else None
        self._fin_received = self._fin_delivered = False
        self._peer_has_offsets = self._ack_is_owed = self._may_skip = False
        self._last_seq = self._delivered = self._dropped_too_large = self._dropped_no_room = 0
        self._drop_is_reported = False

        # None while suspended.
        self._outlet: PortableOutlet | None = None
        self._join(stream, id)

    @property
    def queued(self) -> int:
        return len(self._inbox) + (self._outlet.queued if self._outlet else 0)

    def counts(self) -> EndpointCounts:
        self._drop_is_reported = False
        fin_unacked = self._fin_sent and not self._sender.fin_acked
        return EndpointCounts(
            self._sender.sent,
            self._delivered,
            self._dropped_too_large,
            self._dropped_no_room,
            self._sender.stalled_seconds(trio.current_time()),
            self._receiver.window,
            0 if self._retained is None else len(self._retained) + fin_unacked,
            self._sender.available,
        )

    def attach(self, sock: socket.socket) -> None:
        if not self._is_running():
            return
        if self._datagram_sizes is None:
            self._attachment = StreamSocket(self, sock)
        else:
            self._attachment = DatagramSocket(self.scheduler, sock, self.write)
        self.deliver()

    def attach_source(self, port: DatagramPort, source: SourceAddress) -> None:
        assert isinstance(port, PortablePort)
        if self._is_running():
            self._attachment = Source(port, source, self.write)
            self.deliver()

    def send(self, message: bytes) -> None:
        if self._outlet:
            self._outlet.send(message)

    def watch_progress(self) -> None:
        self._watched = True

    def stop_retaining(self) -> None:
        self._budget.charge_retained(-len(self._retained or b""))
        self._retained = None

    def suspend(self) -> None:
        self._leave(discard=True)

    lose_stream = suspend

    def position(self) -> pb.TunnelAck:
        return pb.TunnelAck(
            ack_seq=self._last_seq,
            limit=self._receiver.limit,
            delivered=self._receiver.consumed,
            fin=self._fin_delivered,
        )

    def resume(self, stream: Stream, id: str, peer: pb.TunnelAck) -> None:
        if not self._is_running():
            return
        self.suspend()
        self._join(cast(OwningStream, stream), id)
        sent, is_datagram = self._sender.sent, self._datagram_sizes is not None
        oldest = 0 if is_datagram else sent - len(self._retained or b"")
        if not oldest <= peer.delivered <= sent:
            self.stop(Ending.VIOLATION)
            return
        self._may_skip = is_datagram
        self._send_ack()
        if self._outlet and not self._draining:
            if is_datagram:
                self._outlet.send_data(b"", False, sent)
            turn = self._outlet.stream.pace.turn
            for offset in range(peer.delivered, 0 if is_datagram else sent, turn):
                piece = (self._retained or b"")[offset - oldest : offset - oldest + turn]
                self._outlet.send_data(bytes(piece), False, offset)
            if self._fin_sent and not (peer.fin or self._sender.fin_acked):
                self._outlet.send_data(b"", True, sent)
        self._take_ack(peer)

    def drain(self) -> None:
        if self._is_running():
            self._draining = True
            self._fin_received = not self._over_limit
            self.stop_retaining()
            self._on_room()
            self.deliver()
            self._finish_if_done()

    def close(self, *, discard: bool = False) -> None:
        if self._closed:
            return
        self._closed = True
        self._detach()
        self._leave(discard=discard)
        self._budget.charge(-len(self._inbox))
        self._inbox.clear()
        self.stop_retaining()
        self._receiver.release()

    def stop(self, ending: Ending, errno: int = 0) -> None:
        if self._is_running():
            self.end = EndpointEnd(ending, errno)
            self._detach()
            self._wake_soon()

    # Sending

    def credit(self) -> int:
        if self._outlet is None or self._fin_sent or not self._outlet.stream.can_queue:
            return 0
        if self._retained is None:
            return self._sender.available
        room = self._budget.most_retained() - len(self._retained)
        return max(min(self._sender.available, room), 0)

    def room(self) -> int:
        """How much of a byte stream it would take now."""
        if self._draining:
            return MAX_FRAME_BYTES
        if self._outlet is None or self._outlet.queued >= (turn := self._outlet.stream.pace.turn):
            return 0
        return min(self.credit(), turn)

    def write(self, data: bytes | memoryview) -> int:
        if not self._is_running():
            return 0
        if self._draining:
            return len(data)
        if self._datagram_sizes is not None:
            return self._write_datagram(data)
        written = 0
        while written < len(data) and self.end is None and (room := self.room()):
            written += self.emit(data[written : written + room])
        self._waiting |= written < len(data) or not self._sender.available
        return written

    def emit(self, data: bytes | memoryview) -> int:
        """Send bytes for which there is credit, up to the byte limit."""
        self._report_progress()
        if self._draining or self._outlet is None:
            return len(data)
        allowed = bytes(self._within_limit(data))
        if allowed:
            self._outlet.send_data(allowed, False, self._sender.sent)
            self._sender.spend(len(allowed), trio.current_time())
            if self._retained is not None:
                self._retained += allowed
                self._budget.charge_retained(len(allowed))
        if len(allowed) < len(data):
            self.stop(Ending.BYTE_LIMIT)
        return len(allowed)

    def write_eof(self) -> None:
        if self._is_running() and not (self._fin_sent or self._draining):
            self._fin_sent = True
            self._report_progress()
            if self._outlet:
                self._outlet.send_data(b"", True, self._sender.sent)
            self._finish_if_done()

    def _write_datagram(self, data: bytes | memoryview) -> int:
        backlog = self._outlet.queued if self._outlet else 0
        if len(data) > self._options.max_datagram_bytes:
            self._count_drop(too_large=True)
        elif not 0 < len(data) <= self.credit() or backlog >= INITIAL_WINDOW:
            self._count_drop(too_large=False)
        else:
            return self.emit(data)
        return 0

    def _take_ack(self, ack: pb.TunnelAck) -> None:
        self._sender.take_ack(ack, trio.current_time())
        self._sender.fin_acked &= self._fin_sent
        if self._retained:
            unacked = max(self._sender.sent - ack.delivered, 0)
            confirmed = max(len(self._retained) - unacked, 0)
            del self._retained[:confirmed]
            self._budget.charge_retained(-confirmed)
        self._report_progress()
        self._on_room()
        self._finish_if_done()

    def _report_progress(self) -> None:
        if self._watched:
            self._wake_soon()

    def _on_room(self) -> None:
        if self._attachment:
            self._attachment.read_on()
        elif self._waiting:
            self._wake_soon()

    # Receiving

    def take(self, frame: Frame) -> bool:
        if self.end is None and not self._draining:
            if isinstance(frame, pb.TunnelAck):
                self._take_ack(frame)
            elif not self._over_limit and (fault := self._take_data(frame)) is not None:
                self.stop(fault)
        return True

    def read(self, max_bytes: int) -> bytes | None:
        if self._closed:
            return None
        if self._inbox:
            size = self._datagram_sizes.popleft() if self._datagram_sizes else max_bytes
            data = bytes(memoryview(self._inbox)[:size])
            self._consume(len(data), delivered=True)
            return data
        if self._fin_received:
            self._deliver_fin()
            return b""
        self._waiting = True
        return None

    def deliver(self) -> bool:
        """Pass what has been received to the local side, and say whether some is left."""
        if self._attachment is None and self._waiting:
            self._wake_soon()
        while self._attachment and self._inbox:
            if self._datagram_sizes:
                size = self._datagram_sizes.popleft()
                sent = self._attachment.send(self._inbox[:size])
                if not sent:
                    self._count_drop(too_large=False)
                self._consume(size, delivered=sent > 0)
            elif sent := self._attachment.send(self._inbox):
                self._consume(sent, delivered=True)
            else:
                return self.end is None
        if self._attachment and self._fin_received and not self._fin_delivered:
            self._attachment.send_eof()
            self._deliver_fin()
        return False

    def _take_data(self, frame: DataFrame) -> Ending | None:
        data, offset, receiver = frame.data, offset_of(frame), self._receiver
        if len(data) > MAX_FRAME_BYTES or not fits(frame, self._receives):
            return Ending.VIOLATION
        may_skip, self._may_skip = self._may_skip, False
        self._last_seq = frame.seq
        if offset is not None:
            self._peer_has_offsets = True
            missing = offset - receiver.received
            if missing > 0:
                if not may_skip:
                    return Ending.GAP
                if offset > receiver.limit:
                    return Ending.VIOLATION
                receiver.received = offset
                self._return_credit(missing)
            elif missing < 0:
                if frame.fin and len(data) < -missing:
                    return Ending.VIOLATION
                data = data[-missing:] if self._datagram_sizes is None else b""
        if data:
            if self._fin_received or not receiver.has_room(len(data), strict=offset is not None):
                return Ending.VIOLATION
            self._store(data)
        self._fin_received |= frame.fin and not self._over_limit
        self.deliver()
        return Ending.BYTE_LIMIT if self._over_limit and not self._inbox else None

    def _store(self, data: bytes) -> None:
        if self._datagram_sizes is not None and len(data) > self._options.max_datagram_bytes:
            self._receiver.received += len(data)
            self._count_drop(too_large=True)
            self._return_credit(len(data))
            return
        allowed = self._within_limit(data)
        self._over_limit = len(allowed) < len(data)
        self._receiver.received += len(allowed)
        self._inbox += allowed
        self._budget.charge(len(allowed))
        if allowed and self._datagram_sizes is not None:
            self._datagram_sizes.append(len(allowed))

    def _consume(self, size: int, *, delivered: bool) -> None:
        del self._inbox[:size]
        self._budget.charge(-size)
        if delivered:
            self._delivered += size
        self._return_credit(size)
        if self._over_limit and not self._inbox:
            self.stop(Ending.BYTE_LIMIT)

    def _return_credit(self, size: int) -> None:
        if self._receiver.consume(size, trio.current_time()):
            self._send_ack()
        elif self._peer_has_offsets and not self._ack_is_owed:
            self._ack_is_owed = True
            self.scheduler.delayed_acks.add(self._send_owed_ack)

    def _send_owed_ack(self) -> None:
        if self._ack_is_owed:
            self._send_ack()

    def _send_ack(self) -> None:
        self._ack_is_owed = False
        if self._outlet and self.end is None and not self._draining:
            ack = self._receiver.make_ack(trio.current_time())
            ack.ack_seq, ack.fin = self._last_seq, self._fin_delivered
            self._outlet.send_frame(ack)

    def _deliver_fin(self) -> None:
        if self.end is None and not self._fin_delivered:
            self._fin_delivered = True
            self._send_ack()
            self._finish_if_done()

    # Both directions

    def _is_running(self) -> bool:
        return self.end is None and not self._closed

    def _within_limit(self, data: bytes | memoryview) -> bytes | memoryview:
        if not self._options.max_bytes:
            return data
        left = self._options.max_bytes - self._sender.sent - self._delivered - len(self._inbox)
        if len(data) <= left:
            return data
        return data[:left] if self._datagram_sizes is None else b""

    def _finish_if_done(self) -> None:
        sent_all = self._fin_sent and (self._sender.fin_acked or not self._peer_has_offsets)
        if self._fin_delivered and (sent_all or self._draining or self._datagram_sizes is not None):
            self.stop(Ending.FINISHED)

    def _count_drop(self, *, too_large: bool) -> None:
        self._dropped_too_large += too_large
        self._dropped_no_room += not too_large
        if not self._drop_is_reported:
            self._drop_is_reported = True
            self._wake_soon()

    def _wake_soon(self) -> None:
        self._waiting = False
        self.scheduler.soon.add(self._call_wake)

    def _call_wake(self) -> None:
        if not self._closed:
            self._call(self._wake)

    def _join(self, stream: OwningStream, id: str) -> None:
        self._call = stream.call
        stream.claim(id, self)
        if not stream.ended:
            self._outlet = PortableOutlet(stream, id, self._options.framing, self._budget)
            self._outlet.on_empty = self._on_room

    def _leave(self, *, discard: bool) -> None:
        if outlet := self._outlet:
            self._outlet = outlet.on_empty = None
            del outlet.stream.takers[outlet.id]
            if discard:
                outlet.discard()

    def _detach(self) -> None:
        if self._attachment:
            self._attachment.close()
            self._attachment = None
