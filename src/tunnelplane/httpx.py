"""httpx transports: `httpx.Client(transport=Transport(client))`."""

from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import contextmanager
from typing import Any, Final, TypeVar

import httpx

from tunnelplane import aio, sync
from tunnelplane.client import api
from tunnelplane.client.http.requests import make_head
from tunnelplane.client.http.transfer import Destination, Transfer
from tunnelplane.client.portal import Portal
from tunnelplane.core.connection import Connection
from tunnelplane.wire.http.errors import ProxyError
from tunnelplane.wire.http.messages import RequestHead, ResponseHead

__all__ = ["AsyncTransport", "Transport"]

T = TypeVar("T")

_ERRORS: Final[dict[str, type[httpx.TransportError]]] = {
    "TIMEOUT": httpx.ReadTimeout,
    "DIAL_FAILED": httpx.ConnectError,
    "SIDECAR_UNAVAILABLE": httpx.ConnectError,
    "UPSTREAM_RESET": httpx.ReadError,
}


class Transport(httpx.BaseTransport):
    """Sends every request to `target` or, without one, to the service that its host names."""

    def __init__(
        self,
        client: sync.Client,
        target: str = "",
        *,
        backend: str = "",
        grant: str = "",
        subject: str = "",
        stream: bool = True,
    ) -> None:
        if not isinstance(client, sync.Client):
            raise TypeError("give a client from tunnelplane.sync.connect, or use AsyncTransport")
        self._client = client
        self._destination = Destination(target, backend, grant, subject, stream)

    def handle_request(self, request: httpx.Request) -> httpx.Response:
        portal, stream = self._client._portal, request.stream
        assert isinstance(stream, httpx.SyncByteStream)
        with _as_httpx_errors():
            transfer, head = _prepare(self._client._client._connection, self._destination, request)
            body = b"".join(stream) if isinstance(stream, httpx.ByteStream) else stream
            return _response(transfer.send_blocking(portal, head, body), _Body(transfer, portal))


class AsyncTransport(httpx.AsyncBaseTransport):
    """As `Transport`, for a client from `tunnelplane.connect` or `tunnelplane.aio.connect`."""

    def __init__(
        self,
        client: api.Client | aio.Client,
        target: str = "",
        *,
        backend: str = "",
        grant: str = "",
        subject: str = "",
        stream: bool = True,
    ) -> None:
        self._run: Callable[..., Awaitable[Any]]
        if isinstance(client, aio.Client):
            self._connection = client._client._connection
            self._run = client._portal.call_from_asyncio
        elif isinstance(client, api.Client):
            self._connection, self._run = client._connection, _run_here
        else:
            raise TypeError("give a Trio or asyncio client, or use Transport for a blocking one")
        self._destination = Destination(target, backend, grant, subject, stream)

    async def handle_async_request(self, request: httpx.Request) -> httpx.Response:
        with _as_httpx_errors():
            transfer, head = _prepare(self._connection, self._destination, request)
            try:
                response = await self._send(transfer, head, request)
            except BaseException:
                transfer.close()
                raise
        return _response(response, _AsyncBody(transfer, self._run))

    async def _send(self, transfer: Transfer, head: RequestHead, request: httpx.Request) -> Any:
        stream = request.stream
        if isinstance(stream, httpx.ByteStream):
            return await self._run(transfer.fetch, head, b"".join(stream))
        assert isinstance(stream, httpx.AsyncByteStream)
        await self._run(transfer.start, head)
        async for data in stream:
            if not await self._run(transfer.upload, data):
                break
        return await self._run(transfer.finish)


class _Body(httpx.SyncByteStream):
    def __init__(self, transfer: Transfer, portal: Portal) -> None:
        self._transfer = transfer
        self._portal = portal

    def __iter__(self) -> Iterator[bytes]:
        with _as_httpx_errors():
            while data := self._transfer.receive_blocking(self._portal):
                yield data

    def close(self) -> None:
        self._transfer.close()


class _AsyncBody(httpx.AsyncByteStream):
    def __init__(self, transfer: Transfer, run: Callable[..., Awaitable[bytes]]) -> None:
        self._transfer = transfer
        self._run = run

    async def __aiter__(self) -> AsyncIterator[bytes]:
        if self._transfer.rest is not None:
            yield self._transfer.take_rest()
            return
        with _as_httpx_errors():
            while data := await self._run(self._transfer.receive):
                yield data

    async def aclose(self) -> None:
        self._transfer.close()


async def _run_here(function: Callable[..., Awaitable[T]], *args: object) -> T:
    return await function(*args)


def _prepare(
    connection: Connection, destination: Destination, request: httpx.Request
) -> tuple[Transfer, RequestHead]:
    timeouts = request.extensions.get("timeout", {})
    host = request.url.raw_host.decode()
    transfer = Transfer(connection, destination, host, timeouts.get("read"), timeouts.get("write"))
    return transfer, make_head(request.method, request.url.raw_path.decode(), request.headers.raw)


def _response(head: ResponseHead, body: _Body | _AsyncBody) -> httpx.Response:
    return httpx.Response(head.status, headers=head.fields, stream=body)


@contextmanager
def _as_httpx_errors() -> Iterator[None]:
    try:
        yield
    except ProxyError as error:
        raise _ERRORS.get(error.kind, httpx.ProxyError)(f"{error.kind}: {error}") from error
