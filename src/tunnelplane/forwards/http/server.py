"""Hypercorn's Trio worker, fitted for a proxy.

As it comes, it cannot be cancelled while a client does not read, ends a cut response with a clean
EOF, may reset a connection over an answer that the client has yet to read, and leaves the
application running for a client who has gone.
"""

import math
import socket
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, Final, NoReturn

import h11
import trio
from hypercorn.app_wrappers import ASGIWrapper
from hypercorn.config import Config
from hypercorn.events import Closed, Event, RawData, Updated
from hypercorn.protocol.h11 import H11Protocol
from hypercorn.trio.tcp_server import TCPServer
from hypercorn.trio.worker_context import WorkerContext
from hypercorn.typing import ASGIFramework, H11SendableEvent

from tunnelplane.logs import Throttle, get_logger
from tunnelplane.net import sockets
from tunnelplane.net.socket_stream import EagerStream
from tunnelplane.wire.http.headers import MAX_HEADER_BYTES
from tunnelplane.wire.http.paths import MAX_TARGET_BYTES
from tunnelplane.wire.limits import KIB, MAX_FRAME_BYTES, MIB

log = get_logger(__name__)

MAX_CONNECTIONS: Final = 4096
# For a whole head, and for any progress in a body, in either direction. As in nginx.
CLIENT_PATIENCE_SECONDS: Final = 60.0
# How long we read on after our last answer. To close at once could reset it away.
_LINGER_SECONDS: Final = 5.0
# Hypercorn holds about six reads of an upload that has to wait, so many at once read less each.
_ALL_UPLOADS_READ: Final = 2 * MIB
_LEAST_READ: Final = 16 * KIB
_BUSY: Final = (
    b"HTTP/1.1 503 Service Unavailable\r\nConnection: close\r\n"
    b"Content-Type: application/json\r\n\r\n"
    b'{"kind": "SIDECAR_UNAVAILABLE", "cause": "too many connections", "remedy": "try again"}\n'
)


class _Settings(Config):
    errorlog = None
    h11_max_incomplete_size = MAX_HEADER_BYTES + MAX_TARGET_BYTES + 2 * KIB
    h11_pass_raw_headers = True
    include_date_header = False
    include_server_header = False
    keep_alive_max_requests = 2**62
    max_app_queue_size = 2


class _Http1(H11Protocol):
    async def _check_protocol(self, event: h11.Request) -> None:
        """Ignore offers of HTTP/2, on which Hypercorn has no flow control for uploads."""

    async def _send_h11_event(self, event: H11SendableEvent) -> None:
        """Send nothing once cancelled: Hypercorn would answer 500, even after another head."""
        await trio.lowlevel.checkpoint_if_cancelled()
        await super()._send_h11_event(event)

    async def _close_stream(self) -> None:
        """Queue no `http.disconnect`: behind an unread upload, it would wait for ever."""
        if self.stream is not None:
            self.stream.closed = True
            self.stream = None


class _LocalClient(TCPServer):
    """One local client's HTTP/1.1 connection."""

    def __init__(
        self,
        app: ASGIFramework,
        sock: socket.socket,
        config: Config,
        uploading: set["_LocalClient"],
    ) -> None:
        stream: Any = trio.SocketStream(trio.socket.from_stdlib_socket(sock))
        super().__init__(ASGIWrapper(app), config, WorkerContext(None), {}, stream)
        self._eager = EagerStream(sock)
        self._life = trio.CancelScope(relative_deadline=CLIENT_PATIENCE_SECONDS)
        self._parsing = trio.CancelScope()
        self._unsent = False
        self._uploading = uploading

    async def serve(self) -> None:
        sock = self._eager.socket
        # A body that ends with the connection must not look whole after a crash either.
        sockets.set_reset_on_close(sock, True)
        try:
            with self._life:
                await self.run()
        except Exception:
            log.exception("connection crashed")
        finally:
            self._eager.close()

    async def protocol_send(self, event: Event) -> None:
        if isinstance(event, RawData):
            await self._write(event.data)
        elif isinstance(event, Updated) and not self._parsing.cancel_called:
            self._life.relative_deadline = CLIENT_PATIENCE_SECONDS if event.idle else math.inf
        elif isinstance(event, Closed):
            self._wind_down()

    async def _write(self, data: bytes) -> None:
        try:
            if self._unsent:
                # Only a refusal of malformed input can cross a response.
                self._life.cancel()
            elif data and (rest := self._eager.send_nowait(data)):
                self._unsent = True
                while rest:
                    with trio.fail_after(CLIENT_PATIENCE_SECONDS):
                        await self._eager.wait_send_all_might_not_block()
                    rest = self._eager.send_nowait(rest)
                self._unsent = False
        except (trio.BrokenResourceError, trio.TooSlowError):
            self._life.cancel()

    @property
    def _between_responses(self) -> bool:
        states = (h11.IDLE, h11.DONE, h11.MUST_CLOSE, h11.CLOSED)
        return not self._unsent and self._http1.connection.our_state in states

    def _wind_down(self) -> None:
        if not self._between_responses:
            self._life.cancel()
        elif not self._parsing.cancel_called:
            self._parsing.cancel()
            self._life.relative_deadline = _LINGER_SECONDS
            with suppress(OSError):
                self._eager.socket.shutdown(socket.SHUT_WR)

    async def _read_data(self) -> None:
        given = self.protocol
        self._http1 = given.protocol = _Http1(
            *(given.app, given.config, given.context, given.task_group, given.state),
            *(given.ssl, given.client, given.server, given.send),
        )
        try:
            with suppress(trio.BrokenResourceError):
                with self._parsing:
                    while data := await self._eager.receive_some(self._read_size()):
                        await self._http1.handle(RawData(data))
                while await self._eager.receive_some():
                    pass
        finally:
            self._uploading.discard(self)
            sockets.set_reset_on_close(self._eager.socket, not self._between_responses)
            self._life.cancel()

    def _read_size(self) -> int | None:
        if self._http1.connection.their_state is not h11.SEND_BODY:
            self._uploading.discard(self)
            return None
        self._uploading.add(self)
        return min(max(_ALL_UPLOADS_READ // len(self._uploading), _LEAST_READ), MAX_FRAME_BYTES)

    async def _idle_timeout(self) -> None:
        """The deadline of `_life` does this, without a task for each request."""

    async def _close(self) -> None:
        """`serve` does this."""


async def serve(app: ASGIFramework, listeners: Sequence[socket.socket]) -> NoReturn:
    config, throttle = _Settings(), Throttle()
    uploading: set[_LocalClient] = set()
    async with trio.open_nursery() as nursery:

        def on_connection(sock: socket.socket) -> None:
            if len(nursery.child_tasks) < MAX_CONNECTIONS:
                nursery.start_soon(_LocalClient(app, sock, config, uploading).serve)
                return
            cause = f"{MAX_CONNECTIONS} connections are open"
            throttle(log.warning, "connection refused", cause=cause, remedy="run more initiators")
            with sock, suppress(OSError):
                sock.send(_BUSY)
                sock.recv(MAX_HEADER_BYTES)

        await sockets.accept_forever(listeners, on_connection)
    raise AssertionError("serving ends only by cancellation")
