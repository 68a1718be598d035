"""The memory that each caller's queues may hold, and what happens past it."""

from collections import OrderedDict
from typing import Final, Protocol

import trio

from tunnelplane.core.pump import Pump
from tunnelplane.wire import closes
from tunnelplane.wire.limits import MIB

IDLE_BUDGET_SECONDS: Final = 5.0
MAX_IDLE_BUDGETS: Final = 256


class Holder(Protocol):
    """A tunnel or request."""

    @property
    def queued(self) -> int: ...

    def reset(self, close: closes.Close) -> None:
        """End it, and free its queues before returning."""


class CallerBudget:
    """One caller's budget. Past it, the holders with the largest queues are reset."""

    def __init__(self, pump: Pump, limit: int) -> None:
        self.limit = limit
        self.budget = pump.open_budget(limit, self._shed)
        self._holders: set[Holder] = set()

    def __len__(self) -> int:
        return len(self._holders)

    def add(self, holder: Holder) -> None:
        self._holders.add(holder)

    def remove(self, holder: Holder) -> None:
        self._holders.discard(holder)

    def _shed(self) -> None:
        if self.budget.used <= self.limit:
            return
        close = closes.over_quota(
            f"caller memory budget of {self.limit // MIB} MiB exceeded",
            "read faster, open fewer tunnels, or raise quotas.proxy.max_caller_memory_bytes",
        )
        for holder in sorted(self._holders, key=lambda holder: holder.queued, reverse=True):
            if self.budget.used <= self.limit or not holder.queued:
                return
            holder.reset(close)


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
            idle.popitem(last=False)
        idle[caller] = now + IDLE_BUDGET_SECONDS, budget
