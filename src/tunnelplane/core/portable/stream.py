"""One gRPC stream: cutting what arrives into messages, and choosing what leaves next."""

import socket
from collections import deque
from collections.abc import Callable
from typing import Final, Protocol

import trio
from google.protobuf.message import DecodeError
from h2.errors import ErrorCodes

from tunnelplane.core.floods import LOGIN_WINDOW, MAX_ANONYMOUS_BYTES
from tunnelplane.core.pace import Pace
from tunnelplane.core.portable.budget import PortableBudget
from tunnelplane.core.portable.endpoint import PortableEndpoint
from tunnelplane.core.portable.http2 import Http2
from tunnelplane.core.portable.outlet import (
    PREFIX,
    Envelope,
    PortableOutlet,
    PortableRoute,
    Taker,
    append_message,
)
from tunnelplane.core.portable.scheduler import Scheduler
from tunnelplane.core.portable.turns import SendTurns
from tunnelplane.core.pump import (
    Budget,
    EndpointOptions,
    Framing,
    LinkFault,
    Outlet,
    Pipe,
    StreamHandler,
)
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.grpc import RESPONSE_HEADERS, Headers
from tunnelplane.wire.ids import ID_FIELDS
from tunnelplane.wire.limits import (
    MAX_CONTROL_QUEUE_BYTES,
    MAX_FIRST_MESSAGE_BYTES,
    MAX_MESSAGE_BYTES,
    MAX_QUEUED_BYTES,
)
from tunnelplane.wire.message_limits import check_upstream

_FRAMES: Final = ("tunnel_data", "tunnel_ack", "proxy_http_body_chunk")


class OwningLink(Protocol):
    """A link, as its streams see it."""

    scheduler: Scheduler
    http2: Http2
    pace: Pace
    is_server: bool
    key: object
    streams: dict[int, "PortableStream"]

    def stop(self, fault: LinkFault, detail: str, goaway: int | None = None) -> None: ...
    def call(self, handler: Callable[..., object], *arguments: object) -> None: ...
    def call_last(self, handler: StreamHandler, trailers: Headers | None, detail: str) -> None: ...
    def flush_soon(self, sender: "PortableStream | None" = None) -> None: ...


class PortableStream:
    """A gRPC `Stream`, with the routes, endpoints and outlets of the tunnels on it."""

    def __init__(self, link: OwningLink, id: int) -> None:
        self.link = link
        self.scheduler = link.scheduler
        self.call: Callable[..., None] = link.call
        self.id = id
        self.can_queue = True
        self.ended = False
        self._heard_at = trio.current_time()
        self.takers: dict[str, Taker] = {}
        # Outlets with an ack, in the order of their turns.
        self.acking: dict[PortableOutlet, None] = {}
        self.turns = SendTurns()
        self.pace = link.pace
        self._budget: PortableBudget | None = None
        self._charged = 0
        # The size of the half-received message with its prefix, or 0.
        self._awaited = self._messages_received = 0
        server = link.is_server
        self.outgoing: Envelope = pb.DownstreamMessage if server else pb.UpstreamMessage
        self._incoming: Envelope = pb.UpstreamMessage if server else pb.DownstreamMessage
        self._handler: StreamHandler | None = None
        self._end_detail: str | None = None
        self._received = bytearray()
        self._max_message = MAX_FIRST_MESSAGE_BYTES if server else MAX_MESSAGE_BYTES
        self._awaits_login = server
        self.login_bytes = 0
        # What the request's content-length still promises, if it has one.
        self.content_left: int | None = None
        # Whether its answer is plain HTTP, and whether it then waits for the request's end.
        self._declined = self._lingers = False
        self._peer_trailers: Headers = []
        self.peer_finished = False
        self._control: deque[bytes] = deque()
        self._control_bytes = 0
        self._leaving = bytearray()
        self._headers_sent = not server
        self._trailers: Headers | None = None
        self._finished = False

    def send_headers(self, headers: Headers) -> None:
        if not (self._headers_sent or self.ended):
            self._headers_sent = True
            self.link.http2.send_headers(self.id, headers)
            self.link.flush_soon()

    def send(self, message: bytes) -> None:
        if not self.can_queue:
            return
        self._control.append(message)
        self._control_bytes += PREFIX.size + len(message)
        self._update_charge()
        self._flush_backlog(self._control_bytes)

    def admit(self) -> None:
        if self._awaits_login and not self.ended:
            self._awaits_login = False
            self.link.http2.admit(self.id)
            self.link.flush_soon()

    def decline(self, headers: Headers, body: bytes) -> None:
        if self.can_queue:
            self.send_headers(headers)
            self._leaving += body
            self.finish()
            self._declined = self._lingers = True

    def finish(self, trailers: Headers | None = None) -> None:
        self._lingers = False
        if self._declined and self._finished:
            self.abort("the stream was finished", ErrorCodes.NO_ERROR)
        if self.can_queue:
            self.can_queue = False
            self._trailers = trailers or []
            self.flush_soon()

    def reset(self) -> None:
        self._handler = None
        self.abort(None)

    def charge_to(self, budget: Budget) -> None:
        assert isinstance(budget, PortableBudget)
        self._budget = self._budget or budget
        # A link that carries several keys may be a proxy's, and keeps a turn of its own.
        keys = {each._budget.key for each in self.link.streams.values() if each._budget}
        self.link.key = keys.pop() if len(keys) == 1 else None
        self._update_charge()

    def silence(self) -> float:
        return trio.current_time() - self._heard_at

    def arriving(self) -> tuple[int, int]:
        return self._messages_received, self.missing_bytes() if self._awaited else 0

    def open_outlet(
        self, id: str, framing: Framing, budget: Budget, split: bool = False
    ) -> PortableOutlet:
        assert isinstance(budget, PortableBudget)
        return PortableOutlet(self, id, framing, budget, split)

    def route(
        self, id: str, outlet: Outlet, *, capacity: int = MAX_QUEUED_BYTES, max_bytes: int = 0
    ) -> PortableRoute:
        assert isinstance(outlet, PortableOutlet)
        route = PortableRoute(self, id, outlet, capacity, max_bytes)
        self.claim(id, route)
        return route

    def open_endpoint(
        self, id: str, options: EndpointOptions, budget: Budget, wake: Callable[[], None]
    ) -> PortableEndpoint:
        assert isinstance(budget, PortableBudget)
        return PortableEndpoint(self, id, options, budget, wake)

    def open_pipe(self, sock: socket.socket, wake: Callable[[], None]) -> Pipe:
        raise ValueError("only a raw stream can have a pipe")

    def claim(self, id: str, taker: Taker) -> None:
        if id in self.takers:
            raise ValueError(f"{id!r} already has a route or an endpoint")
        if not self.ended:
            self.takers[id] = taker

    def flush_soon(self) -> None:
        self.link.flush_soon(self)

    def set_handler(self, handler: StreamHandler) -> None:
        if not self.ended:
            self._handler = handler
        elif self._end_detail is not None:
            self.link.call_last(handler, None, self._end_detail)

    def receive_headers(self, headers: Headers, *, last: bool) -> None:
        if last:
            self._peer_trailers = headers
        elif self._handler:
            self.call(self._handler.on_headers, headers)

    def reject(self, detail: str) -> None:
        self.link.http2.reject(self.id)
        self.end(detail)

    def begin_data(self, size: int, padded_size: int) -> None:
        """A DATA frame is about to be passed to `receive`, maybe in pieces."""
        self._heard_at = trio.current_time()
        if self.content_left is not None:
            self.content_left -= size
        if not self._awaits_login:
            return
        self.login_bytes += padded_size
        if self.login_bytes > LOGIN_WINDOW:
            self.abort("the peer overran the stream's window", ErrorCodes.FLOW_CONTROL_ERROR)
        elif self.link.http2.anonymous and (
            sum(each.login_bytes for each in self.link.streams.values()) > MAX_ANONYMOUS_BYTES
        ):
            self.abort("the link sent too much before a login", ErrorCodes.ENHANCE_YOUR_CALM)

    def missing_bytes(self) -> int:
        """What the message that is arriving still lacks, as far as that is known."""
        if len(self._received) < PREFIX.size:
            return 0
        size: int = PREFIX.unpack_from(self._received)[1]
        return max(PREFIX.size + size - len(self._received), 0)

    def receive(self, data: bytes | bytearray, padded_size: int) -> None:
        received = self._received
        received += data
        awaited = 0
        while len(received) >= PREFIX.size and self._is_listening():
            compressed, size = PREFIX.unpack_from(received)
            if compressed:
                self.abort("the peer sent a compressed message")
            elif size > self._max_message:
                self.abort(f"a message of {size} bytes is over the limit of {self._max_message}")
            elif len(received) >= (end := PREFIX.size + size):
                message = bytes(memoryview(received)[PREFIX.size : end])
                del received[:end]
                self._messages_received += 1
                self._await_message(0)
                self._max_message = MAX_MESSAGE_BYTES
                if not (self.takers and self._offer(message)) and self._handler:
                    self.call(self._handler.on_message, message)
            else:
                awaited = end
                break
        if not self._is_listening():
            received.clear()
        self._await_message(awaited)

    def receive_end(self) -> None:
        self.peer_finished = True
        if self.content_left:
            self.reject("the request's content-length is wrong")
            return
        if self._received:
            self.abort("the stream ended within a message")
            return
        if handler := self._handler:
            self._handler = None
            self.link.call_last(handler, self._peer_trailers, "the peer ended the stream")
        if self._finished:
            self.end(None)

    def receive_reset(self, code: int) -> None:
        self.end(f"the peer reset the stream (HTTP/2 error {code})")

    def transmit(self, room: int) -> int:
        """Hand the link up to `room` bytes, and return how many."""
        if self.ended or self._finished:
            return 0
        http2, leaving = self.link.http2, self._leaving
        room = max(min(room, http2.local_flow_control_window(self.id)), 0)
        self._gather(room)
        if payload := leaving[:room]:
            del leaving[:room]
            self.send_headers(RESPONSE_HEADERS)
            http2.send_payload(self.id, memoryview(payload))
        self._update_charge()
        if self._trailers is not None and not (
            leaving or self._control or self.acking or self.turns.callers
        ):
            self._send_end(self._trailers)
        return len(payload)

    def end(self, detail: str | None) -> None:
        """The stream is over on the wire. With no `detail`, the handler is not told."""
        if self.ended:
            return
        self.ended, self.can_queue, self._end_detail = True, False, detail
        self.link.streams.pop(self.id, None)
        for taker in list(self.takers.values()):
            taker.lose_stream()
        for outlet in [*self.acking, *self.turns]:
            outlet.discard()
        self._control.clear()
        self._leaving.clear()
        self._control_bytes = 0
        if self._awaited:
            self._received.clear()
        self._awaited = 0
        self._update_charge()
        handler, self._handler = self._handler, None
        if handler and detail is not None:
            self.link.call_last(handler, None, detail)

    def _flush_backlog(self, size: int) -> None:
        self.flush_soon()
        if size > MAX_CONTROL_QUEUE_BYTES:
            detail = f"the peer has left over {MAX_CONTROL_QUEUE_BYTES} bytes of messages unread"
            self.link.stop(LinkFault.LIMIT, detail, ErrorCodes.ENHANCE_YOUR_CALM)

    def _is_listening(self) -> bool:
        return self.can_queue if self.link.is_server else not self.ended

    def _offer(self, message: bytes) -> bool:
        try:
            if self.link.is_server:
                check_upstream(message)
            envelope = self._incoming.FromString(message)
        except DecodeError:
            return False
        kind = envelope.WhichOneof("payload")
        if kind is None or kind not in _FRAMES:
            return False
        frame = getattr(envelope, kind)
        taker = self.takers.get(getattr(frame, ID_FIELDS[kind]))
        return taker is not None and taker.take(frame)

    def _await_message(self, size: int) -> None:
        if size != self._awaited:
            self._awaited = size
            self._update_charge()

    def _update_charge(self) -> None:
        held = self._control_bytes + len(self._leaving) + self._awaited
        if held != self._charged and self._budget is not None:
            self._budget.charge(held - self._charged)
            self._charged = held

    def _gather(self, room: int) -> None:
        leaving = self._leaving
        while len(leaving) < room:
            if self._control:
                self._control_bytes -= PREFIX.size + len(self._control[0])
                append_message(leaving, self._control.popleft())
            elif self.acking:
                next(iter(self.acking)).give_ack(leaving)
            elif self.turns.callers:
                self.turns.give(leaving, room, self.pace.turn)
            else:
                break

    def _send_end(self, trailers: Headers) -> None:
        self._finished = True
        http2 = self.link.http2
        if not self.link.is_server:
            http2.end_stream(self.id)
        elif self._declined:
            http2.end_stream(self.id)
            if not self._lingers:
                http2.reset_if_open(self.id, ErrorCodes.NO_ERROR)
        else:
            if not self._headers_sent and b":status" not in dict(trailers):
                trailers = RESPONSE_HEADERS + trailers
            http2.send_headers(self.id, trailers, end_stream=True)
            http2.reset_if_open(self.id, ErrorCodes.NO_ERROR)
        if (self.link.is_server and not self._lingers) or self.peer_finished:
            self.end("the stream was finished")

    def abort(self, detail: str | None, code: ErrorCodes = ErrorCodes.CANCEL) -> None:
        if not self.ended:
            self.link.http2.reset_if_open(self.id, code)
            self.link.flush_soon()
        self.end(detail)
