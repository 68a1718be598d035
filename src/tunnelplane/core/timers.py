"""Callbacks at set times, so that waiting needs no task of its own."""

import heapq
import itertools
import math
from collections.abc import Callable
from typing import Final, NoReturn

import trio

from tunnelplane.logs import get_logger

log = get_logger(__name__)

# Other tasks get a turn after this many.
_TIMERS_PER_TURN: Final = 64
_LEAST_SWEEP: Final = 64


class Timer:
    """One callback that is due later. Whoever sets it cancels it before letting go."""

    __slots__ = ("callback",)

    def __init__(self, callback: Callable[[], None]) -> None:
        self.callback: Callable[[], None] | None = callback

    def cancel(self) -> None:
        self.callback = None


class Timers:
    """The timers of one end, all served by the task that calls `run`."""

    def __init__(self) -> None:
        self._heap: list[tuple[float, int, Timer]] = []
        self._numbers = itertools.count()
        self._sweep_at = _LEAST_SWEEP
        self._wake_at = math.inf
        self._sleep = trio.CancelScope()

    def call_at(self, deadline: float, callback: Callable[[], None]) -> Timer:
        if len(self._heap) >= self._sweep_at:
            # Most timers are cancelled long before they are due.
            self._heap = sorted(entry for entry in self._heap if entry[2].callback)
            self._sweep_at = _LEAST_SWEEP + 2 * len(self._heap)
        timer = Timer(callback)
        heapq.heappush(self._heap, (deadline, next(self._numbers), timer))
        if deadline < self._wake_at:
            self._wake_at = self._sleep.deadline = deadline
        return timer

    def call_later(self, seconds: float, callback: Callable[[], None]) -> Timer:
        return self.call_at(trio.current_time() + seconds, callback)

    async def run(self) -> NoReturn:
        while True:
            self._wake_at = self._heap[0][0] if self._heap else math.inf
            with trio.CancelScope(deadline=self._wake_at) as self._sleep:
                await trio.sleep_forever()
            now = trio.current_time()
            for _ in range(_TIMERS_PER_TURN):
                if not self._heap or self._heap[0][0] > now:
                    break
                if callback := heapq.heappop(self._heap)[2].callback:
                    try:
                        callback()
                    except Exception:
                        log.exception("a timer failed")
