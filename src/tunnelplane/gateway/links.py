"""Clients' links: accepting them, bounding those without a login, and keeping them alive."""

import socket
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Final

import trio

from tunnelplane.core.pump import LinkEnd, LinkFault, Pump, Stream, StreamHandler, TlsContext
from tunnelplane.gateway.anonymous_links import MAX_LINKS, Lobby, source_of
from tunnelplane.gateway.metrics import GatewayMetrics
from tunnelplane.logs import Throttle, get_logger
from tunnelplane.net.sockets import accept_forever, format_address
from tunnelplane.wire.grpc import Headers

log = get_logger(__name__)

LOGIN_SECONDS: Final = 30
# A little past a stream's own deadline, so that a silent stream is told why.
_ANONYMOUS_SECONDS: Final = LOGIN_SECONDS + 2
# The silence before a ping, and the wait for its answer. Each may take a tick longer.
_BASE_KEEPALIVE: Final = (30, 10)
_EXTENDED_KEEPALIVE: Final = (9, 4)
_REMEDIES: Final = {
    LinkFault.TLS: "check that the client uses TLS, trusts this gateway's CA and, under mTLS,"
    " has a certificate",
    LinkFault.CERTIFICATE: "give the client a certificate signed by tls.client_ca_file",
    LinkFault.PROTOCOL: "check that the client speaks gRPC, with TLS only if the gateway has it",
    LinkFault.LIMIT: "check that the client reads what it is sent and does not flood",
}


@dataclass(eq=False)
class Links:
    """The owner of a gateway's links.

    One timer serves them all: one each would keep a gateway with many idle clients busy.
    """

    pump: Pump
    tls: TlsContext | None
    metrics: GatewayMetrics
    on_stream: Callable[["ClientLink", Stream, Headers], StreamHandler]

    def __post_init__(self) -> None:
        # Set once it accepts no more, and its last link has ended.
        self.closed = trio.Event()
        self._accepting = trio.CancelScope()
        self.throttle = Throttle(burst=20)
        self.all: set[ClientLink] = set()
        self.lobby: Lobby[ClientLink] = Lobby()

    async def serve(self, listeners: list[socket.socket]) -> None:
        async with trio.open_nursery() as nursery:
            with self._accepting:
                await accept_forever(listeners, lambda sock: self._accept(sock, nursery))
            for listener in listeners:
                listener.close()
        self.closed.set()

    def stop_accepting(self) -> None:
        self._accepting.cancel()

    def _accept(self, sock: socket.socket, nursery: trio.Nursery) -> None:
        try:
            address = sock.getpeername()
        except OSError:  # It has gone already.
            sock.close()
            return
        source = source_of(address[0])
        if self.lobby.is_full and not self._make_room(source):
            self.metrics.links_dropped["too_many"] += 1
            sock.close()
            return
        nursery.start_soon(ClientLink(self, sock, source, format_address(address)).run)

    def _make_room(self, source: str) -> bool:
        link = self.lobby.who_gives_way(source, trio.current_time())
        self.throttle(
            log.warning,
            "dropping a link",
            source=link.source if link else source,
            cause=f"{MAX_LINKS} links have not logged in",
            remedy="find what connects to this port without a key",
        )
        if link is not None:
            link.drop("too_many")
        return link is not None

    def tick(self) -> None:
        """Once a second."""
        now = trio.current_time()
        for link in [link for link in self.lobby if link.login_deadline <= now]:
            link.drop("no_login")
        for link in self.all:
            link.keep_alive(now)


class ClientLink:
    """One client's link, and the owner of the tasks of its streams."""

    def __init__(self, links: Links, sock: socket.socket, source: str, peer: str) -> None:
        self.links = links
        self.source = source
        self.peer = peer
        self.silent_streams = 0
        self.login_deadline = 0.0
        self._sock = sock
        self._link = links.pump.server_link(sock, links.tls, self._on_stream)
        self._scope = trio.CancelScope()
        self._nursery: trio.Nursery
        self._sessions = 0
        self._keepalive: tuple[int, int] = _BASE_KEEPALIVE
        self._pinged_at: float | None = None
        links.all.add(self)
        self._become_anonymous()

    async def run(self) -> None:
        try:
            # Sessions outlast the link by the time it takes to pass on what they had sent.
            async with trio.open_nursery() as self._nursery:
                try:
                    with self._sock, self._scope:
                        self._report(await self._link.run())
                finally:
                    self.links.all.discard(self)
                    self.links.lobby.discard(self.source, self)
        except Exception:
            log.exception("a link has failed", peer=self.peer)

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
        self._sessions += 1
        self.links.lobby.discard(self.source, self)
        if extended:
            self._keepalive = _EXTENDED_KEEPALIVE

    def remove_session(self) -> None:
        self._sessions -= 1
        if not self._sessions and self in self.links.all:
            self._become_anonymous()

    def _become_anonymous(self) -> None:
        now = trio.current_time()
        self.links.lobby.add(self.source, self, now)
        self.login_deadline = now + _ANONYMOUS_SECONDS

    def drop_soon(self) -> None:
        """Unless it has a session, end it once it has had the time to read its last answer."""
        self.login_deadline = min(self.login_deadline, trio.current_time() + 1)

    def drop(self, reason: str) -> None:
        self.links.metrics.links_dropped[reason] += 1
        self.links.lobby.discard(self.source, self)
        self._scope.cancel()

    def keep_alive(self, now: float) -> None:
        interval, timeout = self._keepalive
        if self._link.silence() < interval:
            self._pinged_at = None
        elif self._pinged_at is None:
            if self._sessions:
                self._pinged_at = now
                self._link.ping()
        elif now - self._pinged_at >= timeout and not self._scope.cancel_called:
            cause = f"it did not answer a ping within {timeout} s"
            self.links.throttle(
                log.warning, "link lost", peer=self.peer, cause=cause, remedy="check its network"
            )
            self.drop("silent")

    async def answers_ping(self, seconds: float) -> bool:
        with trio.move_on_after(seconds):
            if await self._link.wait_heard():
                return True
        self.drop_soon()
        return False
