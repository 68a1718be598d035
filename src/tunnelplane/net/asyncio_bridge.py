"""Runs asyncio-only libraries inside one Trio task.

Trio waits on the asyncio loop's selector, and lets the loop run whenever it has work. Both sides
share a thread, so nothing needs a lock and no message waits for the GIL. asyncio code may call
Trio's synchronous functions; Trio code wakes it with `loop.call_soon_threadsafe`.
"""

import asyncio
import math
import selectors
import sys
from collections.abc import Callable, Coroutine
from typing import Any, Final, TypeVar

import trio

from tunnelplane.logs import get_logger

log = get_logger(__name__)

# A busy loop gives way to Trio's tasks after this many rounds.
_ROUNDS_PER_TURN: Final = 2
_POLL_SECONDS: Final = 0.005
_CLEANUP_SECONDS: Final = 5.0

_T = TypeVar("_T")


class _GuestLoop(selectors.DefaultSelector):
    """A selector that stops its loop where any other would block."""

    def __init__(self) -> None:
        super().__init__()
        self._rounds = 0
        self._idle_seconds = 0.0
        self.loop = asyncio.SelectorEventLoop(self)
        self.loop.set_exception_handler(_log_stray_error)

    def select(self, timeout: float | None = None) -> list[tuple[selectors.SelectorKey, int]]:
        events = super().select(0)
        self._rounds += 1
        self._idle_seconds = 0 if events else math.inf if timeout is None else timeout
        if self._idle_seconds or self._rounds >= _ROUNDS_PER_TURN:
            self.loop.stop()
        return events

    async def run_until_done(self, future: "asyncio.Future[Any]") -> None:
        while True:
            self._rounds = 0
            self.loop.run_forever()
            if future.done():
                return
            if self._idle_seconds:
                with trio.move_on_after(self._idle_seconds):
                    if sys.platform == "win32":  # Its selector has no descriptor to wait for.
                        await trio.sleep(_POLL_SECONDS)
                    else:
                        await trio.lowlevel.wait_readable(self.fileno())
            else:
                await trio.lowlevel.checkpoint()


def _log_stray_error(_: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
    log.debug("stray asyncio error", message=context["message"], error=context.get("exception"))


async def run_asyncio(main: Callable[[], Coroutine[Any, Any, _T]]) -> _T:
    """Run `main` on a loop of its own. When this returns or is cancelled, no task of it is left."""
    guest = _GuestLoop()
    try:
        task = guest.loop.create_task(main())
        try:
            await guest.run_until_done(task)
        finally:
            with trio.move_on_after(_CLEANUP_SECONDS, shield=True):
                await guest.run_until_done(guest.loop.create_task(_cancel_all(task)))
        return task.result()
    finally:
        guest.loop.close()


async def _cancel_all(main: "asyncio.Task[Any]") -> None:
    # The main task goes first, since it may need the others to close a connection.
    main.cancel()
    await asyncio.wait([main])
    while others := asyncio.all_tasks() - {asyncio.current_task()}:
        for task in others:
            task.cancel()
        await asyncio.wait(others)
    await asyncio.get_running_loop().shutdown_asyncgens()
