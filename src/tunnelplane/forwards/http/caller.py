"""A local HTTP server that sends each request to one service."""

import json
import re
import socket
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, Final, NoReturn

import trio
from hypercorn.typing import ASGIReceiveCallable, ASGISendCallable, HTTPScope, Scope

from tunnelplane.core.connection import Connection
from tunnelplane.forwards.http import server
from tunnelplane.forwards.http.request import CallerRequest, start_request, template_for
from tunnelplane.forwards.tunnels import Target
from tunnelplane.logs import Throttle, get_logger
from tunnelplane.net.nurseries import open_background
from tunnelplane.wire.http.errors import Kind, ProxyError, failure
from tunnelplane.wire.http.headers import check_fields, content_length, end_to_end, field_value
from tunnelplane.wire.http.messages import Body, BodyStream, RequestHead, ResponseHead
from tunnelplane.wire.http.paths import check_method, parse_target
from tunnelplane.wire.limits import MAX_FRAME_BYTES

if TYPE_CHECKING:
    from tunnelplane.middleware.chain_run import ChainRun
    from tunnelplane.middleware.runtime import Middlewares

log = get_logger(__name__)

_WHOLE_URL: Final = re.compile(rb"https?://([^/]*)", re.IGNORECASE)
_STATUSES: Final = {
    "DECODE_FAILED": 400,
    "ACL_DENIED": 403,
    "PAYLOAD_TOO_LARGE": 413,
    "DIAL_FAILED": 502,
    "UPSTREAM_RESET": 502,
    "SIDECAR_UNAVAILABLE": 503,
    "TIMEOUT": 504,
}


async def forward_http(
    connection: Connection,
    listeners: Sequence[socket.socket],
    target: Target,
    middlewares: "Middlewares | None" = None,
) -> NoReturn:
    """Serve on sockets that already listen."""
    await server.serve(HttpCaller(connection, target, middlewares), listeners)


class _ClientError(ProxyError):
    """A fault of the local client's, for which HTTP has a more exact status than its kind's."""

    def __init__(self, status: int, error: ProxyError) -> None:
        super().__init__(error.cause, error.remedy)
        self.status, self.kind = status, error.kind


class _ClientBody:
    """A local client's body, read as it arrives."""

    def __init__(self, receive: ASGIReceiveCallable) -> None:
        self._receive = receive
        self._ended = False

    async def receive(self) -> bytes:
        with trio.move_on_after(server.CLIENT_PATIENCE_SECONDS):
            while not self._ended:
                event = await self._receive()
                assert event["type"] == "http.request"
                self._ended = not event["more_body"]
                if event["body"]:
                    return event["body"]
            return b""
        cause = f"the client sent none of its body for {server.CLIENT_PATIENCE_SECONDS:g} s"
        raise _ClientError(408, failure(Kind.TIMEOUT, cause, "send it without long pauses"))

    async def read(self) -> bytes:
        whole = bytearray()
        while data := await self.receive():
            whole += data
        return bytes(whole)


class HttpCaller:
    """The ASGI application that sends each local request to one service."""

    def __init__(
        self, connection: Connection, target: Target, middlewares: "Middlewares | None" = None
    ) -> None:
        self._middlewares = middlewares
        self._connection = connection
        self._template = template_for(target)
        self._template.stream_response_indefinitely = True
        self._throttle = Throttle(burst=10)

    async def __call__(
        self, scope: Scope, receive: ASGIReceiveCallable, send: ASGISendCallable
    ) -> None:
        answer = _Answer(send, scope["type"])
        try:
            if scope["type"] != "http":
                cause = "this listener does not carry WebSockets"
                raise failure(Kind.DECODE_FAILED, cause, "listen with `forward ws://HOST:PORT`")
            head, body = await _read_request(scope, receive)
            if chain_run := self._begin(head, body):
                await self._forward_through(chain_run, scope["headers"], body, answer)
            else:
                await self._forward(head, body, answer)
            return
        except* ProxyError as errors:
            error = errors.exceptions[0]
        except* Exception:
            log.exception("request crashed")
            error = ProxyError("the initiator failed", "see its log")
        assert isinstance(error, ProxyError)
        details = {"kind": error.kind, "cause": error.cause, "remedy": error.remedy}
        self._throttle(log.warning, "request failed", **details)
        # Otherwise the connection is reset, so that the response cannot look complete.
        if not answer.started:
            status = error.status if isinstance(error, _ClientError) else _STATUSES[error.kind]
            body = json.dumps(details).encode() + b"\n"
            fields = [
                (b"Content-Type", b"application/json"),
                (b"Content-Length", b"%d" % len(body)),
            ]
            await answer.send(ResponseHead(status, fields), body)

    def _begin(self, head: RequestHead, body: Body) -> "ChainRun | None":
        if self._middlewares is None or not self._middlewares.active:
            return None
        caller = str(self._connection.identity or "")
        return self._middlewares.begin_at_listener(self._template.target_topic, caller, head, body)

    async def _forward_through(
        self,
        chain_run: "ChainRun",
        received: Iterable[tuple[bytes, bytes]],
        body: Body,
        answer: "_Answer",
    ) -> None:
        kind = ""
        try:
            verdict = await chain_run.inspect(body, list(received))
            if verdict.denied:
                await answer.send(verdict.denied.head, verdict.denied.body)
            else:
                answer.chain_run = chain_run
                await self._forward(verdict.head, verdict.body, answer)
        except ProxyError as error:
            kind = error.kind
            raise
        finally:
            answer.chain_run = None
            chain_run.finish(kind)

    async def _forward(self, head: RequestHead, body: Body, answer: "_Answer") -> None:
        inline = body if isinstance(body, bytes) else None
        exchange = await start_request(self._connection, self._template, head, inline)
        try:
            if isinstance(body, bytes):
                await _pass_response(exchange, answer)
                return
            async with open_background() as nursery:
                nursery.start_soon(_upload, body, exchange)
                await _pass_response(exchange, answer)
        finally:
            exchange.close()


async def _read_request(scope: HTTPScope, receive: ASGIReceiveCallable) -> tuple[RequestHead, Body]:
    path, query = scope["raw_path"], scope["query_string"]
    received, target = list(scope["headers"]), None
    # A client that takes us for its proxy sends a whole URL, whose host wins (RFC 9112, 3.2.2).
    if whole := _WHOLE_URL.match(path):
        path = path[whole.end() :]
        received = [(b"Host", whole[1]), *(f for f in received if f[0].lower() != b"host")]
    try:
        target = parse_target((path + (query and b"?" + query)).decode("latin-1"))
        given = check_fields(received)
    except ProxyError as error:
        if error.kind == "PAYLOAD_TOO_LARGE":
            raise _ClientError(414 if target is None else 431, error) from None
        raise
    head = RequestHead(check_method(scope["method"]), target, end_to_end(given))
    if field_value(given, b"transfer-encoding") is not None:
        return head, _ClientBody(receive)
    length = content_length(given)
    if not length:
        return head, b""
    body = _ClientBody(receive)
    return head, body if length > MAX_FRAME_BYTES else await body.read()


async def _upload(body: BodyStream, exchange: CallerRequest) -> None:
    while data := await body.receive():
        if not await exchange.upload(data):
            return
    exchange.send_end()


async def _pass_response(exchange: CallerRequest, answer: "_Answer") -> None:
    head = await exchange.response()
    await answer.send(head, exchange if exchange.inline is None else exchange.inline)


class _Answer:
    """The response to a local client."""

    def __init__(self, send: Any, scope_type: str) -> None:
        self.started = False
        self.chain_run: ChainRun | None = None
        self._send = send
        # That is how ASGI refuses a WebSocket's handshake.
        self._prefix = "http" if scope_type == "http" else "websocket.http"

    async def send(self, head: ResponseHead, body: Body) -> None:
        send, body_type, chain_run = self._send, self._prefix + ".response.body", self.chain_run
        self.started = True
        if chain_run:
            chain_run.note_head(head)
        await send(
            {
                "type": self._prefix + ".response.start",
                "status": head.status,
                "headers": head.fields,
            }
        )
        if not isinstance(body, bytes):
            while data := await body.receive():
                await send({"type": body_type, "body": data, "more_body": True})
                if chain_run:
                    chain_run.note_data(data)
            body = b""
        if chain_run:
            # Noted first, since a client who has it all may leave, and that cancels this task.
            chain_run.note_data(body, last=True)
        await send({"type": body_type, "body": body})
