"""The memory that each caller's queues may hold, and what happens past it."""

from typing import Protocol

from tunnelplane.core.pump import Pump
from tunnelplane.wire import closes
from tunnelplane.wire.limits import MIB


class Holder(Protocol):
    """A tunnel or request."""

    @property
    def queued(self) -> int: ...

    def abort(self, close: closes.Close) -> None:
        """End it, and free its queues before returning."""


class CallerMemory:
    """One caller's budget. Past it, the holders with the largest queues are aborted."""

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
            holder.abort(close)


class Memories:
    """The budgets of the callers who hold something at this end."""

    def __init__(self, pump: Pump) -> None:
        self._pump = pump
        self._by_caller: dict[str, CallerMemory] = {}

    def __len__(self) -> int:
        return len(self._by_caller)

    def add(self, caller: str, holder: Holder, limit: int) -> CallerMemory:
        if caller not in self._by_caller:
            self._by_caller[caller] = CallerMemory(self._pump, limit)
        memory = self._by_caller[caller]
        memory.add(holder)
        return memory

    def remove(self, caller: str, holder: Holder) -> None:
        memory = self._by_caller[caller]
        memory.remove(holder)
        if not memory:
            del self._by_caller[caller]
