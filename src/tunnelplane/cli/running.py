"""Running a command: its signals, and its child process."""

import os
import signal
import sys
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import Final, NoReturn

import trio

from tunnelplane import logs
from tunnelplane.net.nurseries import open_background
from tunnelplane.net.sockets import describe, raise_descriptor_limit
from tunnelplane.process_metrics import sample_loop_lag

_SIGNALS: Final = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
]


class Lifecycle:
    """A running command's hooks for signals. The command sets them once it can serve them."""

    def __init__(self) -> None:
        # Awaited on SIGTERM or SIGINT, before the command is cancelled. A second signal ends it.
        self.on_drain: Callable[[], Awaitable[None]] | None = None
        # Awaited on SIGHUP, unless it is still running. Without it, SIGHUP stops the command.
        self.on_reload: Callable[[], Awaitable[None]] | None = None
        # The exit status if a signal ends the command.
        self.status_when_stopped = 0
        self._child: trio.Process | None = None
        self._draining = False
        self._reloading = False

    async def run_child(self, command: Sequence[str], **variables: str) -> int:
        """Run a command on our own terminal, pass signals to it, and return its exit status."""
        try:
            child = await trio.lowlevel.open_process(command, env=os.environ | variables)
        except OSError as error:
            cause = f"cannot run {command[0]!r}: {describe(error)}"
            print(f"Error: {cause}; to fix: check its name and path", file=sys.stderr)
            return 127 if isinstance(error, FileNotFoundError) else 126
        self._child = child
        try:
            status = await child.wait()
        finally:
            self._child = None
            if child.returncode is None:
                child.kill()
                with trio.CancelScope(shield=True):
                    await child.wait()
        return status if status >= 0 else 128 - status

    def _on_signal(self, number: int, nursery: trio.Nursery) -> None:
        if number not in (signal.SIGINT, signal.SIGTERM) and self.on_reload:
            if not self._reloading:
                self._reloading = True
                nursery.start_soon(self._reload, self.on_reload)
        elif self._child:
            # A terminal has already sent its Ctrl-C to the child.
            if number != signal.SIGINT or not _in_foreground():
                self._child.send_signal(number)
        elif self.on_drain and not self._draining:
            self._draining = True
            nursery.start_soon(self._drain, self.on_drain, nursery.cancel_scope)
        else:
            nursery.cancel_scope.cancel()

    async def _reload(self, hook: Callable[[], Awaitable[None]]) -> None:
        try:
            await hook()
        finally:
            self._reloading = False

    async def _drain(self, hook: Callable[[], Awaitable[None]], scope: trio.CancelScope) -> None:
        await hook()
        scope.cancel()


def run(main: Callable[[Lifecycle], Awaitable[int | None]]) -> NoReturn:
    """Run `main` until it returns its exit status, or a signal stops it."""
    raise_descriptor_limit()
    with logs.written_by_a_thread():
        status = trio.run(_supervise, main)
    sys.exit(status)


async def _supervise(main: Callable[[Lifecycle], Awaitable[int | None]]) -> int:
    lifecycle = Lifecycle()
    with trio.open_signal_receiver(*_SIGNALS) as signals:

        async def watch() -> None:
            async for number in signals:
                lifecycle._on_signal(number, nursery)

        async with open_background() as nursery:
            nursery.start_soon(watch)
            nursery.start_soon(sample_loop_lag)
            return await main(lifecycle) or 0
    return lifecycle.status_when_stopped


def _in_foreground() -> bool:
    with suppress(OSError, AttributeError), open("/dev/tty", "rb", buffering=0) as terminal:
        return os.tcgetpgrp(terminal.fileno()) == os.getpgrp()
    return False
