"""Handing the C engine's events to their listeners, in Trio's thread."""

import time
from enum import IntEnum

import trio

from tunnelplane.core.callbacks import call_logged
from tunnelplane.core.floods import TURN_SECONDS
from tunnelplane.core.native import _pump
from tunnelplane.core.pump import LinkFault


class Event(IntEnum):
    """The kind of an event, as EventKind in engine.h."""

    MESSAGE = 0
    UNUSUAL_MESSAGE = 1
    REQUEST = 2
    HEADERS = 3
    TRAILERS = 4
    UNUSED_HEADERS = 5
    STREAM_END = 6
    LINK_END = 7
    WAKE = 8
    DATAGRAM = 9
    HEARD = 10


async def serve_events(engine: _pump.Engine, scope: trio.CancelScope) -> None:
    descriptor = engine.fileno()
    with scope:
        while True:
            await trio.lowlevel.wait_readable(descriptor)
            # Other tasks get a turn after that of two links.
            deadline = time.perf_counter() + 2 * TURN_SECONDS
            while handle_event(engine) and time.perf_counter() < deadline:
                pass


def handle_event(source: _pump.Engine | _pump.Link) -> bool:
    """Handle the next event, and say whether there was one."""
    if (event := source.next_event()) is None:
        return False
    callback, arguments, link = event
    if callback is not None and not call_logged(callback, *arguments) and link:
        link.abort(LinkFault.INTERNAL, "a handler failed")
    return True
