"""What this gateway has sent to each instance, and the limits on that. No I/O."""

import itertools
from collections import deque
from collections.abc import Hashable
from typing import Final, NamedTuple

from tunnelplane.config.choosing import Compliance

WINDOW_SECONDS: Final = 60.0
# Instances with nothing in flight are forgotten past this many, the longest unused first.
_REMEMBERED: Final = 10_000
# For one instance. Callers name the backends of one that has no catalog.
MAX_COOLDOWNS: Final = 256


class Obstacle(NamedTuple):
    """The reason why a guard holds an instance back."""

    cause: str
    # The key under `compliance` that sets it.
    key: str
    # How long it will stand. 0 if that is not known.
    seconds: float


class _Window(deque[float]):
    """The times of recent starts."""

    def count_at(self, now: float) -> int:
        while self and self[0] <= now - WINDOW_SECONDS:
            self.popleft()
        return len(self)

    def wait_for_room(self, limit: int, now: float) -> float:
        return self[-limit] + WINDOW_SECONDS - now if self.count_at(now) >= limit else 0

    def undo(self, start: float) -> None:
        for index, each in enumerate(reversed(self), 1):
            if each == start:
                del self[-index]
            if each <= start:
                return


class _Load:
    __slots__ = ("cooldowns", "in_flight", "last_turn", "starts")

    def __init__(self) -> None:
        self.in_flight = self.last_turn = 0
        # When each backend's ends.
        self.cooldowns: dict[Hashable, float] = {}
        self.starts = _Window()

    def is_cooling(self, now: float) -> bool:
        return any(until > now for until in self.cooldowns.values())


class GuardCounts(NamedTuple):
    started_last_minute: int
    in_flight: int
    in_cooldown: int


class Guards:
    """The load on each instance and, while they are enabled, the limits on its rate."""

    def __init__(self, settings: Compliance) -> None:
        self._settings = settings
        self._loads: dict[str, _Load] = {}
        self._starts = _Window()
        self._turns = itertools.count(1)

    def configure(self, settings: Compliance) -> None:
        self._settings = settings
        if not settings.enabled:
            self._starts.clear()
            for load in self._loads.values():
                load.starts.clear()
                load.cooldowns.clear()

    @property
    def enabled(self) -> bool:
        return self._settings.enabled

    def in_flight(self, instance: str) -> int:
        return load.in_flight if (load := self._loads.get(instance)) else 0

    def last_turn(self, instance: str) -> int:
        return load.last_turn if (load := self._loads.get(instance)) else 0

    def obstacle(self, instance: str, now: float, backend: Hashable = "") -> Obstacle | None:
        settings = self._settings
        if not settings.enabled:
            return None
        load = self._loads.get(instance) or _Load()
        if (until := load.cooldowns.get(backend, now)) > now:
            cause = "is cooling down after a failure"
            return Obstacle(cause, "risk_cooldown_seconds", until - now)
        limit = settings.max_global_requests_per_minute
        if wait := self._starts.wait_for_room(limit, now):
            cause = f"is behind the gateway's limit of {limit} starts a minute"
            return Obstacle(cause, "max_global_requests_per_minute", wait)
        limit = settings.max_account_requests_per_minute
        if wait := load.starts.wait_for_room(limit, now):
            cause = f"has had its {limit} starts a minute"
            return Obstacle(cause, "max_account_requests_per_minute", wait)
        if load.in_flight >= (limit := settings.max_account_concurrency):
            return Obstacle(f"has its {limit} tunnels and requests", "max_account_concurrency", 0)
        return None

    def start(self, instance: str, now: float, *, counts_for_rates: bool = True) -> None:
        if (load := self._loads.get(instance)) is None:
            load = self._loads[instance] = _Load()
        load.in_flight += 1
        load.last_turn = next(self._turns)
        if counts_for_rates and self._settings.enabled:
            load.starts.append(now)
            self._starts.append(now)

    def end(self, instance: str) -> None:
        self._loads[instance].in_flight -= 1

    def undo(self, instance: str, started_at: float) -> None:
        """Take back a start that sent nothing."""
        self.end(instance)
        self._loads[instance].starts.undo(started_at)
        self._starts.undo(started_at)

    def cool_down(self, instance: str, now: float, backend: Hashable = "") -> None:
        if self._settings.enabled and (load := self._loads.get(instance)):
            load.cooldowns.pop(backend, None)
            load.cooldowns[backend] = now + self._settings.risk_cooldown_seconds
            if len(load.cooldowns) > MAX_COOLDOWNS:
                del load.cooldowns[next(iter(load.cooldowns))]

    def counts(self, now: float) -> GuardCounts:
        loads = self._loads.values()
        return GuardCounts(
            self._starts.count_at(now),
            sum(load.in_flight for load in loads),
            sum(load.is_cooling(now) for load in loads),
        )

    def prune(self, now: float) -> None:
        if len(self._loads) <= _REMEMBERED:
            return
        idle = [
            instance
            for instance, load in self._loads.items()
            if not (load.in_flight or load.starts.count_at(now) or load.is_cooling(now))
        ]
        idle.sort(key=self.last_turn)
        for instance in idle[: len(self._loads) - _REMEMBERED // 2]:
            del self._loads[instance]
