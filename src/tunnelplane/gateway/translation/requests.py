"""The messages of an HTTP request. The gateway passes heads and bodies on, and reads neither."""

from typing import Final

import trio

from tunnelplane.bypass.decision import ACK, CHUNK
from tunnelplane.bypass.leg import Leg
from tunnelplane.core.pump import Framing
from tunnelplane.gateway.translation.translator import (
    FRAME_TOO_LARGE,
    By,
    EndInfo,
    LegClose,
    Traffic,
    fits,
    unexpected,
)
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.closes import Close, CloseKind
from tunnelplane.wire.http.errors import Kind, failure_from_close, failure_from_message
from tunnelplane.wire.limits import MAX_MESSAGE_BYTES, MIB

# What gRPC clients take by default, as Aether's SDKs do.
MAX_BASE_MESSAGE_BYTES: Final = 4 * MIB
# A base end cannot cancel, so a request with one is given up this long after its own timeout.
_GRACE_SECONDS: Final = 30
_DEFAULT_TIMEOUT_SECONDS: Final = 30
_UNLIMITED_CREDIT: Final = 2**62
_COMPLETE: Final = LegClose(closes.NORMAL, By.RESPONSE)


def error_response(id: str, close: Close, default: Kind.ValueType) -> pb.DownstreamMessage:
    error = failure_from_close(close, default)
    return pb.DownstreamMessage(proxy_http_response=error.to_response(id))


class RequestTranslator:
    """The translator of an HTTP request: where it ends, and a time limit for base peers."""

    __slots__ = (
        "_both_extended",
        "_has_head",
        "_has_whole_body",
        "_patience",
        "caller",
        "chunked",
        "data_type",
        "deadline",
        "terminator",
        "traffic",
    )

    def __init__(self, caller: EndInfo) -> None:
        self.data_type = CHUNK
        self.caller = self.terminator = caller
        self.traffic = Traffic()
        self.deadline: float | None = None
        # Either head has announced chunks.
        self.chunked = False
        self._both_extended = False
        # What the caller has been given of the response, as far as Python has seen it.
        self._has_head = self._has_whole_body = False
        self._patience = 0.0

    def framing(self, *, to_caller: bool) -> Framing:
        return Framing.RESPONSE_BODY if to_caller else Framing.REQUEST_BODY

    def set_terminator(self, terminator: EndInfo) -> None:
        self.terminator = terminator
        self._both_extended = self.caller.extended and terminator.extended

    def start(self, leg: Leg, opening: pb.UpstreamMessage) -> None:
        request = opening.proxy_http_request
        self.chunked = request.body_chunked
        self.traffic.add(len(request.body), from_caller=True)
        if self._both_extended:
            return
        if self.chunked and self.caller.extended:
            # A base terminator grants nothing. The caller's memory budget is then the bound.
            leg.outlet.send_frame(pb.TunnelAck(limit=_UNLIMITED_CREDIT))
        if not request.stream_response_indefinitely:
            timeout = max(request.timeout_ms, 0) / 1000 or _DEFAULT_TIMEOUT_SECONDS
            self._patience = timeout + _GRACE_SECONDS
            self._note_progress()

    def route_allowance(self) -> int | None:
        return 0 if self.chunked and self._both_extended else None

    def on_routed_fin(self, leg: Leg) -> None:
        """Only extended ends get routes, and they close their requests themselves."""

    def _note_progress(self) -> None:
        if self._patience:
            self.deadline = trio.current_time() + self._patience

    def on_deadline(self, leg: Leg) -> LegClose:
        cause = f"nothing has passed for {self._patience:g} s"
        return LegClose(closes.idle(cause, "raise the request's timeout"))

    # From a leg's session

    def take(
        self, leg: Leg, kind: str, message: pb.UpstreamMessage, item: bytes
    ) -> LegClose | None:
        if kind == CHUNK and message.proxy_http_body_chunk.is_request == leg.is_caller:
            return self._take_chunk(leg, message, item)
        if kind == "proxy_http_response" and not leg.is_caller:
            self.chunked |= message.proxy_http_response.body_chunked
            is_last = _is_last(message.proxy_http_response)
            leg.pass_control(message, len(item))
            return _COMPLETE if is_last else None
        if kind not in (ACK, "proxy_http_trailers"):
            return unexpected(kind)
        if not self._both_extended:
            return None
        if not fits(0, item):
            return FRAME_TOO_LARGE
        if kind == ACK:
            leg.pass_frame(ACK, message, item)
        else:
            leg.pass_control(message, len(item))
        return None

    def _take_chunk(self, leg: Leg, message: pb.UpstreamMessage, item: bytes) -> LegClose | None:
        chunk = message.proxy_http_body_chunk
        if not fits(size := len(chunk.data), item):
            return FRAME_TOO_LARGE
        if leg.is_caller:
            self.traffic.add(size, from_caller=True)
            self._note_progress()
        leg.pass_frame(CHUNK, message, item)
        return _COMPLETE if chunk.fin and not (leg.is_caller or self.terminator.extended) else None

    # To a leg's session

    def deliver(self, leg: Leg, kind: str, message: pb.UpstreamMessage) -> LegClose | None:
        match kind:
            case "proxy_http_request":
                request = message.proxy_http_request
                # That SDK's terminator refuses to stream, and our callers take a whole answer too.
                if self.caller.extended and self.terminator.sdk == "python":
                    request.stream_response_indefinitely = False
                # Aether's sidecar streams in pieces so small that they overflow its own queue.
                if request.may_gather and self.terminator.sdk == "go":
                    request.stream_response_indefinitely = False
                head = pb.DownstreamMessage(proxy_http_request=request)
                return _queue_if_it_fits(leg, head, self.terminator)
            case "proxy_http_response":
                return self._deliver_response(leg, message.proxy_http_response)
            case "proxy_http_body_chunk":
                return self._deliver_chunk(leg, message.proxy_http_body_chunk)
            case "tunnel_ack":
                leg.outlet.send_frame(message.tunnel_ack)
            case "proxy_http_trailers":
                message.proxy_http_trailers.request_id = leg.id
                _queue(leg, pb.DownstreamMessage(proxy_http_trailers=message.proxy_http_trailers))
            case "tunnel_close":
                close = Close.from_message(message.tunnel_close)
                if leg.is_caller and close.is_normal and not self._may_be_complete():
                    close = closes.error("the terminator ended the request before its response")
                return LegClose(close, By.FAR_SIDE)
        return None

    def _may_be_complete(self) -> bool:
        # An extended caller's fin is routed unseen, but that caller can tell for itself.
        return self._has_whole_body or (self._has_head and self.caller.extended)

    def _deliver_chunk(self, leg: Leg, chunk: pb.ProxyHttpBodyChunk) -> LegClose | None:
        leg.outlet.send_frame(chunk)
        if not leg.is_caller:
            return None
        self.traffic.add(len(chunk.data), from_caller=False)
        self._note_progress()
        self._has_whole_body |= chunk.fin
        ends = chunk.fin and not self.terminator.extended
        return LegClose(closes.NORMAL, By.FAR_SIDE) if ends else None

    def _deliver_response(self, leg: Leg, response: pb.ProxyHttpResponse) -> LegClose | None:
        response.request_id = leg.id
        ending = _COMPLETE if _is_last(response) else None
        if response.HasField("error"):
            error = failure_from_message(response.error)
            response.error.kind = Kind.Value(error.kind)
            ending = LegClose(error.to_close(), By.RESPONSE)
        if not self.caller.extended:
            # Its SDK may know a field that we do not, and fail on what that holds.
            response.DiscardUnknownFields()
        head = pb.DownstreamMessage(proxy_http_response=response)
        if too_large := _queue_if_it_fits(leg, head, self.caller):
            return too_large
        self._has_head = True
        self.chunked |= response.body_chunked
        self.traffic.add(len(response.body), from_caller=False)
        self._note_progress()
        return ending

    def tell(self, leg: Leg, close: Close) -> None:
        if leg.is_caller and not close.is_normal:
            # Before it is routed, any other fault lies in the request itself.
            kind = Kind.UPSTREAM_RESET if leg.far_gateway else Kind.DECODE_FAILED
            _queue(leg, error_response(leg.id, close, kind))
        elif (self.caller if leg.is_caller else self.terminator).extended:
            _queue(leg, pb.DownstreamMessage(tunnel_close=close.to_message(leg.id)))
        elif not leg.is_caller:
            # This error is the one thing that stops a base terminator's stream.
            unavailable = closes.unavailable(close.text, close.remedy)
            _queue(leg, error_response(leg.id, unavailable, Kind.SIDECAR_UNAVAILABLE))

    def close_for_lost_session(self, leg: Leg, left_in_order: bool) -> Close:
        end = self.caller if leg.is_caller else self.terminator
        return closes.path_lost(f"peer session ended ({end.topic})")


def _queue(leg: Leg, message: pb.DownstreamMessage) -> None:
    leg.outlet.send(message.SerializeToString())


def _queue_if_it_fits(leg: Leg, message: pb.DownstreamMessage, end: EndInfo) -> LegClose | None:
    """A message past its receiver's limit would end that session, with all its tunnels."""
    encoded = message.SerializeToString()
    limit = MAX_MESSAGE_BYTES if end.extended else MAX_BASE_MESSAGE_BYTES
    if len(encoded) > limit:
        cause = f"{end.topic} takes no message of more than {limit} bytes"
        return LegClose(Close(CloseKind.REQUEST_TOO_LARGE, cause, "send the body in chunks"))
    leg.outlet.send(encoded)
    return None


def _is_last(response: pb.ProxyHttpResponse) -> bool:
    return not response.body_chunked or response.HasField("error")
