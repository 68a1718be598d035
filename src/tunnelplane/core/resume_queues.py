"""Suspended tunnels, waiting together for their instance."""

from dataclasses import dataclass, field
from typing import Final, Protocol

from tunnelplane.core.backoff import backoff
from tunnelplane.core.timers import Timer, Timers

# Keeps the waits between attempts under 2 s.
_MAX_BACKOFF_STEPS: Final = 3


class Asker(Protocol):
    """What can ask for one tunnel to be resumed."""

    def ask(self) -> None: ...


@dataclass(slots=True)
class _Queue:
    waiting: dict[Asker, None] = field(default_factory=dict)
    # Either one of them is asking, or a timer runs until the next does.
    asking: Asker | None = None
    timer: Timer | None = None
    failures: int = 0

    def ask_one(self) -> None:
        self.timer = None
        if self.waiting:
            self.asking = next(iter(self.waiting))
            del self.waiting[self.asking]
            self.asking.ask()


class ResumeQueues:
    """The suspended tunnels whose resumes have been put off, by the instance that they wait for.

    One of each queue asks again for all, so a dead service costs the same however many wait.
    """

    def __init__(self, timers: Timers) -> None:
        self._timers = timers
        self._queues: dict[str, _Queue] = {}

    def put_off(self, instance: str, resumer: Asker) -> None:
        queue = self._queues.setdefault(instance, _Queue())
        queue.waiting[resumer] = None
        if queue.asking in (None, resumer) and queue.timer is None:
            pause = backoff(min(queue.failures, _MAX_BACKOFF_STEPS))
            queue.asking, queue.failures = None, queue.failures + 1
            queue.timer = self._timers.call_later(pause, queue.ask_one)

    def remove(self, instance: str, resumer: Asker, *, answered: bool) -> None:
        """It is no longer suspended. If the instance has `answered`, all the others ask."""
        if (queue := self._queues.get(instance)) is None:
            return
        if resumer in queue.waiting:
            del queue.waiting[resumer]
            answered = False  # It was not asking.
        if answered or not queue.waiting:
            del self._queues[instance]
            if queue.timer:
                queue.timer.cancel()
            for other in queue.waiting:
                other.ask()
        elif queue.asking is resumer:
            queue.asking, queue.timer = None, self._timers.call_later(0, queue.ask_one)
