"""Running a link with pings, which hold NAT entries open and expose a dead peer."""

from collections.abc import Callable
from typing import Protocol

import trio

from tunnelplane.core.pump import Link, LinkEnd, LinkFault


class Pinged(Protocol):
    """A link, or a session with a heartbeat."""

    def ping(self) -> None: ...

    def silence(self) -> float: ...


async def run_with_keepalive(
    link: Link,
    *,
    interval: float,
    timeout: float,
    least_silence: Callable[[], float] = float,
    peer: Pinged | None = None,
) -> LinkEnd:
    """Ping after `interval` seconds of silence, and give up `timeout` seconds later.

    `least_silence` puts a ping off, for a peer who turns out to object to frequent ones.
    `peer` is pinged in place of the link.
    """
    end = LinkEnd(LinkFault.NETWORK, f"the peer did not answer a ping within {timeout:g} s")
    async with trio.open_nursery() as nursery:
        scope = nursery.cancel_scope
        nursery.start_soon(_cancel_when_dead, peer or link, interval, timeout, least_silence, scope)
        end = await link.run()
        nursery.cancel_scope.cancel()
    return end


async def _cancel_when_dead(
    link: Pinged,
    interval: float,
    timeout: float,
    least_silence: Callable[[], float],
    scope: trio.CancelScope,
) -> None:
    while True:
        if (remaining := interval - link.silence()) > 0.001:
            await trio.sleep(remaining)
            continue
        if (remaining := least_silence() - link.silence()) > 0.001:
            await trio.sleep(remaining)
            continue
        link.ping()
        await trio.sleep(timeout)
        if link.silence() >= interval + timeout / 2:
            scope.cancel()
            return
