"""An end's stream to the gateway: the handshake, and who gets each message."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Final, Protocol

import trio
from google.protobuf.message import DecodeError

from tunnelplane.core.faults import END_FAILED, Faults
from tunnelplane.core.pump import Link
from tunnelplane.core.strays import Strays
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.features import Feature, shared_features
from tunnelplane.wire.grpc import Code, Headers, Status
from tunnelplane.wire.http.errors import Kind, failure
from tunnelplane.wire.ids import message_id
from tunnelplane.wire.limits import CALLER_MEMORY_BYTES, EXTENSION_URI, INITIAL_WINDOW

# The empty name stands for a payload that our .proto leaves out.
_OPERATIONS: Final = ("msg", "error", "kv", "progress_update", "")
# How long another gateway of a cluster may take to hear that a session takes no more opens.
_CLUSTER_SECONDS: Final = 0.2
_OVERTAKEN: Final = closes.unavailable(
    "the gateway delivered data ahead of its open", "try again, or use tunnelplane's gateway"
)


class Exchange(Protocol):
    """A tunnel or request that has claimed an id on a session."""

    def on_message(self, message: pb.DownstreamMessage) -> None:
        """A message with its id that no endpoint or route took."""

    def on_session_end(self, close: closes.Close) -> None:
        """It has lost its path, or has raised. Its claim has already been released."""


# What starts a tunnel or a request at a terminator.
Opening = pb.TunnelOpen | pb.ProxyHttpRequest


@dataclass(slots=True)
class Receivers:
    """Who gets the messages whose id nobody has claimed. With no receiver, one is dropped."""

    # New tunnels and requests: a terminator, or else a relay.
    openings: Callable[["Session", Opening], None] | None = None
    # The `proxy_chain_depth` of each of those: a relay.
    depths: Callable[[int], None] | None = None
    # Aether's other operations, and errors: a relay.
    operations: Callable[[pb.DownstreamMessage], None] | None = None


class Session:
    """An end's logged-in stream to a gateway. It hands each message to whoever has its id."""

    def __init__(
        self,
        link: Link,
        headers: Headers,
        init: pb.InitConnection,
        receivers: Receivers,
        faults: Faults,
    ) -> None:
        self.ack = pb.ConnectionAck()
        # Whether the gateway has the extension. If not, a stamp may be a caller's forgery.
        self.extended = False
        self.features = Feature.NONE
        # The last one that the gateway was sent.
        self._catalog = init.catalog
        self.caller_memory_bytes = CALLER_MEMORY_BYTES
        self.reserved_window = 0
        # Why the gateway did not take the last new token.
        self.token_refusal = ""
        # The gateway has answered the login; has asked us to leave; the stream has ended. An end
        # sets all three, so that nobody waits for ever.
        self.greeted = trio.Event()
        self.leaving = trio.Event()
        self.ended = trio.Event()
        # How it ended: the gateway's status if there was one, else what went wrong.
        self.status: Status | None = None
        self.detail = ""
        # For how long opens may still arrive once the gateway has been told to send no more.
        self.crossing_seconds = _CLUSTER_SECONDS
        self._began = trio.current_time()
        self._receivers = receivers
        self._strays = Strays()
        self._faults = faults
        self._exchanges: dict[str, Exchange] = {}
        # The ids that cannot move to another session, and those who wait until there are none.
        self._unresumable: set[str] = set()
        self._emptied = trio.lowlevel.ParkingLot()
        self._numbers = itertools.count(1)
        # The HTTP status of the answer, and the name that a front gave itself in it.
        self.http_status = self.front = ""
        self._link = link
        self.stream = link.open_stream(headers, self)
        self.send(pb.UpstreamMessage(init=init))

    @property
    def exchanges(self) -> list[Exchange]:
        return list(self._exchanges.values())

    async def wait_can_leave(self) -> None:
        """Wait until all that is left on it can move to another session, or it has ended."""
        while self._unresumable:
            await self._emptied.park()

    def send(self, message: pb.UpstreamMessage) -> None:
        """Send ahead of all data. `Endpoint.send` keeps the order instead."""
        self.stream.send(message.SerializeToString())

    def ping(self) -> None:
        """Inside the stream if it can be, since an HTTP/2 front answers the link's pings itself."""
        if Feature.HEARTBEAT in self.features:
            self.send(pb.UpstreamMessage(heartbeat=pb.Heartbeat()))
        else:
            self._link.ping()

    def silence(self) -> float:
        return (self.stream if Feature.HEARTBEAT in self.features else self._link).silence()

    def send_close(self, id: str, close: closes.Close) -> None:
        self.send(pb.UpstreamMessage(tunnel_close=close.to_message(id)))

    def send_catalog(self, catalog: pb.Catalog) -> None:
        """Unless the gateway has this one, or takes none."""
        if Feature.CATALOG in self.features and catalog != self._catalog:
            self._catalog = catalog
            self.send(pb.UpstreamMessage(catalog=catalog))

    def new_id(self) -> str:
        # A base gateway may still know the ids of this identity's last session.
        prefix = "" if self.extended else self.ack.session_id[:8] + "-"
        while (id := f"{prefix}{next(self._numbers):x}") in self._exchanges:
            pass
        return id

    def claim(self, id: str, exchange: Exchange, *, resumable: bool = False) -> None:
        """The session must not have ended."""
        self._exchanges[id] = exchange
        if not resumable:
            self._unresumable.add(id)

    def mark_resumable(self, id: str) -> None:
        self._unresumable.discard(id)
        if self._emptied and not self._unresumable:
            self._emptied.unpark_all()

    def release(self, id: str) -> None:
        self._exchanges.pop(id, None)
        if id in self._unresumable:
            self.mark_resumable(id)

    def on_headers(self, headers: Headers) -> None:
        fields = dict(headers)
        self.http_status = fields.get(b":status", b"").decode(errors="replace")[:3]
        self.front = fields.get(b"server", b"").decode(errors="replace")[:40]
        if self.http_status != "200":
            self.fail(f"the server answered HTTP {self.http_status}, not gRPC")

    def on_message(self, encoded: bytes) -> None:
        try:
            message = pb.DownstreamMessage.FromString(encoded)
        except DecodeError:
            self.fail("the gateway sent a malformed message")
            return
        kind = message.WhichOneof("payload") or ""
        id = message_id(message, kind)
        try:
            self._dispatch(id, kind, message)
        except Exception:
            self._faults.contain(self._reset_exchange, id)

    def _reset_exchange(self, id: str) -> None:
        if id:
            self.send_close(id, END_FAILED)
        if exchange := self._exchanges.get(id):
            self.release(id)
            exchange.on_session_end(END_FAILED)

    def _dispatch(self, id: str, kind: str, message: pb.DownstreamMessage) -> None:
        if exchange := self._exchanges.get(id):
            exchange.on_message(message)
        elif kind == "tunnel_data" and (request := _read_open(message.tunnel_data)):
            if self.extended or not self._strays.take(id):
                self._on_opening(request)
            else:
                self.send_close(id, _OVERTAKEN)
        elif kind == "proxy_http_request":
            if self.extended or not self._strays.take(id):
                self._on_opening(message.proxy_http_request)
            else:
                error = failure(Kind.SIDECAR_UNAVAILABLE, _OVERTAKEN.cause, _OVERTAKEN.remedy)
                self.send(pb.UpstreamMessage(proxy_http_response=error.to_response(id)))
        elif kind in ("tunnel_data", "proxy_http_body_chunk") and not self.extended:
            self._strays.add(id)
        elif kind == "connection_ack":
            self._take_ack(message.connection_ack)
        elif kind == "token_renewal_answer":
            self.token_refusal = message.token_renewal_answer.refusal
        elif kind == "heartbeat":
            if not message.heartbeat.answer:
                self.send(pb.UpstreamMessage(heartbeat=pb.Heartbeat(answer=True)))
        elif kind == "signal":
            self.detail = message.signal.reason
            self.leaving.set()
        elif kind in _OPERATIONS and self._receivers.operations:
            self._receivers.operations(message)

    def on_end(self, trailers: Headers | None, detail: str) -> None:
        if trailers is not None:
            # An answer without a body comes as trailers alone.
            if b":status" in dict(trailers):
                self.on_headers(trailers)
            self.status = Status.from_trailers(trailers)
            if self.status.code != Code.OK:
                detail = self.status.message or self.status.code.name
        self.fail(detail or self.detail or "the gateway ended the stream")

    def fail(self, detail: str) -> None:
        """End the session now, if it has not ended."""
        if self.ended.is_set():
            return
        self.detail = detail
        self.stream.reset()
        for event in (self.greeted, self.leaving, self.ended):
            event.set()
        close = closes.path_lost(
            f"the link to the gateway was lost: {detail}", "check the gateway and the network"
        )
        self._unresumable.clear()
        self._emptied.unpark_all()
        exchanges, self._exchanges = self._exchanges, {}
        for exchange in exchanges.values():
            try:
                exchange.on_session_end(close)
            except Exception:
                self._faults.contain(exchange.on_session_end, END_FAILED)

    def _on_opening(self, opening: Opening) -> None:
        if self._receivers.depths:
            self._receivers.depths(opening.proxy_chain_depth)
        if self._receivers.openings:
            self._receivers.openings(self, opening)

    def _take_ack(self, ack: pb.ConnectionAck) -> None:
        self.ack = ack
        # A login takes at least one round trip.
        self.crossing_seconds += min(trio.current_time() - self._began, 1.0)
        self.caller_memory_bytes = ack.caller_memory_bytes or CALLER_MEMORY_BYTES
        self.reserved_window = min(ack.reserved_window, INITIAL_WINDOW)
        self.extended = any(
            extension.uri == EXTENSION_URI and extension.supported
            for extension in ack.negotiated_extensions
        )
        self.features = shared_features(ack.features)
        self.greeted.set()


def _read_open(frame: pb.TunnelData) -> pb.TunnelOpen | None:
    """A gateway hands an open to its terminator as a data frame with seq 0."""
    if frame.seq != 0 or not frame.tunnel_id:
        return None
    try:
        request = pb.TunnelOpen.FromString(frame.data)
    except DecodeError:
        return None
    return request if request.tunnel_id == frame.tunnel_id else None
