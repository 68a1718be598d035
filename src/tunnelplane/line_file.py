"""A file of whole lines, which follows its path when a log is rotated."""

import contextlib
import os
import stat
from pathlib import Path

# Non-blocking, so that a pipe whose reader has stopped fails like a full disk.
_FLAGS = os.O_WRONLY | os.O_APPEND | os.O_CREAT | getattr(os, "O_NONBLOCK", 0)
_MODE = 0o640


class LineFile:
    """A file that whole lines are appended to. Every method but `close` may raise OSError."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._open()

    def append(self, lines: bytearray) -> None:
        """Remove from `lines` what was written. After a failure, call again with the rest."""
        self._follow_rotation()
        written = 0
        try:
            while written < len(lines):
                written += os.write(self._descriptor, lines[written:])
        except OSError:
            torn = written - (lines.rfind(b"\n", 0, written) + 1)
            if torn and stat.S_ISREG(self._status.st_mode):
                with contextlib.suppress(OSError):  # else the next call finishes the line
                    end = os.lseek(self._descriptor, 0, os.SEEK_CUR)
                    os.ftruncate(self._descriptor, end - torn)
                    written -= torn
            raise
        finally:
            del lines[:written]

    def close(self) -> None:
        with contextlib.suppress(OSError):
            os.close(self._descriptor)

    def _open(self) -> None:
        self._descriptor = os.open(self.path, _FLAGS, _MODE)
        self._status = os.fstat(self._descriptor)
        if stat.S_ISREG(self._status.st_mode) and self._status.st_size:
            self._end_last_line()

    def _end_last_line(self) -> None:
        """A power cut can leave half a line. It must not spoil the next one."""
        with contextlib.suppress(OSError), self.path.open("rb") as file:
            file.seek(-1, os.SEEK_END)
            if file.read(1) != b"\n":
                os.write(self._descriptor, b"\n")

    def _follow_rotation(self) -> None:
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.stat(self.path), self._status):
                return
        old = self._descriptor
        self._open()
        os.close(old)
