"""Log lines on their way to a stderr that may not be read."""

import os
import select
import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import Final

MAX_WAITING_BYTES: Final = 4 * 2**20
# How long a process that exits waits for its last lines.
EXIT_SECONDS: Final = 1.0


class LogQueue:
    """A bounded queue of lines, and the thread that writes them to a descriptor."""

    def __init__(self, descriptor: int, report_loss: Callable[[int], bytes]) -> None:
        self._descriptor = descriptor
        self._report_loss = report_loss
        self._lines = SimpleQueue[bytes | None]()
        # Each count has one writer: the thread, or `put`, which the logging module serializes.
        self._queued_bytes = self._written_bytes = 0
        self._refused = self._failed = self._reported = 0
        # A daemon, since a write may never return.
        self._thread = threading.Thread(target=self._run, name="write logs", daemon=True)
        self._thread.start()

    @property
    def dropped(self) -> int:
        return self._refused + self._failed

    def put(self, line: bytes) -> None:
        if self._queued_bytes - self._written_bytes >= MAX_WAITING_BYTES:
            self._refused += 1
            return
        if lost := self._refused - self._reported:
            self._reported = self._refused
            line = self._report_loss(lost) + line
        self._queued_bytes += len(line)
        self._lines.put(line)

    def close(self) -> None:
        self._lines.put(None)
        self._thread.join(EXIT_SECONDS)

    def _run(self) -> None:
        while (line := self._lines.get()) is not None:
            try:
                self._write(line)
            except OSError:
                self._failed += 1
            self._written_bytes += len(line)

    def _write(self, line: bytes) -> None:
        # Not through sys.stderr, whose lock a stuck write would keep from the exiting process.
        while line:
            try:
                line = line[os.write(self._descriptor, line) :]
            except BlockingIOError:
                select.select([], [self._descriptor], [])
