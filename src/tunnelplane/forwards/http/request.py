"""The caller's end of one request on the wire."""

from collections.abc import Callable
from typing import Final

import trio

from tunnelplane.core.connection import Connection
from tunnelplane.core.context import Context
from tunnelplane.core.http_exchange import HttpExchange
from tunnelplane.core.pump import EndpointOptions, Framing
from tunnelplane.core.session import Session
from tunnelplane.forwards.refusals import Refusals
from tunnelplane.forwards.tunnels import Target
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.errors import DeniedError, TunnelplaneError
from tunnelplane.wire.http.errors import (
    Kind,
    ProxyError,
    failure,
    failure_from_close,
    failure_from_message,
)
from tunnelplane.wire.http.headers import (
    Fields,
    check_fields,
    content_length,
    end_to_end,
    field_value,
    read_fields,
    write_field_list,
    write_field_map,
)
from tunnelplane.wire.http.messages import RequestHead, ResponseHead, has_body

_OPTIONS: Final = {
    extended: EndpointOptions(Framing.REQUEST_BODY, wait_for_credit=extended)
    for extended in (False, True)
}
_OVERTAKEN: Final = failure(
    Kind.UPSTREAM_RESET,
    "the gateway delivered a response's body ahead of its head",
    "try again, or use tunnelplane's gateway",
)
_EVENT_STREAM: Final = b"text/event-stream"
_CLOSED: Final = failure(Kind.UPSTREAM_RESET, "the caller closed the request")


class CallerRequest(HttpExchange):
    """The caller's end of one request. Making it sends it, and `close` cancels what is left.

    `template` holds the target and the options. If `body` is None, the body follows through
    `send` and `send_end`. One task may send it while another takes the response.
    """

    def __init__(
        self,
        context: Context,
        session: Session,
        template: pb.ProxyHttpRequest,
        head: RequestHead,
        body: bytes | None,
    ) -> None:
        super().__init__(context, session, session.new_id(), "", _OPTIONS[session.extended])
        self.trailers: Fields = []
        # What is left of a response's body that came with its head. None if it comes in chunks.
        self.inline: bytes | None = b""
        # Called once, when `response` would no longer wait. It must not raise.
        self.on_answer: Callable[[CallerRequest], None] | None = None
        self._method = head.method
        self._may_switch = template.websocket
        self._response: pb.ProxyHttpResponse | None = None
        self._answered = trio.Event()
        self._missing: int | None = None
        message = pb.UpstreamMessage()
        request = message.proxy_http_request
        request.CopyFrom(template)
        request.request_id, request.method, request.path = self.id, head.method, str(head.target)
        (write_field_list if session.extended else write_field_map)(request, head.fields)
        if request.may_gather and _EVENT_STREAM in (field_value(head.fields, b"accept") or b""):
            request.may_gather = False
        elif request.may_gather and not session.extended:
            # Behind Aether's gateway, the terminator may be one that cannot stream.
            request.stream_response_indefinitely = False
        if body is None:
            # A body that streams is not kept, and so cannot be sent again.
            request.body_chunked, request.opens_again = True, False
            self.open_channel()
        else:
            request.body = body
        self._again = (message, Refusals()) if request.opens_again else None
        self.send_message(message)

    @property
    def awaits_answer(self) -> bool:
        return not self._answered.is_set()

    async def upload(self, data: bytes | memoryview) -> bool:
        """False once the request has ended. `response` then tells how."""
        try:
            if not self.over:
                await self.send(data)
        except ProxyError as error:
            if not self.over:
                self.release(error)
        return not self.over

    async def response(self) -> ResponseHead:
        await self._answered.wait()
        return self.response_nowait()

    def response_nowait(self) -> ResponseHead:
        """In place of `response`, from `on_answer` on."""
        response = self._response
        if response is None:
            assert self.failure is not None
            raise self.failure
        try:
            switches = self._may_switch and response.status_code == 101 and response.body_chunked
            if not (switches or 200 <= response.status_code <= 999):
                raise ProxyError(f"{response.status_code} is not a final status")
            head = ResponseHead(response.status_code, end_to_end(read_fields(response)))
            length = content_length(head.fields)
        except ProxyError as error:
            raise ProxyError(f"in the response, {error.cause}", "correct the service") from None
        if not switches and has_body(self._method, head.status):
            self._missing = length
        if self.inline is not None:
            self._count(len(self.inline))
            self._count(0)
        return head

    async def receive(self) -> bytes:
        if self.inline is not None:
            data, self.inline = self.inline, b""
            return data
        data = await super().receive()
        self._count(len(data))
        self.over = self.over or not data
        return data

    def close(self) -> None:
        self.on_answer = None
        self.release(_CLOSED)

    def on_message(self, message: pb.DownstreamMessage) -> None:
        if message.HasField("proxy_http_trailers"):
            trailers = message.proxy_http_trailers.trailers
            try:
                self.trailers = check_fields((field.name, field.value) for field in trailers)
            except ProxyError as error:
                self.release(error)
        elif message.HasField("proxy_http_response") and not (
            message.proxy_http_response.HasField("error") or self._answered.is_set()
        ):
            self._take_head(message.proxy_http_response)
        elif message.HasField("proxy_http_body_chunk") and not self._answered.is_set():
            self.release(_OVERTAKEN)
        elif self._again and message.proxy_http_response.HasField("error"):
            self._take_refusal(message.proxy_http_response.error, *self._again)
        else:
            super().on_message(message)

    def _take_refusal(
        self, wire_error: pb.ProxyError, message: pb.UpstreamMessage, refusals: Refusals
    ) -> None:
        error = failure_from_message(wire_error)
        close = error.to_close()._replace(
            nothing_written=wire_error.nothing_written, refused_by=wire_error.refused_by
        )
        if refusals.add(close):
            self.start_again()
            request = message.proxy_http_request
            request.request_id, request.tried_instances[:] = self.id, refusals.instances
            self.send_message(message)
        elif close.is_none_left:
            self.fail(failure_from_close(refusals.most_telling(close)))
        else:
            self.fail(error)

    def _take_head(self, response: pb.ProxyHttpResponse) -> None:
        self._response, self._again = response, None
        if response.body_chunked:
            self.inline = None
            self.open_channel()
            self._note_answer()
        else:
            self.inline = response.body
            # An unfinished upload stops, since nobody will give it credit.
            self.fail(_CLOSED)

    def _count(self, size: int) -> None:
        """Hold the body to its Content-Length. A size of 0 is its end."""
        if self._missing is not None:
            self._missing -= size
            if self._missing < 0 or (self._missing and not size):
                raise ProxyError(
                    "the response's body does not match its Content-Length", "correct the service"
                )

    def tell_peer(self, error: ProxyError) -> None:
        # The base protocol cannot cancel.
        if self.session.extended:
            self.session.send_close(self.id, closes.reset(error.cause, error.remedy))

    def on_failure(self) -> None:
        self._note_answer()

    def _note_answer(self) -> None:
        self._answered.set()
        on_answer, self.on_answer = self.on_answer, None
        if on_answer:
            on_answer(self)


def template_for(target: Target) -> pb.ProxyHttpRequest:
    # `expose` names a backend by its hint.
    backend = target.backend or target.remote_hint
    return pb.ProxyHttpRequest(
        target_topic=target.topic,
        backend_name=backend,
        authorization=target.authorization,
        sticky_key=target.sticky,
        opens_again=target.retry_dial and target.has_instances,
    )


async def start_request(
    connection: Connection, template: pb.ProxyHttpRequest, head: RequestHead, body: bytes | None
) -> CallerRequest:
    """Raises ProxyError. The caller must close what it returns."""
    try:
        session = connection.session or await connection.get_session()
    except TunnelplaneError as error:
        kind = Kind.ACL_DENIED if isinstance(error, DeniedError) else Kind.SIDECAR_UNAVAILABLE
        raise failure(kind, error.cause, error.remedy) from None
    return CallerRequest(connection.context, session, template, head, body)
