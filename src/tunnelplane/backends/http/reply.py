"""The terminator's end of one request on the wire."""

from typing import Final

import trio

from tunnelplane.core.context import Context
from tunnelplane.core.http_exchange import HttpExchange
from tunnelplane.core.pump import EndpointOptions, Framing
from tunnelplane.core.session import Session
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.http.errors import ProxyError
from tunnelplane.wire.http.headers import Fields, write_field_list, write_field_map
from tunnelplane.wire.http.messages import ResponseHead
from tunnelplane.wire.limits import KIB

# The limit on requests in flight bounds such bodies well enough.
_UNCHARGED_BYTES: Final = 4 * KIB
_OPTIONS: Final = {
    extended: EndpointOptions(Framing.RESPONSE_BODY, wait_for_credit=extended)
    for extended in (False, True)
}


class Reply(HttpExchange):
    """The terminator's end of one request."""

    def __init__(self, context: Context, session: Session, request: pb.ProxyHttpRequest) -> None:
        self.caller_extended = session.extended and request.stamp.caller_extended
        self.wants_websocket = (
            request.websocket
            and self.caller_extended
            and request.method == "GET"
            and not (request.body or request.body_chunked)
        )
        # Cancelled when the caller leaves or the path fails.
        self.scope = trio.CancelScope()
        caller = request.headers.get("X-Aether-Caller-Topic", "")
        options = _OPTIONS[self.caller_extended]
        super().__init__(context, session, request.request_id, caller, options)
        if request.body_chunked:
            self.open_channel()
        if (size := len(request.body)) > _UNCHARGED_BYTES:
            self.hold(size)

    def send_whole(self, head: ResponseHead, body: bytes) -> None:
        self.send_last(self._with_head(head, pb.ProxyHttpResponse(request_id=self.id, body=body)))
        self.over = True

    def send_head(self, head: ResponseHead) -> None:
        """Chunks follow, and then `finish`."""
        self.open_channel()
        response = pb.ProxyHttpResponse(request_id=self.id, body_chunked=True)
        self.send_message(self._with_head(head, response))

    def finish(self, trailers: Fields) -> None:
        if trailers and self.caller_extended:
            headers = (pb.Header(name=name, value=value) for name, value in trailers)
            message = pb.ProxyHttpTrailers(request_id=self.id, trailers=headers)
            self.send_message(pb.UpstreamMessage(proxy_http_trailers=message))
        self.send_end()
        if self.session.extended:
            # The gateway's pump routes the fin unseen.
            self.send_message(pb.UpstreamMessage(tunnel_close=closes.NORMAL.to_message(self.id)))
        self.over = True

    def send_error(self, error: ProxyError) -> None:
        """Behind the chunks that have been sent, and with no fin."""
        if not self.over:
            self.send_last(pb.UpstreamMessage(proxy_http_response=error.to_response(self.id)))
            self.over = True

    def _with_head(self, head: ResponseHead, response: pb.ProxyHttpResponse) -> pb.UpstreamMessage:
        response.status_code = head.status
        (write_field_list if self.caller_extended else write_field_map)(response, head.fields)
        return pb.UpstreamMessage(proxy_http_response=response)

    def tell_peer(self, error: ProxyError) -> None:
        self.session.send(pb.UpstreamMessage(proxy_http_response=error.to_response(self.id)))

    def on_failure(self) -> None:
        self.scope.cancel()
