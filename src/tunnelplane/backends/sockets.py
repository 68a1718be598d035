"""TCP and UDP backends."""

import socket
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


async def connect(end: TerminatorEnd, started: socket.socket | None) -> socket.socket | None:
    """Dial, or wait for the dial that has `started`. Then accept or refuse the tunnel."""
    with end.dial_scope(trio.current_time() + DIAL_SECONDS):
        try:
            sock = await (finish_dial(started) if started else end.dial())
        except OSError as error:
            end.refuse(dial_failure(end, describe(error), error))
            return None
        end.accept()
        return sock
    if not end.tunnel.failure:
        end.refuse(dial_failure(end, f"no answer within {DIAL_SECONDS:g} s"))
    return None
