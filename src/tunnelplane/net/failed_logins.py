"""Counting failed logins by their source. No I/O."""

import math
from collections import OrderedDict
from collections.abc import Hashable


class FailedLogins:
    """Each source's failures in a window that starts with its first. The stalest is forgotten."""

    def __init__(self, limit: int, window_seconds: float, max_sources: int) -> None:
        self._limit = limit
        self._window_seconds = window_seconds
        self._max_sources = max_sources
        # When each source's window ends, and its failures in it.
        self._windows: OrderedDict[str, tuple[float, set[Hashable]]] = OrderedDict()

    def seconds_over_limit(self, source: str, now: float) -> float:
        """What is left of the window of a source that has reached the limit, or else 0."""
        ends, failures = self._windows.get(source, (now, set()))
        return max(ends - now, 0) if len(failures) >= self._limit else 0

    def add(self, source: str, now: float, guess: Hashable = None) -> None:
        """Failures with the same `guess` count as one."""
        ends, failures = self._windows.pop(source, (-math.inf, set()))
        if ends <= now:
            ends, failures = now + self._window_seconds, set()
        if len(failures) < self._limit:
            failures.add(object() if guess is None else guess)
        self._windows[source] = ends, failures
        if len(self._windows) > self._max_sources:
            self._windows.popitem(last=False)
