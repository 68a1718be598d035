"""A local HTTP server that sends each request to one service."""

import json
import re
import socket
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Final, NoReturn

from tunnelplane.core.connection import Connection
from tunnelplane.forwards.http import server
from tunnelplane.forwards.http.request import CallerRequest, start_request, template_for
from tunnelplane.forwards.http.server import ClientError, LocalClient
from tunnelplane.forwards.tunnels import Target
from tunnelplane.logs import Throttle, get_logger
from tunnelplane.net.nurseries import open_background
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.http.errors import Kind, ProxyError, failure
from tunnelplane.wire.http.headers import check_fields, content_length, end_to_end
from tunnelplane.wire.http.heads import ParsedHead
from tunnelplane.wire.http.messages import Body, BodyStream, RequestHead, ResponseHead
from tunnelplane.wire.http.paths import check_method, parse_target
from tunnelplane.wire.limits import MAX_FRAME_BYTES

if TYPE_CHECKING:
    from tunnelplane.middleware.chain_run import ChainRun
    from tunnelplane.middleware.runtime import Middlewares

log = get_logger(__name__)

_WHOLE_URL: Final = re.compile(rb"https?://([^/?]*)", re.IGNORECASE)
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


class HttpCaller:
    """The handler that sends each local request to one service."""

    def __init__(
        self, connection: Connection, target: Target, middlewares: "Middlewares | None" = None
    ) -> None:
        self._middlewares = middlewares
        self._connection = connection
        self._template = template_for(target)
        self._template.stream_response_indefinitely = self._template.may_gather = True
        self._throttle = Throttle(burst=10)

    def __call__(self, client: LocalClient, request: ParsedHead, body: Body) -> None:
        """A request that has arrived whole is sent at once, and needs no task."""
        session, inspected = (
            self._connection.session,
            self._middlewares and self._middlewares.active,
        )
        if session is None or inspected or not isinstance(body, bytes):
            self._start_task(client, partial(self._serve, client, request, body))
            return
        try:
            head = _checked_head(request)
        except ProxyError as error:
            self._start_task(client, partial(_raise, error))
            return
        exchange = CallerRequest(
            self._connection.context, session, self._template_of(request, body), head, body
        )
        exchange.on_answer, client.on_close = partial(self._on_answer, client), exchange.close

    def _on_answer(self, client: LocalClient, exchange: CallerRequest) -> None:
        """Nor does a response that has arrived whole need a task."""
        try:
            head = exchange.response_nowait()
            if exchange.inline is None:
                self._start_task(client, partial(_send_and_close, client, head, exchange))
                return
            client.answer(head, exchange.inline)
        except ProxyError as error:
            self._start_task(client, partial(_raise, error))
        exchange.close()

    def _start_task(self, client: LocalClient, work: Callable[[], Awaitable[None]]) -> None:
        client.start_soon(partial(self._report_failure, client, work))

    async def _report_failure(
        self, client: LocalClient, work: Callable[[], Awaitable[None]]
    ) -> None:
        try:
            await work()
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
        if not client.started:
            status = error.status if isinstance(error, ClientError) else _STATUSES[error.kind]
            body = json.dumps(details).encode() + b"\n"
            fields = [
                (b"Content-Type", b"application/json"),
                (b"Content-Length", b"%d" % len(body)),
            ]
            await _send(client, ResponseHead(status, fields), body)

    async def _serve(self, client: LocalClient, request: ParsedHead, body: Body) -> None:
        head, length = _checked_head(request), request.body_length()
        if not isinstance(body, bytes) and length is not None and length <= MAX_FRAME_BYTES:
            body = await _read_whole(body)
        if chain_run := self._begin(head, body):
            await self._forward_through(chain_run, client, request, body)
        else:
            await self._forward(client, self._template_of(request, body), head, body)

    def _template_of(self, request: ParsedHead, body: Body) -> pb.ProxyHttpRequest:
        """With what the request's hop-by-hop fields ask of the backend."""
        if b"upgrade" not in request.control and b"te" not in request.control:
            return self._template
        template = pb.ProxyHttpRequest()
        template.CopyFrom(self._template)
        template.accepts_trailers = request.lists(b"te", b"trailers")
        template.websocket = (
            (request.method, request.version, body) == (b"GET", b"1.1", b"")
            and request.lists(b"connection", b"upgrade")
            and request.lists(b"upgrade", b"websocket")
        )
        return template

    def _begin(self, head: RequestHead, body: Body) -> "ChainRun | None":
        if self._middlewares is None or not self._middlewares.active:
            return None
        caller = str(self._connection.identity or "")
        return self._middlewares.begin_at_listener(self._template.target_topic, caller, head, body)

    async def _forward_through(
        self, chain_run: "ChainRun", client: LocalClient, request: ParsedHead, body: Body
    ) -> None:
        kind, template = "", self._template_of(request, body)
        try:
            if template.websocket:
                cause = "middleware covers this host, and cannot inspect a WebSocket"
                raise failure(Kind.ACL_DENIED, cause, "exclude the host from its entries")
            verdict = await chain_run.inspect(body, request.fields)
            if verdict.denied:
                await _send(client, verdict.denied.head, verdict.denied.body)
            else:
                await self._forward(client, template, verdict.head, verdict.body, chain_run)
        except ProxyError as error:
            kind = error.kind
            raise
        finally:
            chain_run.finish(kind)

    async def _forward(
        self,
        client: LocalClient,
        template: pb.ProxyHttpRequest,
        head: RequestHead,
        body: Body,
        chain_run: "ChainRun | None" = None,
    ) -> None:
        inline = body if isinstance(body, bytes) else None
        exchange = await start_request(self._connection, template, head, inline)
        try:
            if isinstance(body, bytes):
                await _pass_response(client, exchange, chain_run)
                return
            async with open_background() as nursery:
                nursery.start_soon(_upload, body, exchange)
                await _pass_response(client, exchange, chain_run)
        finally:
            exchange.close()


def _checked_head(request: ParsedHead) -> RequestHead:
    """Raises ProxyError."""
    path, received, target = request.target, request.fields, None
    # A client that takes us for its proxy sends a whole URL, whose host wins (RFC 9112, 3.2.2).
    if whole := _WHOLE_URL.match(path):
        path = path[whole.end() :]
        received = [(b"Host", whole[1]), *(f for f in received if f[0].lower() != b"host")]
    try:
        target = parse_target(path.decode())
        given = check_fields(received)
    except ProxyError as error:
        if error.kind == "PAYLOAD_TOO_LARGE":
            raise ClientError(414 if target is None else 431, error) from None
        raise
    if b"content-length" in request.control:
        content_length(given)
    return RequestHead(check_method(request.method.decode()), target, end_to_end(given))


async def _raise(error: ProxyError) -> NoReturn:
    raise error


async def _read_whole(body: BodyStream) -> bytes:
    whole = bytearray()
    while data := await body.receive():
        whole += data
    return bytes(whole)


async def _upload(body: BodyStream, exchange: CallerRequest) -> None:
    while data := await body.receive():
        if not await exchange.upload(data):
            return
    exchange.send_end()


async def _pass_response(
    client: LocalClient, exchange: CallerRequest, chain_run: "ChainRun | None"
) -> None:
    head = await exchange.response()
    await _send(client, head, exchange if exchange.inline is None else exchange.inline, chain_run)


async def _send_and_close(client: LocalClient, head: ResponseHead, exchange: CallerRequest) -> None:
    try:
        await _send(client, head, exchange)
    finally:
        exchange.close()


async def _send(
    client: LocalClient,
    head: ResponseHead,
    body: bytes | CallerRequest,
    chain_run: "ChainRun | None" = None,
) -> None:
    if chain_run:
        chain_run.note_head(head)
    if isinstance(body, bytes):
        # Noted first, since a client who has it all may leave, and that cancels this task.
        if chain_run:
            chain_run.note_data(body, last=True)
        await client.send_whole(head, body)
        return
    await client.send_head(head)
    if head.status != 101:
        await _send_body(client, body, chain_run)
        return
    async with open_background() as nursery:
        nursery.start_soon(_upload, client, body)
        await _send_body(client, body, chain_run)


async def _send_body(
    client: LocalClient, body: CallerRequest, chain_run: "ChainRun | None"
) -> None:
    while data := await body.receive():
        if chain_run:
            chain_run.note_data(data)
        await client.send(data)
    if chain_run:
        chain_run.note_data(b"", last=True)
    await client.send_end(body.trailers)
