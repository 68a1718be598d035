"""Giving freed memory back to the system."""

import ctypes
import gc
import mmap
import sys
from collections.abc import Callable
from typing import Final, NoReturn

import trio

from tunnelplane.wire.limits import MIB

_BURST_BYTES: Final = 16 * MIB
_TRIM_SECONDS: Final = 3.0
_COLLECT_SECONDS: Final = 1.0
# About the mean size of Python's small objects.
_BLOCK_BYTES: Final = 64


class Heap:
    """The C library's heap. glibc keeps the pages of what is freed in its middle until asked."""

    def __init__(self) -> None:
        self._trim: Callable[[int], int] | None = None
        if sys.platform == "linux":
            self._trim = getattr(ctypes.CDLL(None), "malloc_trim", None)
        self._least_unexplained = sys.maxsize
        self._next_look = 0.0

    def trim_after_burst(self, charged: int, now: float) -> None:
        """Trim if the resident memory that no budget explains has grown."""
        if self._trim is None or now < self._next_look:
            return
        self._next_look = now + _TRIM_SECONDS
        unexplained = _resident_bytes() - charged
        if unexplained > self._least_unexplained + _BURST_BYTES:
            self._trim(0)
        self._least_unexplained = min(self._least_unexplained, max(unexplained, 0))


async def collect_in_steps(charged: Callable[[], int]) -> NoReturn:
    """Keep the garbage collector's pauses short. It is for a process that is only a gateway.

    A full collection takes 0.3 s at 10,000 sessions. So objects that survive one step are left
    out of later ones, until there are many more of them than the budgets explain.
    """
    least = at_start = sys.getallocatedblocks()

    def unexplained() -> int:
        return max(sys.getallocatedblocks() - charged() // _BLOCK_BYTES, at_start)

    gc.freeze()
    # An interpreter that does not use its own allocator counts no blocks.
    while at_start:
        await trio.sleep(_COLLECT_SECONDS)
        gc.collect()
        if (blocks := unexplained()) > least + _BURST_BYTES // _BLOCK_BYTES:
            gc.unfreeze()
            gc.collect()
            least = blocks = unexplained()
        least = min(least, blocks)
        gc.freeze()
    await trio.sleep_forever()


def _resident_bytes() -> int:
    try:
        # The kernel answers from memory, so this does not block.
        with open("/proc/self/statm", "rb") as file:
            return int(file.read().split()[1]) * mmap.PAGESIZE
    except OSError:
        return 0
