"""Running the C engine, and handing its events to the objects that they are for."""

from collections.abc import Callable
from enum import IntEnum
from typing import Final, NoReturn, Protocol
from weakref import WeakValueDictionary

import trio

from tunnelplane.core.native import _pump
from tunnelplane.logs import get_logger

log = get_logger(__name__)

# Other tasks get a turn after this many.
_EVENTS_PER_TURN: Final = 64


class Event(IntEnum):
    """As EventKind in engine.h."""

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


class Owner(Protocol):
    def on_event(
        self, kind: int, number: int, data: bytes, stream: "_pump.Stream | None", /
    ) -> None: ...


class Engine(trio.abc.Instrument):
    def __init__(self) -> None:
        self.handle, self._events_fd = _pump.engine_start()
        # Links, endpoints and ports are here until they end.
        self.owners: dict[int, Owner] = {}
        self.route_watchers: dict[int, Callable[[], None]] = {}
        # A budget has no end, but for its last reference.
        self.budgets: WeakValueDictionary[int, Owner] = WeakValueDictionary()
        trio.lowlevel.add_instrument(self)

    def before_io_wait(self, timeout: float) -> None:
        """All that the tasks of one turn have sent leaves in one write to each socket."""
        _pump.engine_catch_up(self.handle)

    async def run(self) -> NoReturn:
        while True:
            await trio.lowlevel.wait_readable(self._events_fd)
            for _ in range(_EVENTS_PER_TURN):
                if not self.handle_next_event():
                    break

    def handle_next_event(self) -> bool:
        if (event := _pump.next_event(self.handle)) is None:
            return False
        kind, key, number, data, stream = event
        if owner := self.owners.get(key) or self.budgets.get(key):
            owner.on_event(kind, number, data, stream)
        return True

    def stop(self) -> None:
        trio.lowlevel.remove_instrument(self)
        _pump.engine_catch_up(self.handle)
        _pump.engine_stop(self.handle)
        self.owners.clear()


def call_logged(callback: Callable[..., object], *arguments: object) -> bool:
    """Call code that is not the pump's, and say whether it returned."""
    try:
        callback(*arguments)
    except Exception:
        log.exception("a handler failed")
        return False
    return True
