"""The threads that call one plugin.

Waking a thread costs far more than a quick plugin does, and `trio.to_thread` wakes two for each
call. Here one thread takes all the calls that wait. Before each, it makes sure that another is on
its way, so that a call which blocks holds up no other.
"""

import queue
import threading
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from typing import Final, Generic, TypeVar

import trio

# A call that has timed out keeps its thread until it returns.
MAX_THREADS: Final = 64
_IDLE_SECONDS: Final = 10.0

_A = TypeVar("_A")
_R = TypeVar("_R")


class _Job(Generic[_A, _R]):
    __slots__ = ("argument", "done", "result")
    result: _R

    def __init__(self, argument: _A) -> None:
        self.argument = argument
        self.done = trio.Event()


class Threads(Generic[_A, _R]):
    """A pool of threads that call one function for Trio's tasks."""

    def __init__(self, function: Callable[[_A], _R], token: trio.lowlevel.TrioToken) -> None:
        """`function` must not raise."""
        self._function, self._token = function, token
        self._gathering = False
        self._summons: queue.SimpleQueue[None] = queue.SimpleQueue()
        # This lock guards the attributes below.
        self._lock = threading.Lock()
        self._waiting: deque[_Job[_A, _R]] = deque()
        self._finished: list[_Job[_A, _R]] = []
        self._busy = self._idle = 0
        self._one_on_its_way = False

    async def call(self, argument: _A) -> _R:
        """If this is cancelled, a call that has begun runs on, and its result is dropped."""
        await trio.lowlevel.checkpoint_if_cancelled()
        call: _Job[_A, _R] = _Job(argument)
        with self._lock:
            self._waiting.append(call)
        if not self._gathering:
            # The other tasks that are ready may have calls too.
            self._gathering = True
            await trio.lowlevel.cancel_shielded_checkpoint()
            self._gathering = False
            with self._lock:
                self._send_for_thread()
        try:
            await call.done.wait()
        except trio.Cancelled:
            with self._lock, suppress(ValueError):
                self._waiting.remove(call)
            raise
        return call.result

    def _send_for_thread(self) -> None:
        if not self._waiting or self._one_on_its_way or self._busy == MAX_THREADS:
            return
        if self._idle:
            self._idle -= 1
            self._summons.put(None)
        else:
            try:
                threading.Thread(target=self._live, name="middleware", daemon=True).start()
            except RuntimeError:
                return  # The system has no thread to give, so the calls time out.
        self._one_on_its_way = True
        self._busy += 1

    def _live(self) -> None:
        while True:
            self._work()
            try:
                self._summons.get(timeout=_IDLE_SECONDS)
            except queue.Empty:
                with self._lock:
                    if self._idle:
                        self._idle -= 1
                        return
                # A job was assigned to this thread just as its wait timed out.
                self._summons.get()

    def _work(self) -> None:
        with self._lock:
            self._one_on_its_way = False
        while call := self._take():
            call.result = self._function(call.argument)
            with self._lock:
                self._finished.append(call)
                first = len(self._finished) == 1
            if first:
                with suppress(trio.RunFinishedError):
                    self._token.run_sync_soon(self._deliver)

    def _take(self) -> _Job[_A, _R] | None:
        with self._lock:
            if not self._waiting:
                self._busy -= 1
                self._idle += 1
                return None
            call = self._waiting.popleft()
            self._send_for_thread()
            return call

    def _deliver(self) -> None:
        with self._lock:
            finished, self._finished = self._finished, []
        for call in finished:
            call.done.set()
