"""TCP and UDP backends."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager

import trio

from tunnelplane.backends.end import TerminatorEnd
from tunnelplane.backends.hosts.monitor import DIAL_SECONDS
from tunnelplane.backends.hosts.table import DIAL_REMEDY
from tunnelplane.net.sockets import describe, dial_remedy
from tunnelplane.wire import closes


def dial_failure(end: TerminatorEnd, cause: str, error: OSError | None = None) -> closes.Close:
    return closes.dial_failed(
        f"backend {end.backend.name}: {cause}",
        dial_remedy(error, DIAL_REMEDY),
    )


@contextmanager
def dialling(end: TerminatorEnd, deadline: float) -> Iterator[None]:
    """Refuse the tunnel if the block meets an OSError or its deadline."""
    try:
        with end.dial_scope(deadline) as scope:
            yield
    except OSError as error:
        end.refuse(dial_failure(end, describe(error), error))
    if scope.cancelled_caught and not end.tunnel.failure:
        seconds = round(min(scope.deadline - end.tunnel.started, DIAL_SECONDS), 1)
        end.refuse(dial_failure(end, f"no answer within {seconds:g} s"))


async def connect(end: TerminatorEnd, started: socket.socket | None) -> socket.socket | None:
    """Dial, or wait for the dial that has `started`. Then accept or refuse the tunnel."""
    with dialling(end, trio.current_time() + DIAL_SECONDS):
        sock = await end.dial(started)
        end.accept()
        return sock
    return None
