"""TCP and UDP backends."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Final

import trio

from tunnelplane.backends.end import TerminatorEnd
from tunnelplane.net.sockets import describe, dial_remedy, finish_dial
from tunnelplane.wire import closes

DIAL_SECONDS: Final = 10.0


def dial_failure(end: TerminatorEnd, cause: str, error: OSError | None = None) -> closes.Close:
    return closes.dial_failed(
        f"backend {end.backend.name}: {cause}",
        dial_remedy(error, "start the backend, or correct its url at the service"),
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
        end.refuse(dial_failure(end, f"no answer within {DIAL_SECONDS:g} s"))


async def connect(end: TerminatorEnd, started: socket.socket | None) -> socket.socket | None:
    """Dial, or wait for the dial that has `started`. Then accept or refuse the tunnel."""
    with dialling(end, trio.current_time() + DIAL_SECONDS):
        sock = await (finish_dial(started) if started else end.dial())
        end.accept()
        return sock
    return None
