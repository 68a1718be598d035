"""Takes one request to its backend, and the response back."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Final

from tunnelplane.backends.http.connection import BackendConnection
from tunnelplane.backends.http.limits import Limits
from tunnelplane.backends.http.origin import Origin
from tunnelplane.backends.http.reply import Reply
from tunnelplane.net.nurseries import open_background
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.http.errors import ProxyError, unwritten
from tunnelplane.wire.http.headers import Fields, content_length
from tunnelplane.wire.http.messages import Body, BodyStream, RequestHead, ResponseHead, has_body
from tunnelplane.wire.http.writer import WEBSOCKET, BodyWriter
from tunnelplane.wire.limits import MAX_FRAME_BYTES, MIB

if TYPE_CHECKING:
    from tunnelplane.middleware.chain_run import ChainRun

MAX_REDIRECTS: Final = 10
# Aether's Go SDK takes a cut chunked response for a whole one, unless it streams. So a caller
# without the extension gets no head until this much of the body, or all of it, has been read.
MAX_GATHERED_BYTES: Final = 16 * MIB


class BackendRequest:
    """One request's trip to its backend and back, redirects included."""

    def __init__(
        self,
        request: pb.ProxyHttpRequest,
        reply: Reply,
        origin: Origin,
        chain_run: "ChainRun | None",
    ) -> None:
        self._chain_run = chain_run
        self._request = request
        self._reply = reply
        self._has_written = False
        self._origin = origin
        self._limits = Limits(request, origin.backend, reply.scope)
        # A request that we made ourselves would pass no stage, so the caller must make it.
        follows = request.follow_redirects and not (chain_run and chain_run.chain.on_request)
        self._redirects_left = MAX_REDIRECTS if follows else 0

    async def run(self, head: RequestHead, body: Body) -> None:
        """Raises ProxyError."""
        with self._reply.scope:
            if self._chain_run:
                if (inspected := await self._inspect(self._chain_run, head, body)) is None:
                    return
                head, body = inspected
            while following := await self._ask(head, body):
                head, body = following, body if following.method == head.method else b""
        if not self._reply.over:
            raise self._limits.timed_out()

    async def _inspect(
        self, chain_run: "ChainRun", head: RequestHead, body: Body
    ) -> tuple[RequestHead, Body] | None:
        """The request as middleware leaves it, or None once its denial has been sent."""
        reply, limits = self._reply, self._limits
        limits.check_request(_length(head, body) or 0)
        limits.pause()
        verdict = await chain_run.inspect(body)
        if not verdict.denied:
            limits.resume()
            if verdict.route:
                self._origin = self._origin.rerouted(verdict.route)
            return verdict.head, verdict.body
        text = verdict.denied.body if has_body(head.method, verdict.denied.head.status) else b""
        if self._may_inline:
            reply.send_whole(verdict.denied.head, text)
        else:
            reply.send_head(verdict.denied.head)
            await reply.send(text)
            reply.finish([])
        return None

    @property
    def _may_inline(self) -> bool:
        """The base protocol's streaming callers wait for a fin, whatever the head says."""
        return self._reply.caller_extended or not self._request.stream_response_indefinitely

    async def _ask(self, head: RequestHead, body: Body) -> RequestHead | None:
        """Returns the request to make next, if a redirect is to be followed."""
        length = _length(head, body)
        self._limits.check_request(length or 0)
        start = self._origin.encode_request(head, length, self._hop_fields())
        try:
            connection = await self._origin.pool.take()
        except ProxyError as error:
            raise (error if self._has_written else unwritten(error)) from None
        self._has_written = True
        try:
            if isinstance(body, bytes) and len(body) <= MAX_FRAME_BYTES:
                await connection.send(start + body, last=True)
                return await self._take_response(connection, head, body)
            # A backend may answer before it has read the body, or while it does.
            async with open_background() as nursery:
                nursery.start_soon(self._upload, connection, start, body, length)
                return await self._take_response(connection, head, body)
        finally:
            self._origin.pool.give_back(connection)

    def _hop_fields(self) -> Fields:
        if self._reply.wants_websocket:
            return [*WEBSOCKET]
        if self._request.accepts_trailers:
            return [(b"Connection", b"TE"), (b"TE", b"trailers")]
        return []

    async def _upload(
        self, connection: BackendConnection, start: bytes, body: Body, length: int | None
    ) -> None:
        if isinstance(body, bytes):
            await connection.send(start + body, last=True)
        elif await connection.send(start):
            await self._upload_stream(connection, body, BodyWriter(length).encode)

    async def _upload_stream(
        self, connection: BackendConnection, body: BodyStream, encode: Callable[[bytes], bytes]
    ) -> None:
        size = 0
        while data := await body.receive():
            size += len(data)
            self._limits.check_request(size)
            if not await connection.send(encode(data)):
                return
            self._limits.note_progress()
        await connection.send(encode(b""), last=True)

    async def _take_response(
        self, connection: BackendConnection, request: RequestHead, body: Body
    ) -> RequestHead | None:
        head = await connection.receive_head(request.method, self._reply.wants_websocket)
        if self._redirects_left and (following := self._redirection(request, body, head)):
            self._redirects_left -= 1
            connection.receive_nowait()
            return following
        self._limits.note_head()
        if head.status == 101:
            await self._carry_websocket(head, connection)
            return None
        self._origin.rewrite_locations(head.fields)
        streaming = self._request.stream_response_indefinitely
        if not streaming and has_body(request.method, head.status):
            self._limits.check_response(content_length(head.fields) or 0)
        await self._respond(head, connection, streaming)
        return None

    async def _carry_websocket(self, head: ResponseHead, connection: BackendConnection) -> None:
        async def upload() -> None:
            await self._upload_stream(connection, self._reply, bytes)
            connection.send_eof()

        self._reply.open_channel()
        async with open_background() as nursery:
            nursery.start_soon(upload)
            await self._respond(head, connection, streaming=True)

    def _redirection(
        self, request: RequestHead, body: Body, head: ResponseHead
    ) -> RequestHead | None:
        following = self._origin.redirection(request, head)
        if following is None or (
            following.method == request.method and not isinstance(body, bytes)
        ):
            return None
        asked = following.method, following.target
        allowed = self._origin.allows(*asked)
        return (
            following
            if allowed and self._origin.within(self._request.stamp.scopes, *asked)
            else None
        )

    async def _respond(self, head: ResponseHead, body: BackendConnection, streaming: bool) -> None:
        reply, limits, chain_run = self._reply, self._limits, self._chain_run
        if chain_run:
            chain_run.note_head(head)
        data = body.receive_nowait() if streaming else await self._gather(body)
        fits = len(data) <= min(MAX_FRAME_BYTES, limits.max_response_bytes)
        if self._may_inline and fits and body.response_ended and not body.trailers:
            reply.send_whole(head, data)
            if chain_run:
                chain_run.note_data(data, last=True)
            return
        reply.send_head(head)
        size = 0
        while data or (data := await body.receive()):
            room = limits.max_response_bytes - size
            size += len(data)
            data = data if len(data) <= room else data[: int(room)]
            # Noted first, since a caller who has the last event may leave, which cancels this.
            if chain_run:
                chain_run.note_data(data)
            limits.pause()
            await reply.send(data)
            limits.resume()
            limits.check_response(size)
            data = b""
        reply.finish(body.trailers)
        if chain_run:
            chain_run.note_data(b"", last=True)

    async def _gather(self, body: BodyStream) -> bytes:
        """The whole body, or as much as is worth waiting for."""
        most = MAX_FRAME_BYTES if self._reply.caller_extended else MAX_GATHERED_BYTES
        gathered = bytearray()
        while len(gathered) <= most and (data := await body.receive()):
            gathered += data
            if len(gathered) > MAX_FRAME_BYTES:
                self._reply.hold(len(data))
            self._limits.check_response(len(gathered))
            self._limits.note_progress()
        return bytes(gathered)


def _length(head: RequestHead, body: Body) -> int | None:
    return len(body) if isinstance(body, bytes) else content_length(head.fields)
