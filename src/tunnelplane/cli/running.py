"""Running a command: its signals, and its child process."""

import os
import signal
import sys
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from contextlib import ExitStack, asynccontextmanager, contextmanager, suppress
from typing import Final, NoReturn

import trio

from tunnelplane import logs
from tunnelplane.cli.process import EarlyHangUp, exit_status, notify_systemd
from tunnelplane.net.nurseries import open_background
from tunnelplane.net.sockets import describe, raise_descriptor_limit

_STOPPING: Final = (signal.SIGINT, signal.SIGTERM)
_HANG_UP: Final[int | None] = getattr(signal, "SIGHUP", None)


def _heeded(*names: str) -> list[int]:
    """Those that this system has, but for any that whoever started us had set to be ignored."""
    numbers = (getattr(signal, name) for name in names if hasattr(signal, name))
    return [number for number in numbers if signal.getsignal(number) is not signal.SIG_IGN]


class Lifecycle:
    """A running command's hooks for signals. The command sets them, and then calls `ready`."""

    def __init__(self) -> None:
        # Awaited on SIGTERM or SIGINT, before the command is cancelled. A second signal ends it.
        self.on_drain: Callable[[], Awaitable[None]] | None = None
        # Awaited on SIGHUP, one at a time. Without it, SIGHUP stops the command.
        self.on_reload: Callable[[], Awaitable[None]] | None = None
        # The exit status if a signal ends the command.
        self.status_when_stopped = 0
        handler = signal.getsignal(_HANG_UP) if _HANG_UP else None
        self._early = handler if isinstance(handler, EarlyHangUp) else None
        # Taken out, so that no child speaks for us.
        self._systemd = os.environ.pop("NOTIFY_SOCKET", "")
        self._nursery: trio.Nursery
        self._child: trio.Process | None = None
        self._draining = self._reloading = self._reload_is_due = False

    def ready(self) -> None:
        """Tell systemd, and act on a SIGHUP that came during the start."""
        notify_systemd(self._systemd, "READY=1")
        if self._reload_is_due or (self._early and self._early.received):
            self._reload_soon()

    def stop(self) -> None:
        """Do what SIGTERM does to a command that has no child."""
        notify_systemd(self._systemd, "STOPPING=1")
        if self.on_drain and not self._draining:
            self._draining = True
            self._nursery.start_soon(self._drain, self.on_drain)
        else:
            self._nursery.cancel_scope.cancel()

    async def run_child(self, command: Sequence[str], **variables: str) -> int:
        """Run a command on our own terminal, pass signals to it, and return its exit status."""
        try:
            with self._inherited_hang_up():
                child = await trio.lowlevel.open_process(command, env=os.environ | variables)
        except OSError as error:
            cause = f"cannot run {command[0]!r}: {describe(error)}"
            with suppress(OSError):
                print(f"Error: {cause}; to fix: check its name and path", file=sys.stderr)
            return 127 if isinstance(error, FileNotFoundError) else 126
        self._child = child
        try:
            async with self._watching("SIGQUIT", "SIGUSR1", "SIGUSR2", "SIGWINCH"):
                status = await child.wait()
        finally:
            self._child = None
            if child.returncode is None:
                child.kill()
                with trio.CancelScope(shield=True):
                    await child.wait()
        return exit_status(status)

    @contextmanager
    def _inherited_hang_up(self) -> Iterator[None]:
        """Under nohup a child must ignore SIGHUP, though we reload on it."""
        with ExitStack() as stack:
            if _HANG_UP and self._early and self._early.was_ignored:
                stack.callback(signal.signal, _HANG_UP, signal.signal(_HANG_UP, signal.SIG_IGN))
            yield

    @asynccontextmanager
    async def _watching(self, *names: str) -> AsyncIterator[trio.Nursery]:
        """The handlers outlast the nursery, so that a signal cannot cut a last flush short."""

        async def watch(signals: AsyncIterator[int]) -> None:
            async for number in signals:
                self._on_signal(number)

        with ExitStack() as stack:
            async with open_background() as nursery:
                if numbers := _heeded(*names):
                    signals = stack.enter_context(trio.open_signal_receiver(*numbers))
                    nursery.start_soon(watch, signals)
                yield nursery

    def _on_signal(self, number: int) -> None:
        if number == _HANG_UP and (self.on_reload or self._early):
            self._reload_soon()
        elif self._child:
            if not _terminal_has_sent(number):
                self._child.send_signal(number)
        elif number in (*_STOPPING, _HANG_UP):
            self.stop()

    def _reload_soon(self) -> None:
        self._reload_is_due = True
        if self.on_reload and not self._reloading:
            self._reloading = True
            self._nursery.start_soon(self._reload, self.on_reload)

    async def _reload(self, hook: Callable[[], Awaitable[None]]) -> None:
        # The file may have changed again since this reload read it.
        while self._reload_is_due:
            self._reload_is_due = False
            await hook()
        self._reloading = False

    async def _drain(self, hook: Callable[[], Awaitable[None]]) -> None:
        await hook()
        self._nursery.cancel_scope.cancel()


def run(main: Callable[[Lifecycle], Awaitable[int | None]]) -> NoReturn:
    """Run `main` until it returns its exit status, or a signal stops it."""
    raise_descriptor_limit()
    with logs.written_by_a_thread():
        status = trio.run(_supervise, main)
    sys.exit(status)


async def _supervise(main: Callable[[Lifecycle], Awaitable[int | None]]) -> int:
    lifecycle = Lifecycle()
    async with lifecycle._watching("SIGINT", "SIGTERM", "SIGHUP") as lifecycle._nursery:
        return await main(lifecycle) or 0
    return lifecycle.status_when_stopped


def _terminal_has_sent(number: int) -> bool:
    """Whether it is a signal that a terminal sends to all in its foreground, and we are there."""
    if sys.platform == "win32":
        return number == signal.SIGINT
    if number in (signal.SIGINT, signal.SIGQUIT, signal.SIGWINCH):
        with suppress(OSError), open("/dev/tty", "rb", buffering=0) as terminal:
            return os.tcgetpgrp(terminal.fileno()) == os.getpgrp()
    return False
