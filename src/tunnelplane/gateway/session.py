"""A stream that has logged in, and the tunnels that it can name."""

import math
import time
from collections.abc import Callable
from typing import Final, Protocol

import trio

from tunnelplane.core.faults import GATEWAY_FAILED
from tunnelplane.core.pump import Outlet, Stream
from tunnelplane.gateway.heartbeat import Heartbeat
from tunnelplane.gateway.links import ClientLink
from tunnelplane.gateway.memory import StreamAccount
from tunnelplane.gateway.policy import Principal
from tunnelplane.gateway.slices import for_each
from tunnelplane.gateway.views import BackendView, SessionView
from tunnelplane.logs import get_logger
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.catalog import accept_catalog
from tunnelplane.wire.closes import Close
from tunnelplane.wire.features import Feature, shared_features
from tunnelplane.wire.grpc import Code, Status
from tunnelplane.wire.limits import EXTENSION_URI, MAX_ID_BYTES

log = get_logger(__name__)

# The other tunnels of a session that has ended follow, between other work.
_ENDED_AT_ONCE: Final = 256
_UNKNOWN_TUNNEL: Final = closes.reset("tunnel pin expired or unknown")


class SessionTunnel(Protocol):
    """A tunnel, as a session sees it. `id` is the one that this session knows it by."""

    def take(self, id: str, kind: str, message: pb.UpstreamMessage, item: bytes) -> None: ...

    def on_session_end(self, id: str) -> None: ...

    def reset(self, close: Close) -> None: ...


class Session:
    """A client's stream after its login. It can name its own tunnels, and no others."""

    def __init__(
        self,
        link: ClientLink,
        stream: Stream,
        principal: Principal,
        init: pb.InitConnection,
        nursery: trio.Nursery,
        on_end: Callable[["Session"], None],
        account: StreamAccount,
        peer: str,
    ) -> None:
        self.peer = peer
        self.link = link
        self.stream = stream
        self.account = account
        self.principal = principal
        # Its tasks may outlast it, to pass on what it had sent.
        self.start_soon = nursery.start_soon
        self.id = principal.session_id
        self.topic = str(principal.topic)
        self.extended = has_extension(init)
        self.features = shared_features(init.features)
        self.heartbeat = Heartbeat(stream) if Feature.HEARTBEAT in self.features else None
        # A relay passes what it is sent on to clients that lack the extension.
        self.extended_as_terminator = self.extended and not init.relays_inbound
        self.sdk = init.client_sdk[:MAX_ID_BYTES]
        # Aether's Go SDK, and so its sidecar, may send frames out of order.
        self.misorders = self.sdk == "go" and not self.extended
        self.catalog = accept_catalog(init.catalog)
        # Made for the first message that another session sends it.
        self.message_outlet: Outlet | None = None
        # True while the messages that came before its login are being handled.
        self.replaying = True
        # When it logged in, on Trio's clock, if it replaces an earlier session.
        self.returned_at = trio.current_time() if init.resume_session_id else -math.inf
        self.draining = False
        self.ended = False
        self.left_in_order = False
        self.done = trio.Event()
        self._on_end = on_end
        self._connected_at = time.time()
        self._tunnels: dict[str, SessionTunnel] = {}
        # Tunnels that await their decision, with or without an id.
        self._deciding: set[SessionTunnel] = set()
        # Ended tunnels whose last messages have yet to leave.
        self._flushing: dict[str, SessionTunnel] = {}
        self._last_unknown_id = ""
        self.find = self._tunnels.get

    @property
    def tunnel_count(self) -> int:
        return len(self._tunnels)

    @property
    def deciding_count(self) -> int:
        return len(self._deciding)

    def view(self, gateway_id: str) -> SessionView:
        seconds = self.link.read_round_trip()
        return SessionView(
            id=self.id,
            identity=self.topic,
            gateway=gateway_id,
            key=self.principal.key_name,
            workspace=self.principal.workspace,
            peer=self.peer,
            sdk=self.sdk,
            connected_unix=self._connected_at,
            tunnels=self.tunnel_count,
            draining=self.draining,
            round_trip_ms=None if seconds is None else round(seconds * 1000, 3),
            backends=[
                BackendView(each.name, each.kind, each.protocol, each.healthy)
                for each in (self.catalog.message.backends if self.catalog else ())
            ],
        )

    def send(self, message: pb.DownstreamMessage) -> None:
        """Send ahead of all data."""
        self.stream.send(message.SerializeToString())

    def keep_alive(self, now: float) -> None:
        """Once a second, after its link's turn."""
        if self.heartbeat and self.heartbeat.is_overdue(now) and not self.link.is_dropped:
            cause = "it did not answer a ping inside its stream"
            self.link.links.report_silent(self.peer, cause)
            self.end_silent(cause)

    async def answers(self, seconds: float) -> bool:
        if self.heartbeat:
            return await self.heartbeat.is_answered(seconds)
        return await self.link.answers_ping(seconds)

    def end_silent(self, cause: str) -> None:
        self.end(Status(Code.UNAVAILABLE, cause))
        if self.heartbeat:
            # Behind a front the link lives on, and would keep all that is queued for the client.
            self.stream.reset()

    def send_signal(self, kind: pb.Signal.SignalType.ValueType, reason: str) -> None:
        self.send(pb.DownstreamMessage(signal=pb.Signal(type=kind, reason=reason)))

    def send_refusal(self, id: str, message: pb.DownstreamMessage) -> None:
        """Answer an open that became no tunnel. The data behind it then needs no answer."""
        self._last_unknown_id = id
        self.send(message)

    def answer_unknown_id(self, id: str) -> None:
        """Tell the client once that its data has no tunnel, unless a close is on its way."""
        answered = id == self._last_unknown_id or id in self._flushing
        if not answered and len(id) <= MAX_ID_BYTES:
            self.send_refusal(id, pb.DownstreamMessage(tunnel_close=_UNKNOWN_TUNNEL.to_message(id)))

    def claim(self, id: str, tunnel: SessionTunnel) -> None:
        self._tunnels[id] = tunnel

    def release(self, id: str, tunnel: SessionTunnel, *, flushing: bool = False) -> None:
        """Let the client use the id again. With `flushing`, call `forget` later."""
        if self._tunnels.get(id) is tunnel:
            del self._tunnels[id]
        if flushing:
            self._flushing[id] = tunnel

    def forget(self, id: str, tunnel: SessionTunnel) -> None:
        if self._flushing.get(id) is tunnel:
            del self._flushing[id]

    def set_deciding(self, tunnel: SessionTunnel, deciding: bool) -> None:
        (self._deciding.add if deciding else self._deciding.discard)(tunnel)

    def reset(self, close: Close, status: Status) -> None:
        """Reset every tunnel with `close`, and then end the session."""
        for tunnel in {*self._tunnels.values(), *self._deciding}:
            tunnel.reset(close)
        self.end(status)

    def end(self, status: Status) -> None:
        """End the session. What it has sent still reaches the far side of each tunnel."""
        if self.ended:
            return
        self.ended = True
        self._on_end(self)
        tunnels = list(self._tunnels.items())
        for each in tunnels[:_ENDED_AT_ONCE]:
            self._end_tunnel(each)
        if rest := tunnels[_ENDED_AT_ONCE:]:
            self.start_soon(self._end_tunnels, rest)
        self.stream.finish(status.to_trailers())
        self.done.set()
        if self.heartbeat:
            self.heartbeat.wake()
        cause = status.message or "the client left"
        log.info("session ended", identity=self.topic, session=self.id, cause=cause)

    async def _end_tunnels(self, tunnels: list[tuple[str, SessionTunnel]]) -> None:
        with trio.CancelScope(shield=True):
            async with self.account.identity.key.working:
                await for_each(tunnels, self._end_tunnel)

    def _end_tunnel(self, named: tuple[str, SessionTunnel]) -> None:
        id, tunnel = named
        try:
            if self.find(id) is tunnel:
                tunnel.on_session_end(id)
        except Exception:
            self.link.links.metrics.faults.contain(tunnel.reset, GATEWAY_FAILED)


def has_extension(init: pb.InitConnection) -> bool:
    return any(extension.uri == EXTENSION_URI for extension in init.extensions)
