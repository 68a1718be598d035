"""One side of an HTTP request. The gateway passes heads and bodies on, and reads neither."""

from typing import TYPE_CHECKING, Final

import trio

from tunnelplane.bypass.decision import ACK, CHUNK
from tunnelplane.core.pump import Framing
from tunnelplane.gateway.flows import Flow
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.closes import Close
from tunnelplane.wire.http.errors import Kind, failure_from_close, failure_from_message

if TYPE_CHECKING:
    from tunnelplane.gateway.sessions import Session

# A base end cannot cancel, so a request with one is given up this long after its own timeout.
_GRACE_SECONDS: Final = 30
_DEFAULT_TIMEOUT_SECONDS: Final = 30
_UNLIMITED_CREDIT: Final = 2**62


def error_response(
    request_id: str, close: Close, default: Kind.ValueType = Kind.UPSTREAM_RESET
) -> pb.DownstreamMessage:
    error = failure_from_close(close, default)
    return pb.DownstreamMessage(proxy_http_response=error.to_response(request_id))


class RequestFlow(Flow):
    DATA_TYPE = CHUNK

    __slots__ = ("_has_head", "_has_whole_body", "_patience", "chunked")

    def __init__(
        self, session: "Session", id: str, wire_id: str, caller: str, sdk: str | None
    ) -> None:
        framing = Framing.REQUEST_BODY if id == wire_id else Framing.RESPONSE_BODY
        super().__init__(session, id, wire_id, caller, framing, sdk)
        # Either head has announced chunks.
        self.chunked = False
        # Of the response, as far as Python has seen it.
        self._has_head = self._has_whole_body = False
        self._patience = 0.0

    @property
    def _both_extended(self) -> bool:
        return self.extended and self.far_extended

    def route_allowance(self) -> int | None:
        return 0 if self.chunked and self._both_extended else None

    def expect(self, request: pb.ProxyHttpRequest) -> None:
        self.chunked = request.body_chunked
        self.count(len(request.body), 0)
        if not request.stream_response_indefinitely:
            timeout = max(request.timeout_ms, 0) / 1000 or _DEFAULT_TIMEOUT_SECONDS
            self._patience = timeout + _GRACE_SECONDS

    def on_connected(self) -> None:
        if self._both_extended:
            self._patience = 0
        elif self.chunked and self.extended:
            # A base terminator grants nothing. The caller's memory budget is then the bound.
            self.outlet.send_frame(pb.TunnelAck(limit=_UNLIMITED_CREDIT))
        self._note_progress()

    def _note_progress(self) -> None:
        if self._patience:
            self.set_deadline(trio.current_time() + self._patience)

    def on_deadline(self) -> None:
        cause = f"nothing has passed for {self._patience:g} s"
        self.close_both(closes.idle(cause, "raise the request's timeout"))

    # From this side's session

    def handle(self, kind: str, message: pb.UpstreamMessage, item: bytes) -> None:
        if kind == CHUNK and message.proxy_http_body_chunk.is_request == self.is_caller:
            self._take_chunk(message, item)
        elif kind == ACK:
            if self._both_extended and self.fits(0, item):
                self.pass_frame(ACK, message, item)
        elif kind == "proxy_http_trailers":
            if self._both_extended and self.fits(0, item):
                self.pass_control(item)
        elif kind == "proxy_http_response" and not self.is_caller:
            self._take_response(message.proxy_http_response, item)
        else:
            self.refuse_unexpected(kind)

    def _take_chunk(self, message: pb.UpstreamMessage, item: bytes) -> None:
        chunk = message.proxy_http_body_chunk
        size = len(chunk.data)
        if self.fits(size, item):
            self.count(size, 0)
            self._note_progress()
            self.pass_frame(CHUNK, message, item)
            if chunk.fin and not (self.is_caller or self.extended):
                self.conclude(closes.NORMAL, discard=True)

    def _take_response(self, response: pb.ProxyHttpResponse, item: bytes) -> None:
        self.chunked |= response.body_chunked
        self.pass_control(item)
        if _is_last(response):
            self.conclude(closes.NORMAL, discard=True)

    # To this side's session

    def deliver(self, message: pb.UpstreamMessage) -> None:
        match message.WhichOneof("payload"):
            case "proxy_http_body_chunk":
                self._deliver_chunk(message.proxy_http_body_chunk)
            case "tunnel_ack":
                self.outlet.send_frame(message.tunnel_ack)
            case "proxy_http_request":
                self._deliver_request(message.proxy_http_request)
            case "proxy_http_response":
                self._deliver_response(message.proxy_http_response)
            case "proxy_http_trailers":
                message.proxy_http_trailers.request_id = self.id
                self._queue(pb.DownstreamMessage(proxy_http_trailers=message.proxy_http_trailers))
            case "tunnel_close":
                close = Close.from_message(message.tunnel_close)
                if self.is_caller and close.is_normal and not self._may_be_complete():
                    close = closes.error("the terminator ended the request before its response")
                self.finish(close)

    def _may_be_complete(self) -> bool:
        # An extended caller's fin is routed unseen, but that caller can tell for itself.
        return self._has_whole_body or (self._has_head and self.extended)

    def _deliver_request(self, request: pb.ProxyHttpRequest) -> None:
        # That SDK's terminator refuses to stream, and our callers take a whole answer as well.
        if self.far_extended and self.session.sdk == "python":
            request.stream_response_indefinitely = False
        self.chunked = request.body_chunked
        self._queue(pb.DownstreamMessage(proxy_http_request=request))
        self.try_route()

    def _deliver_chunk(self, chunk: pb.ProxyHttpBodyChunk) -> None:
        self.count(0, len(chunk.data))
        self._note_progress()
        self.outlet.send_frame(chunk)
        if chunk.fin and self.is_caller:
            self._has_whole_body = True
            if not self.far_extended:
                self.finish(closes.NORMAL)

    def _deliver_response(self, response: pb.ProxyHttpResponse) -> None:
        response.request_id = self.id
        close = closes.NORMAL
        if response.HasField("error"):
            error = failure_from_message(response.error)
            response.error.kind = Kind.Value(error.kind)
            close = error.to_close()
            if response.error.kind == Kind.DIAL_FAILED and self.call is not None:
                self.call.cool_down()
        elif self.call is not None:
            self.call.on_answer(status=response.status_code)
        self._has_head = True
        self.chunked |= response.body_chunked
        self.count(0, len(response.body))
        self._queue(pb.DownstreamMessage(proxy_http_response=response))
        if _is_last(response):
            self.conclude(close)
        else:
            self._note_progress()
            self.try_route()

    def _queue(self, message: pb.DownstreamMessage) -> None:
        self.outlet.send(message.SerializeToString())

    def tell(self, close: Close) -> None:
        if self.is_caller and not close.is_normal:
            # Before it is routed, any other fault lies in the request itself.
            kind = Kind.UPSTREAM_RESET if self.far_gateway else Kind.DECODE_FAILED
            self._queue(error_response(self.id, close, kind))
        elif self.extended:
            self._queue(pb.DownstreamMessage(tunnel_close=close.to_message(self.id)))
        elif not self.is_caller:
            # This error is the one thing that stops a base terminator's stream.
            self._queue(error_response(self.id, closes.unavailable(close.text, close.remedy)))

    def close_for_lost_session(self) -> Close:
        return closes.path_lost(f"peer session ended ({self.session.topic})")


def _is_last(response: pb.ProxyHttpResponse) -> bool:
    return not response.body_chunked or response.HasField("error")
