"""Requests from Python."""

import math
from collections.abc import AsyncIterable, AsyncIterator, Iterable, Mapping
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from typing import Final, Self, TypedDict, Unpack

import trio

from tunnelplane.client.options import check_names
from tunnelplane.core.connection import Connection
from tunnelplane.forwards.http.request import CallerRequest, start_request, template_for
from tunnelplane.forwards.tunnels import Target
from tunnelplane.net.nurseries import open_background
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.http.errors import Kind, failure
from tunnelplane.wire.http.headers import Headers as Headers
from tunnelplane.wire.http.headers import check_fields, end_to_end
from tunnelplane.wire.http.messages import RequestHead, ResponseHead
from tunnelplane.wire.http.paths import check_method, parse_target
from tunnelplane.wire.limits import MAX_FRAME_BYTES

DEFAULT_TIMEOUT_SECONDS: Final = 30.0
# The terminator keeps the time, and can name the cause. This end steps in if it stays silent.
_GRACE_SECONDS: Final = 1.0
_MAX_WIRE_INTEGER: Final = 2**63 - 1


class RequestOptions(TypedDict, total=False):
    headers: Mapping[str, str] | Iterable[tuple[str, str]]
    body: bytes | AsyncIterable[bytes]
    backend: str
    grant: str
    subject: str
    sticky: str
    timeout: float | None
    max_bytes: int | None
    follow_redirects: bool
    retry_dial: bool


class StreamOptions(RequestOptions, total=False):
    idle_timeout: float | None


@dataclass(frozen=True, slots=True)
class Response:
    """A response that has been read whole."""

    status: int
    headers: Headers
    body: bytes = field(repr=False)
    trailers: Headers


class StreamedResponse:
    """A response whose body is read as it arrives."""

    def __init__(self, head: ResponseHead, exchange: CallerRequest) -> None:
        self.status = head.status
        self.headers = Headers(head.fields)
        self._exchange = exchange

    @property
    def trailers(self) -> Headers:
        """Empty until the body has ended."""
        return Headers(self._exchange.trailers)

    async def receive_some(self) -> bytes:
        """Some bytes, or b"" at the end. Raises ProxyError if the body is cut short."""
        await trio.lowlevel.checkpoint_if_cancelled()
        return await self._exchange.receive()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> bytes:
        if data := await self.receive_some():
            return data
        raise StopAsyncIteration


async def request(
    connection: Connection,
    method: str,
    target: str,
    path: str = "/",
    **options: Unpack[RequestOptions],
) -> Response:
    """Raises ProxyError, or ValueError for a bad target or option."""
    check_names(options, RequestOptions.__optional_keys__)
    template = _template(target, options)
    with trio.move_on_after(_patience(template)):
        async with _exchange(connection, template, method, path, options) as response:
            body = b"".join([data async for data in response])
            return Response(response.status, response.headers, body, response.trailers)
    raise _no_answer(template)


@asynccontextmanager
async def open_response(
    connection: Connection,
    method: str,
    target: str,
    path: str = "/",
    **options: Unpack[StreamOptions],
) -> AsyncIterator[StreamedResponse]:
    """`timeout` covers only the wait for the head. Leaving the block cancels the request."""
    check_names(options, StreamOptions.__optional_keys__)
    template = _template(target, options)
    template.stream_response_indefinitely = True
    template.stream_idle_timeout_ms = wire_limit("idle_timeout", options.get("idle_timeout"), 1000)
    async with _exchange(connection, template, method, path, options) as response:
        yield response


def make_head(method: str, path: str, fields: Iterable[tuple[bytes, bytes]]) -> RequestHead:
    return RequestHead(check_method(method), parse_target(path), end_to_end(check_fields(fields)))


@asynccontextmanager
async def _exchange(
    connection: Connection,
    template: pb.ProxyHttpRequest,
    method: str,
    path: str,
    options: RequestOptions,
) -> AsyncIterator[StreamedResponse]:
    headers, body = options.get("headers") or (), options.get("body") or b""
    pairs = headers.items() if isinstance(headers, Mapping) else headers
    head = make_head(method, path, ((name.encode(), value.encode()) for name, value in pairs))
    if isinstance(body, bytes | bytearray | memoryview):
        body = bytes(body)
        if len(body) > MAX_FRAME_BYTES:
            fields = [field for field in head.fields if field[0].lower() != b"content-length"]
            head.fields[:] = [*fields, (b"Content-Length", b"%d" % len(body))]
    elif not isinstance(body, AsyncIterable):
        raise TypeError(f"the body is a {type(body).__name__}: give bytes, or an async iterable")
    inline = body if isinstance(body, bytes) and len(body) <= MAX_FRAME_BYTES else None
    await trio.lowlevel.checkpoint_if_cancelled()
    exchange = await start_request(connection, template, head, inline)
    try:
        async with open_background() as nursery:
            with trio.CancelScope() as waiting:
                if inline is None:
                    nursery.start_soon(_upload, body, exchange, waiting, _patience(template))
                else:
                    waiting.relative_deadline = _patience(template)
                response = await exchange.response()
            if waiting.cancelled_caught:
                raise _no_answer(template)
            yield StreamedResponse(response, exchange)
    finally:
        exchange.close()


async def _upload(
    body: bytes | AsyncIterable[bytes],
    exchange: CallerRequest,
    waiting: trio.CancelScope,
    patience: float,
) -> None:
    if isinstance(body, bytes):
        await exchange.upload(body)
    else:
        async for data in body:
            if not await exchange.upload(data):
                break
    exchange.send_end()
    waiting.deadline = trio.current_time() + patience


def _template(topic: str, options: RequestOptions) -> pb.ProxyHttpRequest:
    backend, grant = options.get("backend", ""), options.get("grant", "")
    subject, sticky = options.get("subject", ""), options.get("sticky", "")
    retry_dial = options.get("retry_dial", False)
    target = Target(topic, "", backend, grant, subject, sticky, retry_dial=retry_dial)
    template = template_for(target)
    timeout = options.get("timeout", DEFAULT_TIMEOUT_SECONDS)
    template.timeout_ms = wire_limit("timeout", timeout, 1000)
    template.max_response_body_bytes = wire_limit("max_bytes", options.get("max_bytes"))
    template.follow_redirects = options.get("follow_redirects", False)
    return template


def wire_limit(name: str, value: float | None, scale: int = 1) -> int:
    """On the wire, 0 is no limit."""
    if value is None:
        return 0
    if not value > 0:
        raise ValueError(f"{name} is {value!r}: give a positive number, or None")
    return math.ceil(min(value * scale, _MAX_WIRE_INTEGER))


def _patience(template: pb.ProxyHttpRequest) -> float:
    return template.timeout_ms / 1000 + _GRACE_SECONDS if template.timeout_ms else math.inf


def _no_answer(template: pb.ProxyHttpRequest) -> Exception:
    cause = f"the request did not finish within {template.timeout_ms / 1000:g} s"
    return failure(Kind.TIMEOUT, cause, "raise the request's timeout")
