"""Stopping a caller without cutting off what is moving."""

from typing import Final

import trio

from tunnelplane.core.connection import Connection
from tunnelplane.core.tunnel import Tunnel
from tunnelplane.forwards.http.request import CallerRequest
from tunnelplane.logs import get_logger
from tunnelplane.wire import closes

log = get_logger(__name__)

# A pool's idle connections never end by themselves, so they must not hold up a stop.
QUIET_SECONDS: Final = 1.0
# Counts are sampled, so that a frame costs nothing.
_SAMPLE_SECONDS: Final = 0.1
_STOPPING: Final = closes.unavailable("this forward is shutting down", "start it again")


async def drain(connection: Connection, seconds: float) -> None:
    """Refuse new tunnels, and return once the old ones have ended or are quiet."""
    connection.context.stopping = _STOPPING
    log.info("draining", seconds=seconds)
    moved: dict[object, int] = {}
    quiet_at = 0.0
    with trio.move_on_after(seconds):
        while True:
            before, moved = moved, _bytes_moved(connection)
            now = trio.current_time()
            # A request that has no answer yet is being worked on.
            if moved != before or any(each.awaits_answer for each in _requests(connection)):
                quiet_at = now + QUIET_SECONDS
            if now >= quiet_at or not (moved or before):
                return
            await trio.sleep(_SAMPLE_SECONDS)


def _requests(connection: Connection) -> list[CallerRequest]:
    exchanges = (each for session in connection.sessions for each in session.exchanges)
    return [each for each in exchanges if isinstance(each, CallerRequest)]


def _bytes_moved(connection: Connection) -> dict[object, int]:
    moved: dict[object, int] = {each: each.bytes_moved for each in _requests(connection)}
    for tunnel in connection.context.tunnels:
        if isinstance(tunnel, Tunnel) and not tunnel.refused:
            counts = tunnel.endpoint.counts()
            moved[tunnel] = counts.sent + counts.delivered
    return moved
