"""A stream whose DATA holds plain bytes, and the pipe that joins it to a socket."""

import socket
from collections.abc import Callable
from typing import Final

from h2.errors import ErrorCodes

from tunnelplane.core.floods import PIPE_WINDOW, RAW_INITIAL_WINDOW
from tunnelplane.core.portable.attachments import StreamSocket
from tunnelplane.core.portable.stream import OwningLink, PortableStream
from tunnelplane.core.pump import Ending, EndpointEnd
from tunnelplane.wire.grpc import Headers
from tunnelplane.wire.limits import KIB

_TURN_BYTES: Final = 128 * KIB


class RawStream(PortableStream):
    """A `Stream` of plain bytes, held back by HTTP/2's own window."""

    def __init__(self, link: OwningLink, id: int) -> None:
        super().__init__(link, id)
        self.inbox = self._received
        self.backlog = self._leaving
        self._pipe: PortablePipe | None = None
        self._window = RAW_INITIAL_WINDOW
        # Window that we owe the peer.
        self._consumed = 0
        self._answered = link.is_server
        self._stops_client = self._awaits_login = False

    def send_headers(self, headers: Headers) -> None:
        if not (self._headers_sent or self.ended):
            self.link.http2.earn_for_answer()
        super().send_headers(headers)

    def send(self, message: bytes | memoryview) -> None:
        if self.can_queue:
            self.backlog += message
            self._flush_backlog(len(self.backlog))

    def finish(self, trailers: Headers | None = None) -> None:
        self._stops_client |= self.can_queue and self.link.is_server
        self.half_close()

    def half_close(self) -> None:
        super().finish()

    def open_pipe(self, sock: socket.socket, wake: Callable[[], None]) -> "PortablePipe":
        if self._pipe:
            raise ValueError("the stream already has a pipe")
        self._pipe = PortablePipe(self, sock, wake)
        self.link.http2.anonymous = False
        self.consume(PIPE_WINDOW - RAW_INITIAL_WINDOW)
        if self._end_detail is None:
            self._pipe.deliver()
        else:
            self._pipe.detach()
        return self._pipe

    def consume(self, size: int) -> None:
        self._consumed += size
        if self._consumed >= PIPE_WINDOW // 4 and not (self.ended or self.peer_finished):
            self.link.http2.open_window(self.id, self._consumed)
            self.link.flush_soon()
            self._window += self._consumed
            self._consumed = 0

    def receive_headers(self, headers: Headers, *, last: bool) -> None:
        if not self._answered:
            self._answered = True
            super().receive_headers(headers, last=False)

    def receive(self, data: bytes | bytearray, padded_size: int) -> None:
        self._window -= padded_size
        if self._window < 0:
            self.abort("the peer overran the stream's window", ErrorCodes.FLOW_CONTROL_ERROR)
            return
        self.inbox += data
        self.consume(padded_size - len(data))
        if self._pipe:
            self._pipe.deliver()

    def receive_end(self) -> None:
        self.peer_finished = True
        if self._finished:
            self.end(None)
        if self._pipe:
            self._pipe.deliver()

    def receive_reset(self, code: int) -> None:
        if self.peer_finished and code == ErrorCodes.NO_ERROR:
            self.end(None)
        else:
            super().receive_reset(code)

    def transmit(self, room: int) -> int:
        sent = super().transmit(room)
        if self._pipe and not self.backlog:
            self._pipe.read_on()
        return sent

    def reset(self, code: ErrorCodes = ErrorCodes.CANCEL) -> None:
        if self._pipe:
            self._pipe.detach()
        self._handler = None
        self.abort(None, code)

    def end(self, detail: str | None) -> None:
        if self.ended:
            return
        super().end(detail)
        if self._pipe and detail is not None:
            self._pipe.detach()
        elif self._pipe:
            self._pipe.read_on()
            self._pipe.finish_if_done()

    def _send_end(self, trailers: Headers) -> None:
        self._finished = True
        if not self._headers_sent:
            self.abort(None)
            return
        self.link.http2.end_stream(self.id)
        if self._stops_client or self.peer_finished:
            self.abort(None, ErrorCodes.NO_ERROR)


class PortablePipe:
    """A `Pipe`: a raw stream joined to a socket."""

    def __init__(self, stream: RawStream, sock: socket.socket, wake: Callable[[], None]) -> None:
        self.end: EndpointEnd | None = None
        self.scheduler = stream.scheduler
        self._stream = stream
        self._wake = wake
        self._sent = self._delivered = 0
        self._delivered_end = self._closed = False
        self._socket: StreamSocket | None = StreamSocket(self, sock)

    def counts(self) -> tuple[int, int]:
        return self._sent, self._delivered

    def close(self) -> None:
        self._closed = True
        self.detach()
        if self.end is None or self.end.ending is not Ending.FINISHED:
            self._stream.reset(ErrorCodes.CONNECT_ERROR)

    def detach(self) -> None:
        if self._socket:
            self._socket.close()
            self._socket = None

    def stop(self, ending: Ending, errno: int = 0) -> None:
        if self._socket:
            self.end = EndpointEnd(ending, errno)
            self.detach()
            self.scheduler.soon.add(self._call_wake)

    def room(self) -> int:
        return 0 if self._stream.backlog else _TURN_BYTES

    credit = room

    def read_on(self) -> None:
        if self._socket:
            self._socket.read_on()

    def emit(self, data: bytes | memoryview) -> int:
        if self._stream.can_queue:
            self._sent += len(data)
            self._stream.send(data)
        return len(data)

    def write_eof(self) -> None:
        self._stream.half_close()
        self.finish_if_done()

    def deliver(self) -> bool:
        stream = self._stream
        while self._socket and stream.inbox:
            if not (sent := self._socket.send(stream.inbox)):
                return self._socket is not None
            del stream.inbox[:sent]
            self._delivered += sent
            stream.consume(sent)
        if self._socket and stream.peer_finished and not self._delivered_end:
            self._delivered_end = True
            self._socket.send_eof()
            self.finish_if_done()
        return False

    def finish_if_done(self) -> None:
        if self._delivered_end and not self._stream.can_queue:
            self.stop(Ending.FINISHED)

    def _call_wake(self) -> None:
        if not self._closed:
            self._stream.call(self._wake)
