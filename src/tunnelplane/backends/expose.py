"""Being a terminator on a connection."""

from collections.abc import AsyncIterator, Iterable, Sequence
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING

import trio

from tunnelplane.backends.catalog import CatalogAnnouncer
from tunnelplane.backends.terminator import Terminator
from tunnelplane.config.backend import Backend, parse_backend_spec
from tunnelplane.core.connection import Connection
from tunnelplane.net.nurseries import open_background

if TYPE_CHECKING:
    from tunnelplane.middleware.runtime import Middlewares


def parse_backends(specs: Iterable[str]) -> list[Backend]:
    """Read `[HINT=]URL` texts. Raises ValueError."""
    backends = [parse_backend_spec(spec, index) for index, spec in enumerate(specs)]
    seen = set()
    for backend in backends:
        if (key := (backend.kind, backend.allow_remote_hints)) in seen:
            which = "the same hint" if backend.allow_remote_hints else "no hint"
            raise ValueError(
                f"two {backend.kind} backends have {which}, so the second could never be reached:"
                " give each its own, as in HINT=URL"
            )
        seen.add(key)
    return backends


@asynccontextmanager
async def expose(
    connection: Connection,
    backends: Sequence[Backend],
    tenant_id: str = "",
    middlewares: "Middlewares | None" = None,
) -> AsyncIterator[Terminator]:
    """Take the connection's opens and requests during the block, and reset them at its end."""
    receivers = connection.receivers
    async with open_background() as nursery:
        terminator = Terminator(connection.context, nursery, middlewares)
        terminator.replace_backends(backends, tenant_id)
        nursery.start_soon(CatalogAnnouncer(connection, terminator).run)
        previous, receivers.openings = receivers.openings, terminator.on_opening
        try:
            yield terminator
        finally:
            receivers.openings = previous
            terminator.stop()


async def drain(connection: Connection, terminator: Terminator, seconds: float) -> None:
    """Have new work sent elsewhere, and let the old finish."""
    connection.announce_drain()
    # The opens that gateways sent here before they knew are still served.
    await trio.sleep(max((session.crossing_seconds for session in connection.sessions), default=0))
    await terminator.drain(seconds)
