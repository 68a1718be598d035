"""The memory that each caller's queues may hold, and what happens past it."""

import weakref
from collections import OrderedDict
from collections.abc import Callable, Iterable
from operator import itemgetter
from typing import Final, Protocol

import trio

from tunnelplane.core.pump import Budget, Pump
from tunnelplane.wire import closes
from tunnelplane.wire.limits import KIB, MIB

IDLE_BUDGET_SECONDS: Final = 5.0
MAX_IDLE_BUDGETS: Final = 256
# A reset queues a close, so it would gain nothing from a smaller queue.
_SMALLEST_RESET_BYTES: Final = 4 * KIB
# Shedding frees this share of a limit beyond the excess, so that it is seldom needed.
_SPARE_SHARE: Final = 16
_RETRY_SECONDS: Final = 0.1
_REMEDY: Final = "read faster, open fewer tunnels, or raise quotas.proxy.max_caller_memory_bytes"


class Holder(Protocol):
    """A tunnel or request."""

    @property
    def queued(self) -> int: ...

    def reset(self, close: closes.Close) -> None:
        """End it, and free its queues before returning."""


def reset_largest(
    holders: Iterable[Holder], is_enough: Callable[[], bool], close: closes.Close
) -> None:
    sizes = [(size, each) for each in holders if (size := each.queued) >= _SMALLEST_RESET_BYTES]
    for _, holder in sorted(sizes, key=itemgetter(0), reverse=True):
        if is_enough():
            return
        holder.reset(close)


def budget_is_full(limit: int) -> closes.Close:
    return closes.over_quota(f"caller memory budget of {limit // MIB} MiB is full", _REMEDY)


class Shedding:
    """The schedule on which one budget sheds, so that no charge costs a look at every holder."""

    __slots__ = ("_left", "_retry_at")

    def __init__(self) -> None:
        self._left = 0
        self._retry_at = 0.0

    def run(self, excess: Callable[[], int], limit: int, give_way: Callable[[int], None]) -> None:
        """`give_way` is to bring the excess down to its argument, which is negative."""
        now, spare = trio.current_time(), limit // _SPARE_SHARE
        if excess() > (self._left + spare if now < self._retry_at else 0):
            give_way(-spare)
            self._left = excess()
            self._retry_at = now + _RETRY_SECONDS if self._left > 0 else now


class CallerBudget:
    """One caller's budget. Past it, the holders with the largest queues are reset."""

    def __init__(self, pump: Pump, limit: int, parent: Budget | None = None) -> None:
        self.limit = limit
        # A cycle would leave each caller who has gone to the garbage collector.
        alive = weakref.ref(self)
        self.budget = pump.open_budget(limit, lambda: _shed(alive()), parent)
        self.holders: set[Holder] = set()
        self._reserved = 0
        self._shedding = Shedding()

    def __len__(self) -> int:
        return len(self.holders)

    def add(self, holder: Holder) -> None:
        self.holders.add(holder)

    def remove(self, holder: Holder) -> None:
        self.holders.discard(holder)

    def set_limit(self, limit: int) -> None:
        self.limit = limit
        self.budget.set_limit(limit)

    def reserve(self, amount: int) -> None:
        """Keep room for a tunnel's first window. A negative amount gives it back."""
        self._reserved += amount
        self.budget.reserve(amount)

    def has_room(self, window: int) -> bool:
        """Whether one more first window fits beside what is held, and beside what is granted."""
        budget = self.budget
        if budget.used + window > self.limit and self.excess() + window > 0:
            return False
        # Unless windows have grown, the gateway's quota of tunnels is what keeps them within it.
        unreserved = budget.unreserved
        return unreserved >= window or not window or unreserved == self.limit - self._reserved

    def excess(self) -> int:
        retained = self.budget.retained
        return max(self.budget.used - retained, retained) - self.limit

    def give_way(self, target: int, close: closes.Close) -> None:
        reset_largest(self.holders, lambda: self.excess() <= target, close)

    def shed(self) -> None:
        self._shedding.run(self.excess, self.limit, self._give_way)

    def _give_way(self, target: int) -> None:
        cause = f"caller memory budget of {self.limit // MIB} MiB exceeded"
        self.give_way(target, closes.over_quota(cause, _REMEDY))


def _shed(budget: CallerBudget | None) -> None:
    if budget is not None:
        budget.shed()


class Budgets:
    """The budgets of all callers. Its length is the number of callers who hold something.

    A budget outlives its last holder for a while, so that a caller who opens one tunnel after
    another does not need a new one each time.
    """

    def __init__(self, pump: Pump) -> None:
        self._pump = pump
        self._in_use: dict[str, CallerBudget] = {}
        # Each has the time at which it expires, and the soonest comes first.
        self._idle: OrderedDict[str, tuple[float, CallerBudget]] = OrderedDict()

    def __len__(self) -> int:
        return len(self._in_use)

    def why_full(self, caller: str, limit: int, window: int) -> closes.Close | None:
        """The refusal for new work whose first window does not fit."""
        if (budget := self._in_use.get(caller)) is None and (idle := self._idle.get(caller)):
            budget = idle[1]
        return None if budget is None or budget.has_room(window) else budget_is_full(limit)

    def add(self, caller: str, holder: Holder, limit: int) -> CallerBudget:
        if (budget := self._in_use.get(caller)) is None:
            idle = self._idle.pop(caller, None)
            budget = idle[1] if idle and idle[1].limit == limit else CallerBudget(self._pump, limit)
            self._in_use[caller] = budget
        budget.add(holder)
        return budget

    def remove(self, caller: str, holder: Holder) -> None:
        budget = self._in_use[caller]
        budget.remove(holder)
        if budget:
            return
        del self._in_use[caller]
        now, idle = trio.current_time(), self._idle
        while idle and (len(idle) >= MAX_IDLE_BUDGETS or next(iter(idle.values()))[0] <= now):
            name, (_, oldest) = idle.popitem(last=False)
            # What a caller has left queued still counts when it returns.
            if oldest.budget.used:
                idle[name] = now + IDLE_BUDGET_SECONDS, oldest
                break
        idle[caller] = now + IDLE_BUDGET_SECONDS, budget
