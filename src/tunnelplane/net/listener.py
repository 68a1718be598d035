"""Accepting connections from anyone, within bounds on those that have not proved themselves.

Each server says what proof is: a login, or an allowed request.
"""

import ipaddress
import math
import socket
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from enum import Enum, auto
from typing import NamedTuple

import trio

from tunnelplane.net.sockets import format_address


def source_of(host: str) -> str:
    """What one party holds: an IPv4 address, or an IPv6 /64."""
    if ":" not in host:
        return host
    address = ipaddress.IPv6Address(host)
    return str(address.ipv4_mapped or ipaddress.IPv6Network((int(address), 64), strict=False))


class ListenerLimits(NamedTuple):
    """The bounds of one `GuardedListener`."""

    connections: float = math.inf
    unproven: float = math.inf
    unproven_seconds: float = math.inf
    # A connection gives way to one from a source as crowded as its own only after this long.
    fair_chance_seconds: float = 0.0


class Excess(Enum):
    """The limit for which a listener closed a connection."""

    CONNECTIONS = auto()
    UNPROVEN = auto()
    UNPROVEN_SECONDS = auto()


class Accepted:
    """One connection that a `GuardedListener` has accepted."""

    def __init__(self, listener: "GuardedListener", sock: socket.socket) -> None:
        peer = sock.getpeername()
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

    def accept(self, sock: socket.socket) -> None:
        """The callback for `accept_forever`."""
        try:
            new = Accepted(self, sock)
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
            self._nursery.start_soon(self._serve, new)

    def _make_room(self, new: Accepted) -> bool:
        crowd = max(self._unproven.values(), key=len)
        oldest, since = next(iter(crowd.items()))
        outnumbered = len(crowd) > len(self._unproven.get(new.source, ())) + 1
        if not outnumbered and trio.current_time() - since < self.limits.fair_chance_seconds:
            return False
        self._on_excess(Excess.UNPROVEN, oldest)
        self.discard_unproven(oldest)
        oldest.scope.cancel()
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
