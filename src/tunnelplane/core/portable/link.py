"""One HTTP/2 connection on a borrowed socket."""

import socket
import sys
import time
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Final

import h2.events
import trio
from h2.errors import ErrorCodes

from tunnelplane.core.callbacks import call_logged
from tunnelplane.core.floods import ANONYMOUS_READ_BYTES, MAX_UNREAD_REPLY_BYTES, TURN_SECONDS
from tunnelplane.core.pace import Pace
from tunnelplane.core.portable.http2 import Http2, Http2Error, PlainData
from tunnelplane.core.portable.raw import RawStream
from tunnelplane.core.portable.scheduler import Scheduler, Watch
from tunnelplane.core.portable.stream import PortableStream
from tunnelplane.core.portable.tls import Context, RecordReader, Tls, TlsFailure
from tunnelplane.core.pump import LinkEnd, LinkFault, Stream, StreamHandler
from tunnelplane.net.sockets import describe
from tunnelplane.wire.grpc import Headers
from tunnelplane.wire.header_rules import content_length, is_valid_request, is_valid_trailers
from tunnelplane.wire.limits import KIB, MAX_STREAMS_PER_LINK, TURN_BYTES

# Data that is handed to the socket can no longer be overtaken, so little is handed over at a time.
_WRITE_BYTES: Final = 256 * KIB
# Without this flag, Linux adds to its last unsent segment, up to 64 KiB, whatever the limit.
_SLOW_LINK_FLAGS: Final[int] = getattr(socket, "MSG_EOR", 0) if sys.platform == "linux" else 0
# One frame may hold thousands of messages. A turn can end after this many bytes of them.
_STEP_BYTES: Final = KIB


class PortableLink:
    """A `Link`: one socket with its TLS, its HTTP/2 state and its streams."""

    def __init__(
        self,
        scheduler: Scheduler,
        sock: socket.socket,
        tls: Context | None,
        *,
        server_name: str | None = None,
        on_stream: Callable[[Stream, Headers], StreamHandler] | None = None,
        raw: bool = False,
    ) -> None:
        self.scheduler = scheduler
        self.is_server = on_stream is not None
        self.http2 = Http2(client=not self.is_server, raw=raw)
        self.pace = Pace()
        # What it shares its turn by, if it does.
        self.key: object = None
        self._stream_type = RawStream if raw else PortableStream
        self._checks_headers = self.is_server and not raw
        self._raw = raw
        # What is left to do for the last read. The socket is not read again before that is done.
        self._work: Iterator[None] | None = None
        self._records = RecordReader()
        self.streams: dict[int, PortableStream] = {}
        # Streams that have something to send, in the order of their turns.
        self._senders: dict[PortableStream, None] = {}
        self._last_calls: deque[Callable[[], None]] = deque()
        self._sock = sock
        self._on_stream = on_stream
        self._unsent = bytearray()
        self._readable = scheduler.watch_readable(sock, self._on_readable)
        self._writable = Watch(scheduler, sock, trio.lowlevel.wait_writable, self._on_writable)
        self._write_error: OSError | None = None
        self._heard_at = trio.current_time()
        self._reads = 0
        self._pinged_at: float | None = None
        self._round_trip: float | None = None
        self._ping_waiters = trio.lowlevel.ParkingLot()
        self._scope = trio.CancelScope()
        self._running = False
        self._peer_is_leaving = False
        self._end: LinkEnd | None = None
        self._tls: Tls | None = None
        try:
            self._tls = tls.start(server_name) if tls else None
        except TlsFailure as failure:
            self.stop(*failure.end)

    async def run(self) -> LinkEnd:
        try:
            with self._scope:
                self._start()
                self._readable.start()
                await trio.sleep_forever()
        finally:
            self.stop(LinkFault.CLOSED, "the link was closed")
            self._make_last_calls()
            # Nothing is read or written any more. A link is part of cycles, so its buffers would
            # otherwise stay until a full collection, which may be hours away.
            self._tls = self._work = None
            self.http2.received.clear()
        assert self._end is not None
        return self._end

    def open_stream(self, headers: Headers, handler: StreamHandler) -> PortableStream:
        stream = self._stream_type(self, self.http2.get_next_available_stream_id())
        stream.set_handler(handler)
        if self.can_open_stream():
            self.http2.send_headers(stream.id, headers)
            self.streams[stream.id] = stream
            self.flush_soon()
        else:
            stream.end("the link takes no more streams")
        return stream

    def can_open_stream(self) -> bool:
        limit = self.http2.remote_settings.max_concurrent_streams
        return not (self._end or self._peer_is_leaving) and len(self.streams) < limit

    def refuse_new_streams(self) -> None:
        self.http2.go_away(ErrorCodes.NO_ERROR)
        self.flush_soon()

    def peer_certificate(self) -> bytes | None:
        return self._tls.peer_certificate() if self._tls else None

    def ping(self) -> None:
        if self._end is None:
            if self._pinged_at is None:
                self._pinged_at = trio.current_time()
            self.http2.ping(bytes(8))
            self.flush_soon()

    async def wait_heard(self) -> bool:
        reads = self._reads
        self.ping()
        await (trio.lowlevel.checkpoint() if self._end else self._ping_waiters.park())
        return self._reads > reads

    def take_round_trip(self) -> float | None:
        seconds, self._round_trip = self._round_trip, None
        return seconds

    def silence(self) -> float:
        return trio.current_time() - self._heard_at

    def close(self) -> None:
        while self._flush_once():
            pass
        self.stop(LinkFault.CLOSED, "the link was closed", ErrorCodes.NO_ERROR)

    def stop(self, fault: LinkFault, detail: str, goaway: int | None = None) -> None:
        if self._end:
            return
        self._end = LinkEnd(fault, detail)
        if goaway is not None and self._running:
            self.http2.go_away(goaway, detail)
            self._write()
        self._unsent.clear()
        self._readable.close()
        self._writable.close()
        self._scope.cancel()
        self._ping_waiters.unpark_all()
        for stream in list(self.streams.values()):
            stream.end(detail)

    def call(self, handler: Callable[..., object], *arguments: object) -> None:
        if not call_logged(handler, *arguments):
            self.stop(LinkFault.INTERNAL, "a handler failed", ErrorCodes.INTERNAL_ERROR)

    def call_last(self, handler: StreamHandler, trailers: Headers | None, detail: str) -> None:
        """Call `on_end` outside any call to the pump, and before `run` returns."""
        self._last_calls.append(lambda: handler.on_end(trailers, detail))
        self.scheduler.soon.add(self._make_last_calls)

    def flush_soon(self, sender: PortableStream | None = None) -> None:
        if sender:
            self._senders[sender] = None
        self.scheduler.soon.add(self._flush)

    def _make_last_calls(self) -> None:
        while self._last_calls:
            self.call(self._last_calls.popleft())

    def _start(self) -> None:
        self._running = True
        self._heard_at = trio.current_time()
        self._limit_kernel_queue()
        if self._tls:
            try:
                self._tls.decrypt(b"", self.http2.received)
            except TlsFailure as failure:
                self.stop(*failure.end)
        self.flush_soon()

    def _limit_kernel_queue(self) -> None:
        if hasattr(socket, "TCP_NOTSENT_LOWAT"):
            with suppress(OSError):
                self._sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NOTSENT_LOWAT, self.pace.turn)

    def _on_readable(self) -> bool:
        if not (self.http2.anonymous or self.key in self.scheduler.turns):
            self.call(self._serve)
            if self._work is None:
                return True
        self._wait_for_turn()
        return False

    def _wait_for_turn(self) -> None:
        scheduler = self.scheduler
        turns = scheduler.anonymous_turns if self.http2.anonymous else scheduler.turns
        turns.add(self.key or self, self._on_turn)

    def _on_turn(self) -> None:
        if self._end is None:
            self.call(self._serve)
            if self._work is None:
                self._readable.start()
            else:
                self._wait_for_turn()

    def _serve(self) -> None:
        """Work on what was received, for one turn."""
        deadline = time.perf_counter() + TURN_SECONDS
        if self._work is None:
            self._read()
        work, self._work = self._work, None
        for _ in work or ():
            if self._end:
                return
            if time.perf_counter() > deadline:
                self._work = work
                break
        if self._end is None:
            self._write()
            if len(self._unsent) > 2 * _WRITE_BYTES + MAX_UNREAD_REPLY_BYTES:
                self.stop(LinkFault.LIMIT, "the peer does not read the replies that it asks for")
            elif self._senders:
                self.flush_soon()

    def _read(self) -> None:
        scratch = self.scheduler.scratch
        if self.http2.anonymous:
            scratch = scratch[:ANONYMOUS_READ_BYTES]
        try:
            size = self._sock.recv_into(scratch)
        except BlockingIOError:
            return
        except OSError as error:
            self.stop(LinkFault.NETWORK, self.http2.peer_goaway or describe(error))
            return
        if size:
            self._heard_at = trio.current_time()
            self._reads += 1
            if self._ping_waiters:
                self._ping_waiters.unpark_all()
            self._work = self._receive(bytes(scratch[:size]))
        elif self._write_error and not isinstance(self._write_error, BrokenPipeError):
            self.stop(LinkFault.NETWORK, self.http2.peer_goaway or describe(self._write_error))
        else:
            self.stop(LinkFault.CLOSED, self.http2.peer_goaway or "the peer closed the connection")

    def _receive(self, data: bytes) -> Iterator[None]:
        """Yields wherever its turn may end."""
        tls_end = None
        if self._tls:
            try:
                yield from self._records.decrypt(
                    self._tls, data, self.http2.received, self._heard_at
                )
            except TlsFailure as failure:
                tls_end = failure.end
        else:
            self.http2.received += data
        try:
            for event in self.http2.events(self._heard_at):
                if self._end:
                    return
                if isinstance(event, PlainData):
                    yield from self._deliver(event.stream_id, event.data, len(event.data))
                elif isinstance(event, h2.events.DataReceived):
                    self.http2.acknowledge(event.stream_id, event.flow_controlled_length)
                    yield from self._deliver(
                        event.stream_id, event.data, event.flow_controlled_length
                    )
                elif event is not None:
                    self._dispatch(event)
                self._make_last_calls()
                if event is None:
                    yield
        except Http2Error as error:
            self.stop(error.fault, str(error), error.code)
        if self._tls and tls_end:
            self._send(self._tls.encrypt(b""))
            is_explained = tls_end.fault is LinkFault.CLOSED and self.http2.peer_goaway
            self.stop(tls_end.fault, is_explained or tls_end.detail)

    def _deliver(self, id: int, data: bytes | bytearray, padded_size: int) -> Iterator[None]:
        stream = self.streams.get(id)
        if stream and self._raw:
            stream.receive(data, padded_size)
        elif stream:
            stream.begin_data(len(data), padded_size)
            at = 0
            while at < len(data) and not stream.ended:
                piece = data[at : at + stream.missing_bytes() + _STEP_BYTES]
                at += len(piece)
                stream.receive(piece, len(piece))
                if at < len(data):
                    yield
        yield

    def _dispatch(self, event: h2.events.Event) -> None:
        stream = self.streams.get(getattr(event, "stream_id", 0))
        match event:
            case h2.events.RequestReceived():
                self._accept(event.stream_id, self.http2.take_headers())
            case h2.events.ResponseReceived() | h2.events.TrailersReceived() if stream:
                headers = self.http2.take_headers()
                if self._checks_headers and not is_valid_trailers(headers):
                    stream.reject("the peer sent malformed headers")
                else:
                    stream.receive_headers(headers, last=bool(event.stream_ended))
            case h2.events.StreamEnded() if stream:
                stream.receive_end()
            case h2.events.StreamReset() if stream:
                stream.receive_reset(int(event.error_code))
            case h2.events.PingAckReceived() if self._pinged_at is not None:
                self._round_trip, self._pinged_at = max(self._heard_at - self._pinged_at, 0), None
            case h2.events.WindowUpdated() | h2.events.RemoteSettingsChanged():
                self._senders.update(dict.fromkeys(self.streams.values()))
            case h2.events.ConnectionTerminated() if not self.is_server:
                self._peer_is_leaving = True
                for stream in list(self.streams.values()):
                    if stream.id > (event.last_stream_id or 0):
                        stream.end(self.http2.peer_goaway or "the peer is going away")

    def _accept(self, stream_id: int, headers: Headers) -> None:
        on_stream = self._on_stream
        is_leaving = self.http2.last_stream_id is not None
        if on_stream is None or is_leaving or len(self.streams) >= MAX_STREAMS_PER_LINK:
            self.http2.reset_stream(stream_id, ErrorCodes.REFUSED_STREAM)
            return
        if self._checks_headers and not is_valid_request(headers):
            self.http2.reject(stream_id)
            return
        stream = self.streams[stream_id] = self._stream_type(self, stream_id)
        if self._checks_headers:
            stream.content_left = content_length(headers)
        self.call(lambda: stream.set_handler(on_stream(stream, headers)))

    def _flush(self) -> None:
        if self._flush_once():
            self.flush_soon()

    def _flush_once(self) -> bool:
        """Write one batch, and say whether another can follow."""
        if self._end or not self._running:
            return False
        if self._unsent or (self._tls and not self._tls.established):
            self._write()
            return False
        room = _WRITE_BYTES if self.pace.turn == TURN_BYTES else self.pace.turn
        while self._senders and room > 0:
            stream = next(iter(self._senders))
            del self._senders[stream]
            room -= stream.transmit(room)
            if room <= 0:
                self._senders[stream] = None
        self._write()
        return bool(self._senders) and not self._unsent

    def _write(self) -> None:
        if self._tls is None:
            self._send(self.http2.take_output())
            return
        try:
            plain = self.http2.take_output() if self._tls.established else b""
            self._send(self._tls.encrypt(plain))
        except TlsFailure as failure:
            self.stop(*failure.end)

    def _send(self, data: bytes) -> None:
        if self._unsent:
            self._unsent += data
        elif data and (sent := self._try_send(data)) < len(data):
            self._unsent += memoryview(data)[sent:]
            self._writable.start()

    def _on_writable(self) -> bool:
        del self._unsent[: self._try_send(self._unsent)]
        if not self._unsent:
            self.flush_soon()
        return bool(self._unsent)

    def _try_send(self, data: bytes | bytearray) -> int:
        flags = 0 if self.pace.turn == TURN_BYTES else _SLOW_LINK_FLAGS
        try:
            sent = len(data) if self._write_error else self._sock.send(data, flags)
        except BlockingIOError:
            sent = 0
        except OSError as error:
            # The reader ends the link, once it has read all that the peer sent.
            self._write_error = error
            return len(data)
        if self.pace.count(sent, full=sent < len(data), now=trio.current_time()):
            self._limit_kernel_queue()
        return sent
