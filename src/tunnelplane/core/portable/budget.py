"""The memory that an owner makes us hold."""

from collections.abc import Callable

from tunnelplane.core.credit import GrowthAllowance
from tunnelplane.core.portable.scheduler import Scheduler
from tunnelplane.wire.limits import ACK_THRESHOLD, MAX_QUEUED_BYTES


class PortableBudget:
    """A `Budget`: a count of bytes, its limit, and how far its windows may still grow."""

    def __init__(
        self,
        scheduler: Scheduler,
        limit: int,
        on_exceeded: Callable[[], None],
        parent: "PortableBudget | None",
    ) -> None:
        self.used = self.retained = 0
        self.limit = limit
        self.growth = GrowthAllowance.within(limit)
        self._scheduler = scheduler
        self._on_exceeded = on_exceeded
        self._parent = parent

    @property
    def unreserved(self) -> int:
        return self.growth.unreserved

    @property
    def key(self) -> "PortableBudget | None":
        """The budget of its key, which is just below the topmost."""
        return self._parent and (self._parent.key or self)

    def reserve(self, amount: int) -> None:
        self.growth.unreserved -= amount

    def set_limit(self, limit: int) -> None:
        self.limit = limit

    def charge(self, amount: int) -> None:
        budget: PortableBudget | None = self
        while budget is not None:
            budget.used = used = budget.used + amount
            limit, retained = budget.limit, budget.retained
            if amount > 0 and (used - retained > limit or retained > limit):
                self._scheduler.soon.add(budget._on_exceeded)
            budget = budget._parent

    def charge_retained(self, amount: int) -> None:
        self.retained += amount
        self.charge(amount)

    def most_retained(self) -> int:
        """The most that one endpoint may now keep for a resume."""
        # With less than ACK_THRESHOLD under way, a sender would wait for the delayed ack.
        return ACK_THRESHOLD if self.retained > self.limit // 2 else MAX_QUEUED_BYTES
