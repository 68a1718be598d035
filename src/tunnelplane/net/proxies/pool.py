"""Dialling a backend: directly, or through the healthiest fitting proxy of a pool."""

import itertools
import math
import socket
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Final

import trio

from tunnelplane.config.addresses import Address
from tunnelplane.config.backend import Backend
from tunnelplane.config.proxies import PooledProxy, ProxyPool, ProxyUrl
from tunnelplane.logs import get_logger
from tunnelplane.net.proxies.dial import ProxyDialError, dial_through, unreachable
from tunnelplane.net.sockets import DialError, dial, dial_datagram, dial_unix, start_dial
from tunnelplane.net.strategies import rank

log = get_logger(__name__)

# What one proxy may take of a dial's 10 s, while there is another way to try.
ATTEMPT_SECONDS: Final = 4.0
PROBE_SECONDS: Final = 10.0
MAX_PROBES_AT_ONCE: Final = 20
# The least time between probes. An unhealthy proxy is probed this often.
MIN_PROBE_INTERVAL_SECONDS: Final = 30.0
_CHEAP_TO_COUNT: Final = 256


class Member:
    """One proxy of a pool, with its health and load. It outlives a reload that keeps its URL."""

    def __init__(self, url: ProxyUrl) -> None:
        self.url = url
        self.healthy = True
        self.last_turn = 0
        self.probed_at = -math.inf
        self.dialling = 0
        self._sockets: list[socket.socket] = []
        self._count_after = 0.0

    def track(self, sock: socket.socket) -> None:
        self._forget_closed()
        self._sockets.append(sock)

    def live_connections(self) -> int:
        self._forget_closed()
        return self.dialling + len(self._sockets)

    def _forget_closed(self) -> None:
        """Nothing reports a socket's close, so scan for it, but a large set only every 0.1 s."""
        if len(self._sockets) < _CHEAP_TO_COUNT or trio.current_time() >= self._count_after:
            self._sockets = [sock for sock in self._sockets if sock.fileno() >= 0]
            self._count_after = trio.current_time() + 0.1

    def note(self, failure: ProxyDialError | None) -> None:
        if failure and self.healthy:
            log.warning("proxy unhealthy", proxy=self.url, cause=failure, remedy=failure.remedy)
        elif not failure and not self.healthy:
            log.info("proxy healthy", proxy=self.url)
        self.healthy = failure is None


class Dialler:
    """A terminator's way to its backends: direct, or through a pool of outbound proxies."""

    def __init__(self, nursery: trio.Nursery) -> None:
        self.members: dict[ProxyUrl, Member] = {}
        self.shared_fallback_selections = self.strict_rejections = self.direct_fallbacks = 0
        self._nursery = nursery
        self._pool = ProxyPool()
        self._turns = itertools.count(1)
        self._probing = trio.CancelScope()

    def configure(self, pool: ProxyPool) -> None:
        """Connections that are open stay as they are."""
        self._pool = pool
        urls = [proxy.url for proxy in pool.proxies] if pool.enabled else []
        self.members = {url: self.members.get(url) or Member(url) for url in urls}
        self._probing.cancel()
        if self.members:
            self._probing = trio.CancelScope()
            self._nursery.start_soon(self._keep_probing, self._probing)

    def named_members(self) -> Iterator[tuple[str, Member]]:
        """Names omit credentials, so proxies that differ only in those are numbered."""
        seen: Counter[str] = Counter()
        for member in self.members.values():
            seen[name := str(member.url)] += 1
            yield (name if seen[name] == 1 else f"{name}#{seen[name]}"), member

    def start_dial(self, backend: Backend, address: Address | None) -> socket.socket | None:
        """As `sockets.start_dial`, if the address is dialled directly. Raises OSError."""
        is_direct = backend.kind == "tcp" and not self._pool.enabled
        return start_dial(*address) if address and is_direct else None

    async def dial(self, backend: Backend, address: Address | None = None) -> socket.socket:
        """A prepared socket to `address`, or else to the backend's own. Raises OSError."""
        if backend.url.startswith("unix:"):
            return await dial_unix(backend.url.removeprefix("unix://"))
        address = address or backend.address
        pool = self._pool
        required = pool.require_proxy_for_account_requests
        if backend.kind == "udp":
            if required:  # No file allows it, but a reload may have overtaken this open.
                self.strict_rejections += 1
                raise DialError("a proxy is required, and none carries UDP", "use a TCP backend")
            return await dial_datagram(*address)
        if not pool.enabled:
            return await dial(*address)
        choices = self._choose(backend.name)
        failure = ProxyDialError(
            "a proxy is required, and every one is bound to another backend",
            "bind a proxy to this backend, or set allow_shared_proxy_fallback",
        )
        refusal = None
        for number, (member, shared) in enumerate(choices, 1):
            is_last_way = number == len(choices) and (required or not pool.auto_failover)
            try:
                sock = await self._attempt(member, address, patient=is_last_way)
            except ProxyDialError as error:
                failure, refusal = error, error if error.proxy_works else refusal
            else:
                self.shared_fallback_selections += shared
                return sock
        # A working proxy's refusal may be its owner's policy, which going direct would evade.
        if refusal:
            raise refusal
        self.strict_rejections += required
        if required or (choices and not pool.auto_failover):
            raise failure
        self.direct_fallbacks += 1
        return await dial(*address)

    def _choose(self, backend: str) -> list[tuple[Member, bool]]:
        """The proxies to try in turn, each with whether it is bound to other backends only."""
        pool = self._pool
        bound = self._ranked(proxy for proxy in pool.proxies if backend in proxy.backends)
        unbound = self._ranked(proxy for proxy in pool.proxies if not proxy.backends)
        choices = dict.fromkeys(bound + unbound, False)
        if pool.allow_shared_proxy_fallback:
            choices |= {each: True for each in self._ranked(pool.proxies) if each not in choices}
        ordered = list(choices.items())
        if not pool.auto_failover:
            return ordered[:1]
        if pool.require_proxy_for_account_requests:
            # One that has failed may be back, and the alternative is a refusal.
            return sorted(ordered, key=lambda choice: not choice[0].healthy)
        return [choice for choice in ordered if choice[0].healthy]

    def _ranked(self, proxies: Iterable[PooledProxy]) -> list[Member]:
        ranked = rank(
            self._pool.strategy,
            list(proxies),
            priority=lambda proxy: proxy.priority,
            load=lambda proxy: self.members[proxy.url].live_connections(),
            last_turn=lambda proxy: self.members[proxy.url].last_turn,
        )
        return [self.members[proxy.url] for proxy in ranked]

    async def _attempt(self, member: Member, address: Address, *, patient: bool) -> socket.socket:
        member.last_turn = next(self._turns)
        member.dialling += 1
        try:
            with trio.move_on_after(math.inf if patient else ATTEMPT_SECONDS):
                sock = await dial_through(member.url, address)
                member.note(None)
                member.track(sock)
                return sock
            raise unreachable(member.url, f"no answer within {ATTEMPT_SECONDS:g} s")
        except ProxyDialError as error:
            if not error.proxy_works:
                member.note(error)
            raise
        finally:
            member.dialling -= 1

    async def _keep_probing(self, scope: trio.CancelScope) -> None:
        limiter = trio.CapacityLimiter(MAX_PROBES_AT_ONCE)
        with scope:
            while True:
                due_before = trio.current_time() - self._pool.health_check_interval
                async with trio.open_nursery() as nursery:
                    for member in self.members.values():
                        if not member.healthy or member.probed_at <= due_before:
                            nursery.start_soon(self._probe, member, limiter)
                await trio.sleep(MIN_PROBE_INTERVAL_SECONDS)

    async def _probe(self, member: Member, limiter: trio.CapacityLimiter) -> None:
        url, target = member.url, self._pool.health_check_target
        failure: ProxyDialError | None = unreachable(url, f"no answer within {PROBE_SECONDS:g} s")
        async with limiter:
            member.probed_at = trio.current_time()
            with trio.move_on_after(PROBE_SECONDS):
                try:
                    (await dial_through(url, target)).close()
                    failure = None
                except ProxyDialError as error:
                    failure = error
                except OSError:  # Our own lack of descriptors says nothing about the proxy.
                    return
        member.note(failure)
