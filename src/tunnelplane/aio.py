"""The library for asyncio. Trio runs in one thread, for as long as the client is open.

Any call may be cancelled. A cancelled receive loses nothing: the next one gets what had arrived.
"""

from collections.abc import AsyncIterator, Awaitable, Callable, Iterable
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import Any, Self, Unpack

import trio

from tunnelplane.client import api, streams, websocket
from tunnelplane.client.http import requests
from tunnelplane.client.inbox import ByteInbox, Inbox
from tunnelplane.client.listing import ServiceEntry
from tunnelplane.client.options import (
    DEFAULT_GATEWAY,
    ConnectOptions,
    ForwardOptions,
    TunnelOptions,
    WebSocketOptions,
)
from tunnelplane.client.portal import Portal, open_portal_from_asyncio
from tunnelplane.client.websocket import until_orderly_close
from tunnelplane.wire.websocket import NORMAL

__all__ = ["Client", "DatagramFlow", "StreamedResponse", "TunnelStream", "WebSocket", "connect"]


@asynccontextmanager
async def connect(
    gateway: str | Iterable[str] = DEFAULT_GATEWAY, **options: Unpack[ConnectOptions]
) -> AsyncIterator["Client"]:
    """As `tunnelplane.connect`. On leaving the block, after Ctrl-C too, the thread has ended."""
    async with (
        open_portal_from_asyncio() as portal,
        portal.enter_from_asyncio(api.connect(gateway, **options)) as client,
    ):
        yield Client(portal, client)


class Client:
    """As `tunnelplane.Client`."""

    def __init__(self, portal: Portal, client: api.Client) -> None:
        self._portal = portal
        self._client = client
        self._call = portal.call_from_asyncio

    @property
    def identity(self) -> str:
        return self._client.identity

    async def ls(self) -> list[ServiceEntry]:
        return await self._call(self._client.ls)

    async def open_tunnel(self, target: str, **options: Unpack[TunnelOptions]) -> "TunnelStream":
        opening = partial(self._client.open_tunnel, target, **options)
        return TunnelStream(self._portal, await self._call(opening, undo=streams.discard))

    async def open_datagram(self, target: str, **options: Unpack[TunnelOptions]) -> "DatagramFlow":
        opening = partial(self._client.open_datagram, target, **options)
        return DatagramFlow(self._portal, await self._call(opening, undo=streams.discard))

    async def open_websocket(self, target: str, **options: Unpack[WebSocketOptions]) -> "WebSocket":
        opening = partial(self._client.open_websocket, target, **options)
        return WebSocket(self._portal, await self._call(opening, undo=streams.discard))

    @asynccontextmanager
    async def forward(
        self, target: str, **options: Unpack[ForwardOptions]
    ) -> AsyncIterator[tuple[str, int]]:
        forwarding = self._client.forward(target, **options)
        async with self._portal.enter_from_asyncio(forwarding) as address:
            yield address

    async def expose(self, backends: str | Iterable[str]) -> None:
        """Serve until cancelled, or until another task closes the client."""
        with suppress(trio.ClosedResourceError):
            await self._call(self._client.expose, backends)

    async def request(
        self, method: str, target: str, path: str = "/", **options: Unpack[requests.RequestOptions]
    ) -> requests.Response:
        return await self._call(partial(self._client.request, method, target, path, **options))

    @asynccontextmanager
    async def stream(
        self, method: str, target: str, path: str = "/", **options: Unpack[requests.StreamOptions]
    ) -> AsyncIterator["StreamedResponse"]:
        streaming = self._client.stream(method, target, path, **options)
        async with self._portal.enter_from_asyncio(streaming) as response:
            yield StreamedResponse(self._portal, response)


class _Resource:
    _inbox: Inbox[Any]

    def __init__(self, portal: Portal, resource: trio.abc.AsyncResource) -> None:
        self._call = portal.call_from_asyncio
        self._resource = resource

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *failure: object) -> None:
        await self._close(self._resource.__aexit__, *failure)

    async def _close(self, closing: Callable[..., Awaitable[None]], *args: object) -> None:
        with suppress(trio.ClosedResourceError):  # it has gone with its client
            await self._call(closing, *args)
        self._inbox.clear()


class _Chunks:
    async def receive_some(self) -> bytes:
        raise NotImplementedError

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> bytes:
        if data := await self.receive_some():
            return data
        raise StopAsyncIteration


class TunnelStream(_Resource, _Chunks):
    """As `tunnelplane.TunnelStream`."""

    def __init__(self, portal: Portal, stream: streams.TunnelStream) -> None:
        super().__init__(portal, stream)
        self._stream = stream
        self._inbox: ByteInbox = ByteInbox(portal, stream.receive_some)

    async def send_all(self, data: bytes | bytearray | memoryview) -> None:
        await self._call(self._stream.send_all, data)

    async def send_eof(self) -> None:
        await self._call(self._stream.send_eof)

    async def receive_some(self, max_bytes: int | None = None) -> bytes:
        return await self._inbox.take_some_from_asyncio(max_bytes)

    async def aclose(self) -> None:
        await self._close(self._stream.aclose)


class DatagramFlow(_Resource):
    """As `tunnelplane.DatagramFlow`."""

    def __init__(self, portal: Portal, tunnel: streams.DatagramFlow) -> None:
        super().__init__(portal, tunnel)
        self._tunnel = tunnel
        self._inbox: Inbox[bytes] = Inbox(portal, tunnel.receive)

    async def send(self, datagram: bytes | bytearray | memoryview) -> None:
        await self._call(self._tunnel.send, datagram)

    async def receive(self) -> bytes:
        return await self._inbox.take_from_asyncio()

    async def aclose(self) -> None:
        await self._close(self._tunnel.aclose)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> bytes:
        return await self.receive()


class WebSocket(_Resource):
    """As `tunnelplane.WebSocket`."""

    def __init__(self, portal: Portal, socket: websocket.WebSocket) -> None:
        super().__init__(portal, socket)
        self.subprotocol = socket.subprotocol
        self._socket = socket
        self._inbox: Inbox[str | bytes] = Inbox(portal, socket.get_message)

    async def send_message(self, message: str | bytes | bytearray | memoryview) -> None:
        await self._call(self._socket.send_message, message)

    async def get_message(self) -> str | bytes:
        return await self._inbox.take_from_asyncio()

    async def aclose(self, code: int = NORMAL, reason: str = "") -> None:
        await self._close(self._socket.aclose, code, reason)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> str | bytes:
        with until_orderly_close():
            return await self.get_message()
        raise StopAsyncIteration


class StreamedResponse(_Chunks):
    """As `tunnelplane.StreamedResponse`."""

    def __init__(self, portal: Portal, response: requests.StreamedResponse) -> None:
        self.status = response.status
        self.headers = response.headers
        self._response = response
        self._inbox = Inbox(portal, response.receive_some)

    @property
    def trailers(self) -> requests.Headers:
        return self._response.trailers

    async def receive_some(self) -> bytes:
        return await self._inbox.take_from_asyncio()
