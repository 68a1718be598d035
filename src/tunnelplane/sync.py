"""The library for blocking code. Trio runs in one thread, for as long as the client is open.

Any number of threads may use a client. A `timeout` is in seconds, and raises TimeoutError.
"""

from collections.abc import Awaitable, Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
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
from tunnelplane.client.portal import Portal, open_portal
from tunnelplane.client.websocket import until_orderly_close
from tunnelplane.wire.websocket import NORMAL

__all__ = ["Client", "DatagramFlow", "StreamedResponse", "TunnelStream", "WebSocket", "connect"]


@contextmanager
def connect(
    gateway: str | Iterable[str] = DEFAULT_GATEWAY, **options: Unpack[ConnectOptions]
) -> Iterator["Client"]:
    """As `tunnelplane.connect`. On leaving the block, after Ctrl-C too, the thread has ended."""
    with open_portal() as portal, portal.enter(api.connect(gateway, **options)) as client:
        yield Client(portal, client)


class Client:
    """As `tunnelplane.Client`."""

    def __init__(self, portal: Portal, client: api.Client) -> None:
        self._portal = portal
        self._client = client

    @property
    def identity(self) -> str:
        return self._client.identity

    def ls(self) -> list[ServiceEntry]:
        return self._portal.call(self._client.ls)

    def open_tunnel(self, target: str, **options: Unpack[TunnelOptions]) -> "TunnelStream":
        opening = partial(self._client.open_tunnel, target, **options)
        return TunnelStream(self._portal, self._portal.call(opening, undo=streams.discard))

    def open_datagram(self, target: str, **options: Unpack[TunnelOptions]) -> "DatagramFlow":
        opening = partial(self._client.open_datagram, target, **options)
        return DatagramFlow(self._portal, self._portal.call(opening, undo=streams.discard))

    def open_websocket(self, target: str, **options: Unpack[WebSocketOptions]) -> "WebSocket":
        opening = partial(self._client.open_websocket, target, **options)
        return WebSocket(self._portal, self._portal.call(opening, undo=streams.discard))

    @contextmanager
    def forward(self, target: str, **options: Unpack[ForwardOptions]) -> Iterator[tuple[str, int]]:
        with self._portal.enter(self._client.forward(target, **options)) as address:
            yield address

    def expose(self, backends: str | Iterable[str]) -> None:
        """Serve until Ctrl-C, or until another thread closes the client."""
        with suppress(trio.ClosedResourceError):
            self._portal.call(self._client.expose, backends)

    def request(
        self, method: str, target: str, path: str = "/", **options: Unpack[requests.RequestOptions]
    ) -> requests.Response:
        return self._portal.call(partial(self._client.request, method, target, path, **options))

    @contextmanager
    def stream(
        self, method: str, target: str, path: str = "/", **options: Unpack[requests.StreamOptions]
    ) -> Iterator["StreamedResponse"]:
        with self._portal.enter(self._client.stream(method, target, path, **options)) as response:
            yield StreamedResponse(self._portal, response)


class _Resource:
    _inbox: Inbox[Any]

    def __init__(self, portal: Portal, resource: trio.abc.AsyncResource) -> None:
        self._portal = portal
        self._resource = resource

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *failure: object) -> None:
        self._close(self._resource.__aexit__, *failure)

    def _close(self, closing: Callable[..., Awaitable[None]], *args: object) -> None:
        with suppress(trio.ClosedResourceError):  # it has gone with its client
            self._portal.call(closing, *args)
        self._inbox.clear()


class TunnelStream(_Resource):
    """As `tunnelplane.TunnelStream`."""

    def __init__(self, portal: Portal, stream: streams.TunnelStream) -> None:
        super().__init__(portal, stream)
        self._stream = stream
        self._inbox: ByteInbox = ByteInbox(portal, stream.receive_some)

    def send_all(
        self, data: bytes | bytearray | memoryview, *, timeout: float | None = None
    ) -> None:
        self._portal.call(self._stream.send_all, data, timeout=timeout)

    def send_eof(self) -> None:
        self._portal.call(self._stream.send_eof)

    def receive_some(self, max_bytes: int | None = None, *, timeout: float | None = None) -> bytes:
        return self._inbox.take_some(max_bytes, timeout)

    def close(self) -> None:
        self._close(self._stream.aclose)

    def __iter__(self) -> Iterator[bytes]:
        return iter(self.receive_some, b"")


class DatagramFlow(_Resource):
    """As `tunnelplane.DatagramFlow`."""

    def __init__(self, portal: Portal, tunnel: streams.DatagramFlow) -> None:
        super().__init__(portal, tunnel)
        self._tunnel = tunnel
        self._inbox: Inbox[bytes] = Inbox(portal, tunnel.receive)

    def send(self, datagram: bytes | bytearray | memoryview) -> None:
        self._portal.call(self._tunnel.send, datagram)

    def receive(self, *, timeout: float | None = None) -> bytes:
        return self._inbox.take(timeout)

    def close(self) -> None:
        self._close(self._tunnel.aclose)

    def __iter__(self) -> Iterator[bytes]:
        return iter(self.receive, b"")


class WebSocket(_Resource):
    """As `tunnelplane.WebSocket`."""

    def __init__(self, portal: Portal, socket: websocket.WebSocket) -> None:
        super().__init__(portal, socket)
        self.subprotocol = socket.subprotocol
        self._socket = socket
        self._inbox: Inbox[str | bytes] = Inbox(portal, socket.get_message)

    def send_message(
        self, message: str | bytes | bytearray | memoryview, *, timeout: float | None = None
    ) -> None:
        self._portal.call(self._socket.send_message, message, timeout=timeout)

    def get_message(self, *, timeout: float | None = None) -> str | bytes:
        return self._inbox.take(timeout)

    def close(self, code: int = NORMAL, reason: str = "") -> None:
        self._close(self._socket.aclose, code, reason)

    def __iter__(self) -> Iterator[str | bytes]:
        with until_orderly_close():
            while True:
                yield self.get_message()


class StreamedResponse:
    """As `tunnelplane.StreamedResponse`."""

    def __init__(self, portal: Portal, response: requests.StreamedResponse) -> None:
        self.status = response.status
        self.headers = response.headers
        self._response = response
        self._inbox = Inbox(portal, response.receive_some)

    @property
    def trailers(self) -> requests.Headers:
        return self._response.trailers

    def receive_some(self, *, timeout: float | None = None) -> bytes:
        return self._inbox.take(timeout)

    def __iter__(self) -> Iterator[bytes]:
        return iter(self.receive_some, b"")
