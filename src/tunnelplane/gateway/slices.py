"""Long work on Trio's thread, done a little at a time."""

import time
from collections.abc import Callable, Iterable
from typing import Final, TypeVar

import trio

_T = TypeVar("_T")

SLICE_SECONDS: Final = 0.005


async def for_each(items: Iterable[_T], act: Callable[[_T], object]) -> None:
    """Act on all the items, even if cancelled, and let other tasks run in between."""
    ends_at = time.perf_counter() + SLICE_SECONDS
    for item in items:
        act(item)
        if time.perf_counter() >= ends_at:
            await trio.lowlevel.cancel_shielded_checkpoint()
            ends_at = time.perf_counter() + SLICE_SECONDS
