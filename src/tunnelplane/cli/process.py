"""What the process settles before it loads a command: its streams, SIGHUP, and being PID 1."""

import io
import os
import signal
import socket
import sys
from collections.abc import Sequence
from contextlib import suppress
from typing import Final

_RELOADING: Final = (["gateway"], ["sidecar"], ["connect", "serve"])
# Linux's `si_code` for a signal that no process sent, such as a terminal's.
_FROM_KERNEL: Final = 0x80


class EarlyHangUp:
    """The handler of SIGHUP while a command that reloads is being loaded."""

    def __init__(self, was_ignored: bool) -> None:
        self.was_ignored = was_ignored
        self.received = False

    def __call__(self, *_: object) -> None:
        self.received = True


def hold_hang_up(arguments: Sequence[str]) -> None:
    """For a command that reloads, keep SIGHUP from ending it before it can."""
    if sys.platform != "win32" and any(arguments[: len(name)] == name for name in _RELOADING):
        was_ignored = signal.getsignal(signal.SIGHUP) is signal.SIG_IGN
        signal.signal(signal.SIGHUP, EarlyHangUp(was_ignored))


def open_streams() -> None:
    """Fill the place of a closed standard stream, which a socket would otherwise take."""
    for descriptor, name in enumerate(("stdin", "stdout", "stderr")):
        if getattr(sys, name) is None:
            _discard(descriptor)
            mode = "w" if descriptor else "r"
            setattr(sys, name, os.fdopen(descriptor, mode, closefd=False))
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors == "strict":
        sys.stdout.reconfigure(errors="backslashreplace")


def flush_streams() -> None:
    """Drop what cannot be written, or Python would report it at exit, and exit with 120."""
    for descriptor, stream in enumerate((sys.stdout, sys.stderr), 1):
        try:
            stream.flush()
        except OSError:
            _discard(descriptor)


def _discard(descriptor: int) -> None:
    if (nowhere := os.open(os.devnull, os.O_RDWR)) != descriptor:
        os.dup2(nowhere, descriptor)
        os.close(nowhere)
    os.set_inheritable(descriptor, True)


def leave_first_process() -> None:
    """As a container's PID 1, go on in a child. The parent reaps orphans and passes signals on."""
    if sys.platform == "linux" and os.getpid() == 1:
        from_terminal = {signal.SIGINT, signal.SIGQUIT, signal.SIGWINCH}
        awaited = signal.valid_signals() - {signal.SIGTSTP, signal.SIGTTIN, signal.SIGTTOU}
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, awaited)
        if not (child := os.fork()):
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
            return
        while True:
            sent = signal.sigwaitinfo(awaited)
            if sent.si_signo == signal.SIGCHLD:
                while (ended := os.waitpid(-1, os.WNOHANG))[0]:
                    if ended[0] == child:
                        os._exit(exit_status(os.waitstatus_to_exitcode(ended[1])))
            # A terminal has sent its own to the child too.
            elif sent.si_code != _FROM_KERNEL or sent.si_signo not in from_terminal:
                os.kill(child, sent.si_signo)


def exit_status(returncode: int) -> int:
    """As a shell gives it: 128 plus the signal, for a process that one killed."""
    return returncode if returncode >= 0 else 128 - returncode


def notify_systemd(address: str, state: str) -> None:
    """Send a line of sd_notify's protocol. `address` is the value of NOTIFY_SOCKET."""
    if sys.platform == "linux" and address:
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sock:
            sock.setblocking(False)
            sock.sendto(state.encode(), "\0" + address[1:] if address[0] == "@" else address)
