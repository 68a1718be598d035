"""The admin address's connections, each served by hypercorn's Trio worker.

Hypercorn's own listener has no bound on connections or on a slow request, cannot change its
certificate, and cannot be cancelled while a client does not read.
"""

import logging
import ssl
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from typing import Any, Final

import trio
from hypercorn.app_wrappers import ASGIWrapper
from hypercorn.config import Config
from hypercorn.events import Event, Updated
from hypercorn.trio.tcp_server import TCPServer
from hypercorn.trio.worker_context import WorkerContext

from tunnelplane.config.addresses import Address
from tunnelplane.logs import Throttle, get_logger
from tunnelplane.net.listener import Accepted, GuardedListener, ListenerLimits
from tunnelplane.net.nurseries import open_background
from tunnelplane.net.sockets import accept_forever, listen

log = get_logger(__name__)

MAX_CONNECTIONS: Final = 128
# For a whole request and its answer.
REQUEST_SECONDS: Final = 60


class _HypercornConfig(Config):
    errorlog = logging.getLogger("tunnelplane.admin.hypercorn")
    include_server_header = False
    keep_alive_timeout = 10
    h2_max_concurrent_streams = 4
    max_app_queue_size = 4


async def _answer_whole_request(app: Any, scope: Any, receive: Any, send: Any) -> None:
    """Discard what the app has not read. Left in hypercorn's queue, it stalls the connection."""
    more = scope["type"] == "http"

    async def receive_part() -> Any:
        nonlocal more
        message = await receive()
        more = message.get("more_body", False)
        return message

    async def send_after_request(message: Any) -> None:
        while more:
            await receive_part()
        await send(message)

    await app(scope, receive_part, send_after_request)


class _HttpServer(TCPServer):
    """Hypercorn's server for one connection, whose deadline starts again after each request."""

    def __init__(
        self, app: Any, config: Config, accepted: Accepted, tls: ssl.SSLContext | None
    ) -> None:
        self._scope = accepted.scope
        self._socket = trio.socket.from_stdlib_socket(accepted.socket)
        stream: Any = trio.SocketStream(self._socket)
        if tls:
            stream = trio.SSLStream(stream, tls, server_side=True, https_compatible=True)
        super().__init__(
            ASGIWrapper(partial(_answer_whole_request, app)),
            config,
            WorkerContext(None),
            {},
            stream,
        )

    async def serve(self) -> None:
        with closing(self._socket):
            async with open_background() as nursery:
                nursery.start_soon(self._close_when_cancelled)
                await self.run()

    async def _close_when_cancelled(self) -> None:
        """Hypercorn shields its writes, and this ends them."""
        with closing(self._socket):
            await trio.sleep_forever()

    async def protocol_send(self, event: Event) -> None:
        if isinstance(event, Updated) and event.idle:
            self._scope.deadline = trio.current_time() + REQUEST_SECONDS
        await super().protocol_send(event)


async def serve_app(
    address: Address,
    app: Any,
    tls: Callable[[], ssl.SSLContext | None] = lambda: None,
    task_status: trio.TaskStatus[Address] = trio.TASK_STATUS_IGNORED,
) -> None:
    """Serve an ASGI app until cancelled, and report the bound address. Raises ListenError."""
    config, throttle = _HypercornConfig(), Throttle(interval=10)
    # Nothing proves a connection here, so all of them count.
    limits = ListenerLimits(unproven=MAX_CONNECTIONS, unproven_seconds=REQUEST_SECONDS)

    async def serve(accepted: Accepted) -> None:
        with accepted.guard(), suppress(OSError):
            server = _HttpServer(app, config, accepted, tls())
            try:
                await server.serve()
            except Exception as error:
                throttle(
                    log.warning, "admin connection failed", peer=accepted.source, cause=repr(error)
                )

    with listen(address.host, address.port) as sockets:
        bound = Address(address.host, sockets[0].getsockname()[1])
        log.info("admin listening", address=bound, tls=tls() is not None)
        async with trio.open_nursery() as nursery:
            task_status.started(bound)
            await accept_forever(sockets, GuardedListener(nursery, serve, limits).accept)
