"""Appending lines to a file from Trio, which must not wait for a disk.

A thread makes each write. Coming back from a thread through Trio's loop costs far more than a
write to the page cache, so Trio's thread waits for a moment, and goes on if that is not enough.
"""

import contextlib
import math
import threading
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from pathlib import Path
from queue import SimpleQueue
from typing import Final, NoReturn

import trio

from tunnelplane.line_file import LineFile
from tunnelplane.wire.limits import KIB

# The moment. After a write that took longer there is none, until one is quick again.
QUICK_SECONDS: Final = 0.002
# A write that has not returned by then has failed.
HANG_SECONDS: Final = 1.0
BATCH_SECONDS: Final = 0.05
RETRY_SECONDS: Final = 1.0
_MAX_WRITE_BYTES: Final = 256 * KIB
_HUNG: Final = "a write does not return"


class Receipt:
    """The fate of a line that somebody waits for."""

    __slots__ = ("failure", "is_settled", "line", "on_settled")

    def __init__(self, line: bytes) -> None:
        self.line = line
        self.is_settled = False
        self.failure: str | None = None
        # Called in the order of the lines. It must not raise.
        self.on_settled: Callable[[], None] | None = None


class _Write:
    """One write, whose `data` belongs to the thread until `done` is released."""

    __slots__ = ("began", "data", "done", "failure", "lines", "notify", "seconds", "size", "thread")

    def __init__(self, thread: "_FileThread", lines: list[bytes | Receipt]) -> None:
        self.thread = thread
        self.lines = lines
        self.data = bytearray().join(map(_text, lines))
        self.size = len(self.data)
        self.failure: str | None = None
        self.began = time.monotonic()
        self.seconds = math.inf
        self.notify: Callable[[], None] | None = None
        self.done = threading.Lock()
        self.done.acquire()


class _FileThread:
    """The thread that owns a file. It is a daemon, since a write may never return."""

    def __init__(self, file: LineFile) -> None:
        self.file = file
        # None closes the file.
        self.writes = SimpleQueue[_Write | None]()
        threading.Thread(target=self._run, name=f"write {file.path.name}", daemon=True).start()

    def _run(self) -> None:
        while (write := self.writes.get()) is not None:
            began = time.monotonic()
            try:
                self.file.append(write.data)
            except OSError as error:
                write.failure = error.strerror or str(error)
            write.seconds = time.monotonic() - began
            write.done.release()
            if write.notify:
                with contextlib.suppress(trio.RunFinishedError):
                    write.notify()
        self.file.close()


class LineWriter:
    """A queue of lines for one file. It calls `on_result` after each write, good or bad."""

    def __init__(self, max_waiting_bytes: int, on_result: Callable[[], None]) -> None:
        self.failure: str | None = None  # why the file cannot be written, while that lasts
        self._max_waiting_bytes = max_waiting_bytes
        self._on_result = on_result
        self._thread: _FileThread | None = None
        self._write: _Write | None = None
        self._is_quick = True
        self._lines: deque[bytes | Receipt] = deque()
        self._waiting_bytes = 0
        self._unsettled: deque[Receipt] = deque()
        self._wake = trio.Event()
        self._progress = trio.lowlevel.ParkingLot()

    @property
    def path(self) -> Path | None:
        return self._thread.file.path if self._thread else None

    def use(self, file: LineFile | None) -> int:
        """What the old file has not taken goes to the new one. Returns how many lines are lost."""
        self.flush()
        if self._thread:
            self._thread.writes.put(None)
        self._thread = _FileThread(file) if file else None
        self._check_for_hang()
        if file:
            return 0
        self._refuse_all("the file is no longer in use")
        lost = sum(map(bool, map(_text, self._lines)))
        self._lines.clear()
        self._waiting_bytes, self.failure = 0, None
        return lost

    def add(self, line: bytes) -> bool:
        """Queue a line for the next batch. False if there is no room."""
        if self._waiting_bytes >= self._max_waiting_bytes:
            return False
        self._lines.append(line)
        self._waiting_bytes += len(line)
        if self._waiting_bytes >= _MAX_WRITE_BYTES and self.failure is None:
            self.flush()
        self._wake.set()
        return True

    def write(self, line: bytes) -> Receipt:
        """Write a line now, behind all that waits. If that fails, it is not tried again."""
        receipt = Receipt(line)
        if self._write and self.failure:
            receipt.is_settled, receipt.failure = True, self.failure
        else:
            self._lines.append(receipt)
            self._unsettled.append(receipt)
            self.flush()
        return receipt

    def flush(self) -> None:
        """Start to write what waits, unless a write is under way."""
        if self._write or not self._lines or not self._thread:
            return
        write = self._begin(self._thread)
        # Those who already wait are told in a turn of their own, not within this call.
        may_wait = self._is_quick and not (self._unsettled and self._unsettled[0].on_settled)
        if may_wait and write.done.acquire(timeout=QUICK_SECONDS):
            self._finish(write)
        else:
            self._finish_later(write)

    async def run(self) -> NoReturn:
        while True:
            await self._wake.wait()
            await trio.sleep(RETRY_SECONDS if self.failure else BATCH_SECONDS)
            self._wake = trio.Event()
            self._check_for_hang()
            self.flush()

    async def drain(self) -> None:
        """Write what waits, after a cancellation too. It gives up once a write fails or hangs."""
        self._refuse_all("the process is stopping")
        self.flush()
        with trio.CancelScope(shield=True):
            while self._write and self.failure is not _HUNG:
                with trio.move_on_after(BATCH_SECONDS):
                    await self._progress.park()
                self._check_for_hang()
                if self.failure is None:
                    self.flush()

    def _begin(self, thread: _FileThread) -> _Write:
        lines: list[bytes | Receipt] = []
        size = 0
        while self._lines and size < _MAX_WRITE_BYTES:
            lines.append(line := self._lines.popleft())
            size += len(_text(line))
        write = self._write = _Write(thread, lines)
        self._waiting_bytes -= _unawaited_bytes(lines)
        thread.writes.put(write)
        return write

    def _finish_later(self, write: _Write) -> None:
        token = trio.lowlevel.current_trio_token()
        write.notify = notify = partial(token.run_sync_soon, self._finish, write)
        # The thread may have looked for `notify` just before it was set.
        if not write.done.locked():
            notify()
        self._wake.set()

    def _finish(self, write: _Write) -> None:
        if write is not self._write:
            return
        self._is_quick, self.failure = write.seconds < QUICK_SECONDS, write.failure
        written, rest = write.size - len(write.data), list[bytes | Receipt]()
        done = []
        for line in write.lines:
            size = len(_text(line))
            if written >= size:
                done.append(line)
            elif written > 0:  # A pipe cannot take half a line back, so it must get the rest.
                rest.append(_text(line)[written:])
            elif not isinstance(line, Receipt):
                rest.append(line)
            written -= size
        self._lines.extendleft(reversed(rest))
        self._waiting_bytes += _unawaited_bytes(rest)
        for line in done:
            if self._unsettled and self._unsettled[0] is line:
                self._settle(None)
        if self.failure:
            self._refuse_all(self.failure)
        self._write = None
        self._on_result()
        self._progress.unpark_all()
        self._go_on()

    def _go_on(self) -> None:
        if self._unsettled and self._thread and not self._write:
            self._finish_later(self._begin(self._thread))
        elif self._lines:
            self._wake.set()

    def _check_for_hang(self) -> None:
        if (write := self._write) is None:
            return
        self._wake.set()
        if write.done.locked() and time.monotonic() - write.began >= HANG_SECONDS:
            self.failure = _HUNG
            self._refuse_all(_HUNG)
            self._on_result()
            if write.thread is not self._thread:
                self._write = None
                self._go_on()

    def _settle(self, failure: str | None) -> None:
        receipt = self._unsettled.popleft()
        receipt.is_settled, receipt.failure = True, failure
        if receipt.on_settled:
            receipt.on_settled()

    def _refuse_all(self, failure: str) -> None:
        """Take back each awaited line that the thread does not have."""
        if not self._unsettled:
            return
        refused, kept = set(self._unsettled), []
        while refused and self._lines:
            if isinstance(line := self._lines.pop(), Receipt):
                refused.remove(line)
            else:
                kept.append(line)
        self._lines.extend(reversed(kept))
        for _ in range(len(self._unsettled)):
            self._settle(failure)


def _text(line: bytes | Receipt) -> bytes:
    return line.line if isinstance(line, Receipt) else line


def _unawaited_bytes(lines: list[bytes | Receipt]) -> int:
    """Whoever waits for a line accounts for it."""
    return sum(len(line) for line in lines if isinstance(line, bytes))
