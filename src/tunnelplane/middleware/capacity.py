"""What all the requests of a process share: memory for bodies, and turns to be evaluated."""

from typing import Final

import trio

from tunnelplane.wire.limits import MIB

BUDGET_BYTES: Final = 256 * MIB
# With less than this free, a request whose response must be read is refused while it still can be.
RESPONSE_ROOM_BYTES: Final = 32 * MIB
# What is being decoded has no known size yet, so it is bounded by this count.
MAX_DECODING: Final = 4
MAX_RUNNING: Final = 32
MAX_WAITING: Final = 64


class BodyBudget:
    """The memory that all captured bodies share."""

    def __init__(self) -> None:
        self.used = 0
        self.decoding = trio.CapacityLimiter(MAX_DECODING)

    @property
    def has_room_for_responses(self) -> bool:
        return self.used + RESPONSE_ROOM_BYTES <= BUDGET_BYTES


class Reservation:
    """One body's share of the budget."""

    __slots__ = ("_budget", "size")

    def __init__(self, budget: BodyBudget) -> None:
        self._budget = budget
        self.size = 0

    def resize(self, size: int) -> bool:
        """False, at once, if the budget does not have it."""
        if self._budget.used + size - self.size > BUDGET_BYTES:
            return False
        self._budget.used += size - self.size
        self.size = size
        return True

    def shrink_to(self, size: int) -> None:
        self.resize(min(size, self.size))


class EvaluationSlots:
    """The limit on whole-body evaluations at once, with a bounded queue for the rest."""

    def __init__(self) -> None:
        self.waiting = 0
        self._turns = trio.Semaphore(MAX_RUNNING, max_value=MAX_RUNNING)

    @property
    def running(self) -> int:
        return MAX_RUNNING - self._turns.value

    async def enter(self, deadline: float) -> bool:
        """False if the queue is full, or no turn came in time."""
        if self._turns.value:
            self._turns.acquire_nowait()
            return True
        if self.waiting >= MAX_WAITING:
            return False
        self.waiting += 1
        try:
            with trio.move_on_at(deadline):
                await self._turns.acquire()
                return True
            return False
        finally:
            self.waiting -= 1

    def leave(self) -> None:
        self._turns.release()
