"""Accepting connections from anyone, within bounds on those that have not proved themselves.

Each server says what proof is: a login, or an allowed request.
"""

import ipaddress
import math
import socket
from collections import OrderedDict
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from enum import Enum, auto
from typing import NamedTuple

import trio

from tunnelplane.net.sockets import format_address
from tunnelplane.wire.forwarded import Peer


def source_of(host: str) -> str:
    """What one party holds: an IPv4 address, or an IPv6 /64."""
    if ":" not in host:
        return host
    address = ipaddress.IPv6Address(host)
    return str(address.ipv4_mapped or ipaddress.IPv6Network((int(address), 64), strict=False))


def address_and_source(client: Peer) -> tuple[str, str]:
    host = str(client.host)
    return format_address((host, client.port)), source_of(host)


class ListenerLimits(NamedTuple):
    """The bounds of one `GuardedListener`."""

    connections: float = math.inf
    unproven: float = math.inf
    unproven_seconds: float = math.inf
    # A connection gives way to one from a source as crowded as its own only after this long.
    fair_chance_seconds: float = 0.0
    # With this, only so many are served in each of Trio's turns. The rest wait in order, unread,
    # and count as unproven. So a crowd is served at the rate that the server can keep up.
    starts_per_turn: int = 0
    # One that has waited this long is closed unread, since its client is about to give up.
    queue_seconds: float = math.inf


class Excess(Enum):
    """The limit for which a listener closed a connection."""

    CONNECTIONS = auto()
    UNPROVEN = auto()
    UNPROVEN_SECONDS = auto()


class Accepted:
    """One connection that a `GuardedListener` has accepted."""

    def __init__(self, listener: "GuardedListener", sock: socket.socket, kind: str) -> None:
        peer = sock.getpeername()
        self.kind = kind
        self.socket = sock
        self.address = format_address(peer)
        self.source = source_of(peer[0]) if isinstance(peer, tuple) else ""
        self.scope = trio.CancelScope()
        self._listener = listener
        self.proofs = 0

    @contextmanager
    def guard(self) -> Iterator[None]:
        """Use the socket in this block. A limit cancels it, and the socket is closed after it."""
        try:
            with self.socket, self.scope:
                yield
        finally:
            self._listener.release(self)

    def set_client(self, client: Peer) -> None:
        """Count it under the address that a trusted proxy gave, and not under the proxy's."""
        deadline = self.scope.deadline
        was_unproven = self._listener.discard_unproven(self)
        self.address, self.source = address_and_source(client)
        if was_unproven:
            self._listener.add_unproven(self)
            self.scope.deadline = deadline

    def add_proof(self) -> None:
        """While it has a proof, it has no deadline and gives way to nobody."""
        self.proofs += 1
        self._listener.discard_unproven(self)
        self.scope.deadline = math.inf

    def remove_proof(self) -> None:
        self.proofs -= 1
        if not self.proofs:
            self._listener.add_unproven(self)


class GuardedListener:
    """The keeper of a server's limits on connections. It starts `serve` for each that it admits.

    `serve` must enter `Accepted.guard`, and may go on after that block to finish its own work.
    With too many unproven, the oldest of the most crowded source gives way to a new one.
    """

    def __init__(
        self,
        nursery: trio.Nursery,
        serve: Callable[[Accepted], Awaitable[None]],
        limits: ListenerLimits,
        on_excess: Callable[[Excess, Accepted], None] = lambda *_: None,
    ) -> None:
        self.limits = limits
        self._nursery = nursery
        self._serve = serve
        self._on_excess = on_excess
        self._open: set[Accepted] = set()
        # Each source's connections, the oldest first, and since when they have been unproven.
        self._unproven: dict[str, dict[Accepted, float]] = {}
        self._unproven_count = 0
        self._queue: OrderedDict[Accepted, None] = OrderedDict()
        self._starting = False

    def accept(self, sock: socket.socket, kind: str = "") -> None:
        """The callback for `accept_forever`. `kind` tells apart ports that share the limits."""
        try:
            new = Accepted(self, sock, kind)
        except OSError:  # It has gone already.
            sock.close()
            return
        if len(self._open) >= self.limits.connections:
            self._on_excess(Excess.CONNECTIONS, new)
            sock.close()
        elif self._unproven_count >= self.limits.unproven and not self._make_room(new):
            self._on_excess(Excess.UNPROVEN, new)
            sock.close()
        else:
            self._open.add(new)
            self.add_unproven(new)
            if not self.limits.starts_per_turn:
                self._nursery.start_soon(self._serve, new)
                return
            self._queue[new] = None
            if not self._starting:
                self._starting = True
                self._nursery.start_soon(self._start_queued)

    async def _start_queued(self) -> None:
        try:
            while self._queue:
                for _ in range(min(self.limits.starts_per_turn, len(self._queue))):
                    self._start(next(iter(self._queue)))
                await trio.lowlevel.checkpoint()
        finally:
            self._starting = False
            for accepted in list(self._queue):
                self._close_queued(accepted)

    def _start(self, accepted: Accepted) -> None:
        crowd, now = self._unproven[accepted.source], trio.current_time()
        if now - crowd[accepted] > self.limits.queue_seconds:
            self._on_excess(Excess.UNPROVEN, accepted)
            self._close_queued(accepted)
        else:
            del self._queue[accepted]
            crowd[accepted] = now  # Its fair chance begins only now.
            self._nursery.start_soon(self._serve, accepted)

    def _close_queued(self, accepted: Accepted) -> None:
        del self._queue[accepted]
        self.release(accepted)
        accepted.socket.close()

    def _make_room(self, new: Accepted) -> bool:
        crowd = max(self._unproven.values(), key=len)
        oldest, since = next(iter(crowd.items()))
        outnumbered = len(crowd) > len(self._unproven.get(new.source, ())) + 1
        waited = trio.current_time() - since
        if not outnumbered and (oldest in self._queue or waited < self.limits.fair_chance_seconds):
            return False
        self._on_excess(Excess.UNPROVEN, oldest)
        self.discard_unproven(oldest)
        oldest.scope.cancel()
        if oldest in self._queue:
            self._close_queued(oldest)
        return True

    def release(self, accepted: Accepted) -> None:
        self._open.remove(accepted)
        if self.discard_unproven(accepted) and accepted.scope.deadline <= trio.current_time():
            self._on_excess(Excess.UNPROVEN_SECONDS, accepted)

    def add_unproven(self, accepted: Accepted) -> None:
        if accepted in self._open and not accepted.scope.cancel_called:
            now = trio.current_time()
            self._unproven.setdefault(accepted.source, {})[accepted] = now
            self._unproven_count += 1
            accepted.scope.deadline = now + self.limits.unproven_seconds

    def discard_unproven(self, accepted: Accepted) -> bool:
        crowd = self._unproven.get(accepted.source, {})
        if crowd.pop(accepted, None) is None:
            return False
        self._unproven_count -= 1
        if not crowd:
            del self._unproven[accepted.source]
        return True
