"""The HTTP/1.1 server of a local port.

One task reads each connection. A request gets a task of its own only if its handler asks for one.
"""

import math
import socket
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import Final, NoReturn

import trio

from tunnelplane.logs import Throttle, get_logger
from tunnelplane.net import sockets
from tunnelplane.net.socket_stream import EagerStream
from tunnelplane.wire.http.errors import Kind, ProxyError, failure
from tunnelplane.wire.http.headers import MAX_HEADER_BYTES, Fields, field_value, frames_message
from tunnelplane.wire.http.heads import MalformedError, ParsedHead
from tunnelplane.wire.http.messages import Body, ResponseHead, has_body
from tunnelplane.wire.http.reader import MessageReader
from tunnelplane.wire.http.writer import (
    CHUNKED,
    WEBSOCKET,
    encode_chunk,
    encode_head,
    encode_last_chunk,
)
from tunnelplane.wire.limits import KIB, MAX_FRAME_BYTES, MIB

log = get_logger(__name__)

MAX_CONNECTIONS: Final = 4096
# For a whole head, and for any progress in a body, in either direction. As in nginx.
CLIENT_PATIENCE_SECONDS: Final = 60.0
# How long we read on after our last answer. To close at once could reset it away.
_LINGER_SECONDS: Final = 5.0
# An upload that has to wait holds two reads, so many at once read less each.
_ALL_UPLOADS_READ: Final = 4 * MIB
_LEAST_READ: Final = 16 * KIB
_BUSY: Final = (
    b"HTTP/1.1 503 Service Unavailable\r\nConnection: close\r\n"
    b"Content-Type: application/json\r\n\r\n"
    b'{"kind": "SIDECAR_UNAVAILABLE", "cause": "too many connections", "remedy": "try again"}\n'
)

# It must not wait. Now or later, it calls either `answer` or `start_soon`, once.
Handler = Callable[["LocalClient", ParsedHead, Body], None]


class ClientError(ProxyError):
    """A fault of the local client's, for which HTTP has a more exact status than its kind's."""

    def __init__(self, status: int, error: ProxyError) -> None:
        super().__init__(error.cause, error.remedy)
        self.status, self.kind = status, error.kind


class LocalClient:
    """One local client's connection. It is also the stream of the present request's body."""

    def __init__(
        self, handler: Handler, sock: socket.socket, uploading: set["LocalClient"]
    ) -> None:
        # Whether the present response's head has been written.
        self.started = False
        # Called if the connection ends before the present request does.
        self.on_close: Callable[[], None] | None = None
        self._handler = handler
        self._stream = EagerStream(sock)
        self._uploading = uploading
        self._reader = MessageReader()
        self._nursery: trio.Nursery
        self._request: ParsedHead | None = None
        self._changed = trio.lowlevel.ParkingLot()
        self._unsent: bytes | memoryview = b""
        self._keep_alive = self._response_ended = True
        self._has_body = self._chunked = self._wants_more = self._switched = False

    async def serve(self) -> None:
        sock = self._stream.socket
        # A body that ends with the connection must not look whole after a crash either.
        sockets.set_reset_on_close(sock, True)
        try:
            async with trio.open_nursery() as self._nursery:
                try:
                    self._set_patience(CLIENT_PATIENCE_SECONDS)
                    with suppress(trio.BrokenResourceError):
                        await self._read_requests()
                finally:
                    sockets.set_reset_on_close(sock, not self._response_sent)
                    self._nursery.cancel_scope.cancel()
                    if self.on_close:
                        self.on_close()
        except Exception:
            log.exception("connection crashed")
        finally:
            self._uploading.discard(self)
            self._stream.close()

    # For the handler

    def answer(self, head: ResponseHead, body: bytes) -> None:
        """Send a whole response, and end the request."""
        self._write(self._encode_head(head) + self._encode_end(body, []))
        if self._unsent:
            self.start_soon(self._flush)
        else:
            self._end_request()

    def start_soon(self, function: Callable[[], Awaitable[None]]) -> None:
        """The request ends with this task. Unless that has sent a whole response, it is reset."""

        async def run() -> None:
            await function()
            self._end_request()

        self._nursery.start_soon(run)

    async def send_whole(self, head: ResponseHead, body: bytes) -> None:
        await trio.lowlevel.checkpoint_if_cancelled()
        self._write(self._encode_head(head) + self._encode_end(body, []))
        await self._flush()

    async def send_head(self, head: ResponseHead) -> None:
        """After a 101, `send` and `receive` carry the connection's own bytes."""
        await trio.lowlevel.checkpoint_if_cancelled()
        self._write(self._encode_head(head))
        await self._flush()

    async def send(self, data: bytes) -> None:
        if self._has_body:
            self._write(encode_chunk(data) if self._chunked else data)
            await self._flush()

    async def send_end(self, trailers: Fields) -> None:
        assert self._request
        wanted = self._request.lists(b"te", b"trailers")
        trailers = [field for field in trailers if wanted and not frames_message(field[0])]
        self._write(self._encode_end(b"", trailers))
        await self._flush()

    async def receive(self) -> bytes:
        """Some of the request's body, or b"" at its end. Raises ProxyError."""
        with trio.move_on_after(math.inf if self._switched else CLIENT_PATIENCE_SECONDS):
            while not (data := self._read_body()) and not self._reader.ended:
                self._wants_more = True
                await self._changed.park()
            if self._reader.ended:
                self._uploading.discard(self)
            return data
        cause = f"the client sent none of its body for {CLIENT_PATIENCE_SECONDS:g} s"
        raise ClientError(408, failure(Kind.TIMEOUT, cause, "send it without long pauses"))

    # Reading

    async def _read_requests(self) -> None:
        reader = self._reader
        while self._keep_alive or self._request:
            if self._request is None and reader.buffer and self._begin_request():
                continue
            if self._request and reader.buffer and not self._wants_more:
                await self._changed.park()
            # Reading on during a request is what shows that its client has left.
            elif data := await self._stream.receive_some(self._read_size()):
                reader.feed(data)
                if self._wants_more:
                    self._wants_more = False
                    self._changed.unpark_all()
            else:
                # A WebSocket's last messages are still to be delivered, both ways.
                while self._switched and self._request:
                    reader.feed(b"")
                    self._changed.unpark_all()
                    await self._changed.park()
                return
        while await self._stream.receive_some():
            pass

    def _read_size(self) -> int | None:
        if self._reader.ended or self._switched:
            return None
        self._uploading.add(self)
        return min(max(_ALL_UPLOADS_READ // len(self._uploading), _LEAST_READ), MAX_FRAME_BYTES)

    def _begin_request(self) -> bool:
        """False if its head is not yet whole."""
        try:
            if (request := self._reader.read_request()) is None:
                return False
        except MalformedError as error:
            self._request = ParsedHead(b"1.1", b"GET", b"/", 0)
            self._keep_alive = False
            self.answer(ResponseHead(error.status, [(b"Content-Length", b"0")]), b"")
            return True
        self._request, self._keep_alive = request, self._reader.keep_alive
        self.started = self._response_ended = False
        self._nursery.cancel_scope.deadline = math.inf
        body = self._reader.read_whole_body(MAX_FRAME_BYTES)
        if body is None and request.version >= b"1.1" and request.lists(b"expect", b"100-continue"):
            self._write(b"HTTP/1.1 100 \r\n\r\n")
        self._handler(self, request, self if body is None else body)
        return True

    def _read_body(self) -> bytes:
        self._changed.unpark_all()
        try:
            return self._reader.read_body()
        except MalformedError as error:
            cause, remedy = "the body's chunks are malformed", "correct the client"
            raise ClientError(error.status, failure(Kind.DECODE_FAILED, cause, remedy)) from None

    def _end_request(self) -> None:
        self._request, self.on_close, self._wants_more = None, None, False
        self._uploading.discard(self)
        if self._changed:
            self._changed.unpark_all()
        if not self._response_sent:
            self._keep_alive = False
            self._nursery.cancel_scope.cancel()
        elif self._keep_alive and self._reader.ended:
            self._set_patience(CLIENT_PATIENCE_SECONDS)
        else:
            self._keep_alive = False
            self._set_patience(_LINGER_SECONDS)
            self._stream.send_eof()

    def _set_patience(self, seconds: float) -> None:
        self._nursery.cancel_scope.deadline = trio.current_time() + seconds

    # Writing

    @property
    def _response_sent(self) -> bool:
        return self._response_ended and not self._unsent

    def _encode_head(self, head: ResponseHead) -> bytes:
        assert self._request
        fields = head.fields
        self._has_body = has_body(self._request.method.decode().upper(), head.status)
        self._chunked = (
            self._has_body
            and self._request.version >= b"1.1"
            and field_value(fields, b"content-length") is None
        )
        if head.status == 101:
            self._reader.switch_protocol()
            self._switched, self._chunked, self._keep_alive = True, False, False
            fields = [*fields, *WEBSOCKET]
        elif not self._keep_alive:
            fields = [*fields, (b"Connection", b"close")]
        if self._chunked:
            fields = [*fields, CHUNKED]
        data = encode_head(b"HTTP/1.1 %d " % head.status, fields)
        self.started = True
        return data

    def _encode_end(self, data: bytes, trailers: Fields) -> bytes:
        self._response_ended = True
        if self._chunked:
            return encode_chunk(data) + encode_last_chunk(trailers)
        return data if self._has_body else b""

    def _write(self, data: bytes) -> None:
        """What the socket does not take now waits for `_flush`."""
        if self._unsent:
            self._unsent = bytes(self._unsent) + data
        elif data:
            self._unsent = data
            self._send_some()

    def _send_some(self) -> None:
        try:
            self._unsent = self._stream.send_nowait(self._unsent)
        except trio.BrokenResourceError:
            self._nursery.cancel_scope.cancel()

    async def _flush(self) -> None:
        while self._unsent:
            with trio.move_on_after(CLIENT_PATIENCE_SECONDS) as waiting:
                await self._stream.wait_send_all_might_not_block()
                self._send_some()
            if waiting.cancelled_caught:
                self._nursery.cancel_scope.cancel()


async def serve(handler: Handler, listeners: Sequence[socket.socket]) -> NoReturn:
    throttle = Throttle()
    uploading: set[LocalClient] = set()
    async with trio.open_nursery() as nursery:

        def on_connection(sock: socket.socket) -> None:
            if len(nursery.child_tasks) < MAX_CONNECTIONS:
                nursery.start_soon(LocalClient(handler, sock, uploading).serve)
                return
            cause = f"{MAX_CONNECTIONS} connections are open"
            throttle(log.warning, "connection refused", cause=cause, remedy="run more initiators")
            with sock, suppress(OSError):
                sock.send(_BUSY)
                sock.recv(MAX_HEADER_BYTES)

        await sockets.accept_forever(listeners, on_connection)
    raise AssertionError("serving ends only by cancellation")
