"""Clients' links: accepting them, bounding those without a login, and keeping them alive."""

import math
import socket
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import partial
from typing import Final

import trio

from tunnelplane.core.pump import Link, LinkEnd, LinkFault, Pump, Stream, StreamHandler, TlsContext
from tunnelplane.gateway.fronts import FrontError, forwarded_client, open_behind
from tunnelplane.gateway.in_force import InForce
from tunnelplane.gateway.metrics import GatewayMetrics
from tunnelplane.logs import Throttle, get_logger
from tunnelplane.net.listener import (
    Accepted,
    Excess,
    GuardedListener,
    ListenerLimits,
    address_and_source,
)
from tunnelplane.net.sockets import accept_forever
from tunnelplane.wire.grpc import Headers

log = get_logger(__name__)

LOGIN_SECONDS: Final = 30
MAX_ANONYMOUS_LINKS: Final = 1024
# Half the time that a client gives its login.
QUEUE_SECONDS: Final = 5
_LIMITS: Final = ListenerLimits(
    unproven=MAX_ANONYMOUS_LINKS,
    # A little past a stream's own deadline, so that a silent stream is told why.
    unproven_seconds=LOGIN_SECONDS + 2,
    fair_chance_seconds=2,
    starts_per_turn=8,
    queue_seconds=QUEUE_SECONDS,
)
# Far more than are served in a turn, so that no crowd waits unseen in the kernel's queue.
_ACCEPTS_PER_TURN: Final = 256
# The silence before a ping, and the wait for its answer. Each may take a tick longer.
_BASE_KEEPALIVE: Final = (30, 10)
EXTENDED_KEEPALIVE: Final = (9, 4)
_WEBSOCKET: Final = "websocket"
_IF_PROXY_HEADER: Final = "; if a front sends a PROXY header, set proxy_protocol"
_REMEDIES: Final = {
    LinkFault.TLS: "check that the client uses TLS, trusts this gateway's CA and, under mTLS,"
    f" has a certificate{_IF_PROXY_HEADER}",
    LinkFault.CERTIFICATE: "give the client a certificate signed by tls.client_ca_file",
    LinkFault.PROTOCOL: "check that the client speaks gRPC, with TLS only if the gateway has it"
    + _IF_PROXY_HEADER,
    LinkFault.LIMIT: "check that the client reads what it is sent and does not flood",
}


@dataclass(eq=False)
class Links:
    """The owner of a gateway's links.

    One timer serves them all: one each would keep a gateway with many idle clients busy.
    """

    pump: Pump
    tls: TlsContext | None
    in_force: InForce
    metrics: GatewayMetrics
    on_stream: Callable[["ClientLink", Stream, Headers], StreamHandler]

    def __post_init__(self) -> None:
        # Set once it accepts no more, and its last link has ended.
        self.closed = trio.Event()
        self._accepting = trio.CancelScope()
        self.throttle = Throttle(burst=20)
        self.all: set[ClientLink] = set()
        self.listener: GuardedListener

    async def serve(self, listeners: list[socket.socket], websockets: list[socket.socket]) -> None:
        async with trio.open_nursery() as nursery:
            self.listener = GuardedListener(nursery, self._run_link, _LIMITS, self._on_excess)
            with self._accepting:
                async with trio.open_nursery() as accepting:
                    for kind, sockets in (("", listeners), (_WEBSOCKET, websockets)):
                        accept = partial(self.listener.accept, kind=kind)
                        if sockets:
                            accepting.start_soon(accept_forever, sockets, accept, _ACCEPTS_PER_TURN)
            for listener in (*listeners, *websockets):
                listener.close()
        self.closed.set()

    def stop_accepting(self) -> None:
        self._accepting.cancel()

    async def _run_link(self, accepted: Accepted) -> None:
        try:
            await ClientLink(self, accepted).run()
        except Exception:
            log.exception("a link has failed", peer=accepted.address)

    def _on_excess(self, excess: Excess, accepted: Accepted) -> None:
        if excess is Excess.UNPROVEN_SECONDS:
            self.metrics.links_dropped["no_login"] += 1
            return
        self.metrics.links_dropped["too_many"] += 1
        self.throttle(
            log.warning,
            "dropping a link",
            source=accepted.source,
            cause=f"{MAX_ANONYMOUS_LINKS} links have not logged in",
            remedy="find what connects to this port without a key",
        )

    def report_silent(self, peer: str, cause: str) -> None:
        self.throttle(log.warning, "link lost", peer=peer, cause=cause, remedy="check its network")
        self.metrics.links_dropped["silent"] += 1

    def tick(self) -> None:
        """Once a second."""
        now = trio.current_time()
        for link in self.all:
            link.keep_alive(now)


class ClientLink:
    """One client's link, and the owner of the tasks of its streams."""

    def __init__(self, links: Links, accepted: Accepted) -> None:
        self.links = links
        self.silent_streams = 0
        self._accepted = accepted
        self._link: Link
        self._nursery: trio.Nursery
        self._keepalive: tuple[int, int] = _BASE_KEEPALIVE
        self._pinged_at: float | None = None
        self._timed_at = -math.inf
        self._round_trip: float | None = None

    @property
    def peer(self) -> str:
        return self._accepted.address

    @property
    def is_dropped(self) -> bool:
        return self._accepted.scope.cancel_called

    def client_of(self, headers: Headers) -> tuple[str, str]:
        """A stream's address and source. An HTTP/2 front may put several clients on one link."""
        accepted = self._accepted
        # Inside a WebSocket, the client wrote these headers itself.
        if accepted.kind != _WEBSOCKET and (
            client := forwarded_client(self.links.in_force.config, accepted.address, headers)
        ):
            return address_and_source(client)
        return accepted.address, accepted.source

    async def run(self) -> None:
        links, accepted, config = self.links, self._accepted, self.links.in_force.config
        front = config.websocket if accepted.kind == _WEBSOCKET else config
        # Sessions outlast the link by the time it takes to pass on what they had sent.
        async with trio.open_nursery() as self._nursery:
            try:
                with accepted.guard():
                    async with open_behind(front, accepted) as sock:
                        self._link = links.pump.server_link(sock, links.tls, self._on_stream)
                        links.all.add(self)
                        self._report(await self._link.run())
                        links.all.discard(self)
            except FrontError as error:
                cause, remedy = error.cause, error.remedy
                links.throttle(
                    log.warning, "link failed", peer=self.peer, cause=cause, remedy=remedy
                )
            except EOFError:
                pass
            finally:
                links.all.discard(self)
        # Without this cycle, it is freed at once and not in a pause of the garbage collector.
        if hasattr(self, "_link"):  # A front that was refused never got one.
            del self._link

    def _on_stream(self, stream: Stream, headers: Headers) -> StreamHandler:
        return self.links.on_stream(self, stream, headers)

    def start_soon(self, task: Callable[[], Awaitable[None]]) -> None:
        self._nursery.start_soon(task)

    def _report(self, end: LinkEnd) -> None:
        if remedy := _REMEDIES.get(end.fault):
            self.links.throttle(
                log.warning, "link failed", peer=self.peer, cause=end.detail, remedy=remedy
            )

    def add_session(self, *, extended: bool) -> None:
        self._accepted.add_proof()
        if extended:
            self._keepalive = EXTENDED_KEEPALIVE
        self._ping_if_due(trio.current_time())

    def _ping_if_due(self, now: float) -> None:
        """A link that is never silent is pinged too, to time its round trip."""
        if now - self._timed_at >= self._keepalive[0] and self._accepted.proofs:
            self._timed_at = now
            self._link.ping()

    def read_round_trip(self) -> float | None:
        """The latest, in seconds. A ping also shows the delay beyond a proxy, unlike TCP's own."""
        if (seconds := self._link.take_round_trip()) is not None:
            self._round_trip = seconds
            self.links.metrics.round_trip_seconds.observe(seconds)
        return self._round_trip

    def remove_session(self) -> None:
        self._accepted.remove_proof()

    def drop_soon(self) -> None:
        """Unless it has a session, end it once it has had the time to read its last answer."""
        if not self._accepted.proofs:
            scope = self._accepted.scope
            scope.deadline = min(scope.deadline, trio.current_time() + 1)

    def keep_alive(self, now: float) -> None:
        interval, timeout = self._keepalive
        self.read_round_trip()
        if self._link.silence() < interval:
            self._pinged_at = None
            self._ping_if_due(now)
        elif self._pinged_at is None:
            if self._accepted.proofs:
                self._pinged_at = self._timed_at = now
                self._link.ping()
        elif now - self._pinged_at >= timeout and not self.is_dropped:
            # A heartbeat may have ended its session, and reported that, a moment ago.
            if self._accepted.proofs:
                self.links.report_silent(self.peer, f"it did not answer a ping within {timeout} s")
            self._accepted.scope.cancel()

    async def answers_ping(self, seconds: float) -> bool:
        with trio.move_on_after(seconds):
            if await self._link.wait_heard():
                return True
        self.drop_soon()
        return False
