"""The library, on Trio. `tunnelplane.sync` and `tunnelplane.aio` are shells over it."""

from collections.abc import AsyncIterator, Iterable, Mapping
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from typing import Final, NoReturn, Unpack

import trio

from tunnelplane.backends.expose import expose, parse_backends
from tunnelplane.client.http import requests
from tunnelplane.client.http.requests import (
    RequestOptions,
    Response,
    StreamedResponse,
    StreamOptions,
)
from tunnelplane.client.listing import ServiceEntry, list_entries
from tunnelplane.client.options import (
    DEFAULT_GATEWAY,
    ConnectOptions,
    ForwardOptions,
    TunnelOptions,
    WebSocketOptions,
    full_topic,
    make_settings,
    make_target,
)
from tunnelplane.client.streams import DatagramFlow, TunnelStream
from tunnelplane.client.websocket import WebSocket, open_websocket
from tunnelplane.config.addresses import Address
from tunnelplane.config.errors import ConfigError
from tunnelplane.core.connection import Connection, open_connection
from tunnelplane.forwards.listening import open_forward, parse_listen
from tunnelplane.forwards.tunnels import open_tunnel
from tunnelplane.net import forks
from tunnelplane.net.nurseries import open_background
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb

_NOT_EXPOSING: Final = closes.unavailable(
    "this instance is connected, but exposes nothing", "try again once it has called expose"
)


@asynccontextmanager
async def connect(
    gateway: str | Iterable[str] = DEFAULT_GATEWAY, **options: Unpack[ConnectOptions]
) -> AsyncIterator["Client"]:
    """Connect to a gateway at `HOST:PORT`, or to the first of several that answers.

    Raises DeniedError or UnavailableError if none takes us, and ValueError for a bad option or
    file. From then on a lost link is mended by itself. Leaving resets the tunnels still open.
    """
    if not trio.lowlevel.in_trio_task():
        raise RuntimeError(
            "tunnelplane.connect needs Trio: in asyncio, use tunnelplane.aio.connect"
        )
    settings = make_settings(gateway, options)
    forks.guard()
    async with AsyncExitStack() as stack:
        try:
            connection = await stack.enter_async_context(open_connection(settings))
        except ConfigError as error:
            raise ValueError(str(error)) from None
        # Whoever calls us while we expose nothing is told so at once.
        refuser = await stack.enter_async_context(expose(connection, ()))
        refuser.refusal = _NOT_EXPOSING
        client = Client(connection, await stack.enter_async_context(open_background()))
        stack.callback(client._close)
        await connection.first_session()
        yield client


class Client:
    """One connection to a gateway, which carries any number of tunnels and requests.

    A target is a service, such as `sv::pg`, or one instance of it, such as `sv::pg::eu-1`. A
    failed open raises DeniedError, UnavailableError, QuotaError or DialFailedError.
    """

    def __init__(self, connection: Connection, closing_websockets: trio.Nursery) -> None:
        self._open_connection: Connection | None = connection
        self._exposing = False
        self._closing_websockets = closing_websockets

    @property
    def identity(self) -> str:
        """Our topic: the one that was asked for, or that the gateway assigned."""
        return str(self._connection.identity or "")

    async def ls(self) -> list[ServiceEntry]:
        """The connected services, and their hints, that our rules allow."""
        return await list_entries(self._connection)

    async def open_tunnel(self, target: str, **options: Unpack[TunnelOptions]) -> TunnelStream:
        """Open a TCP tunnel. It returns once the backend has been reached."""
        where = make_target(target, options, TunnelOptions.__optional_keys__)
        return TunnelStream(await open_tunnel(self._connection, where.to_open(pb.TunnelOpen.TCP)))

    async def open_datagram(self, target: str, **options: Unpack[TunnelOptions]) -> DatagramFlow:
        """Open a UDP tunnel."""
        where = make_target(target, options, TunnelOptions.__optional_keys__)
        return DatagramFlow(await open_tunnel(self._connection, where.to_open(pb.TunnelOpen.UDP)))

    async def open_websocket(self, target: str, **options: Unpack[WebSocketOptions]) -> WebSocket:
        """Open a WebSocket. It returns once the backend has accepted the upgrade."""
        return await open_websocket(
            self._connection,
            make_target(target, options, WebSocketOptions.__optional_keys__),
            self._closing_websockets,
            path=options.get("path", "/"),
            headers=options.get("headers", ()),
            subprotocols=options.get("subprotocols", ()),
        )

    @asynccontextmanager
    async def forward(
        self, target: str, **options: Unpack[ForwardOptions]
    ) -> AsyncIterator[tuple[str, int]]:
        """Listen during the block, by default on a free loopback port, and give (host, port).

        If the block ends without an error, what local clients have written is still carried.
        """
        where = make_target(target, options, ForwardOptions.__optional_keys__)
        local = parse_listen(str(options.get("listen", 0)))
        if not isinstance(local.where, Address):
            raise ValueError("listen names a Unix socket: write [tcp|udp|ws|http://]HOST:PORT")
        async with open_forward(self._connection, local, where) as bound:
            assert isinstance(bound.where, Address)
            yield bound.where.host, bound.where.port

    async def expose(
        self,
        backends: str | Iterable[str],
        *,
        task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED,
    ) -> NoReturn:
        """Serve `[HINT=]URL` backends under our identity. Cancelling this resets their tunnels."""
        connection = self._connection
        if isinstance(backends, Mapping):  # only its keys would be read
            raise TypeError("backends must be a list, such as ['db=tcp://127.0.0.1:5432']")
        parsed = parse_backends([backends] if isinstance(backends, str) else backends)
        if not parsed:
            raise ValueError("there are no backends: give one such as 'db=tcp://127.0.0.1:5432'")
        if connection.settings.identity is None:
            raise ValueError("callers need a name: connect with identity='sv::NAME::INSTANCE'")
        if self._exposing:
            raise trio.BusyResourceError("this client already exposes: give one call all backends")
        self._exposing = True
        try:
            async with expose(connection, parsed):
                task_status.started()
                await trio.sleep_forever()
        finally:
            self._exposing = False

    async def request(
        self, method: str, target: str, path: str = "/", **options: Unpack[RequestOptions]
    ) -> Response:
        """Make an HTTP request, and read its whole response. Raises ProxyError."""
        return await requests.request(self._connection, method, full_topic(target), path, **options)

    def stream(
        self, method: str, target: str, path: str = "/", **options: Unpack[StreamOptions]
    ) -> AbstractAsyncContextManager[StreamedResponse]:
        """Make an HTTP request, and read its body as it comes. Leaving the block cancels it."""
        return requests.open_response(self._connection, method, full_topic(target), path, **options)

    @property
    def _connection(self) -> Connection:
        if self._open_connection is None:
            raise trio.ClosedResourceError("the tunnelplane client is closed")
        return self._open_connection

    def _close(self) -> None:
        self._open_connection = None
