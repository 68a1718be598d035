"""Handing the C engine's events to their listeners, in Trio's thread."""

from enum import IntEnum
from typing import Final

import trio

from tunnelplane.core.callbacks import call_logged
from tunnelplane.core.native import _pump
from tunnelplane.core.pump import LinkFault

# Other tasks get a turn after this many.
_EVENTS_PER_TURN: Final = 64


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
            handle_events(engine, _EVENTS_PER_TURN)


def handle_events(engine: _pump.Engine, count: int) -> bool:
    """Handle up to `count` events, and say whether more may be waiting."""
    for _ in range(count):
        if (event := engine.next_event()) is None:
            return False
        callback, arguments, link = event
        if callback is not None and not call_logged(callback, *arguments) and link:
            link.abort(LinkFault.INTERNAL, "a handler failed")
    return True
