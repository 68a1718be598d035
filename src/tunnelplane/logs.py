"""Structured logs: an event and named fields, on top of the standard `logging` module.

Importing this configures nothing. The commands call `configure`; a program that embeds us sees
ordinary records under the logger `tunnelplane`.
"""

import json
import logging
import math
import re
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from typing import ClassVar, TextIO

from tunnelplane.log_queue import LogQueue

ROOT = "tunnelplane"
LEVELS = {
    "debug": logging.DEBUG,
    "info": logging.INFO,
    "warn": logging.WARNING,
    "warning": logging.WARNING,
    "error": logging.ERROR,
}
# Room for any topic, hint or remedy, while a peer cannot fill a disk with one field.
MAX_VALUE_CHARACTERS = 1024

_BARE_WORD = re.compile(r'[^\s"=\\]+')

_Value = str | int | float | bool | None


def printable(text: str) -> str:
    """Escape whatever could start a new line, drive a terminal or reorder what is shown."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def clipped(text: str) -> str:
    excess = len(text) - MAX_VALUE_CHARACTERS
    return text if excess <= 0 else f"{text[:MAX_VALUE_CHARACTERS]}...({excess} more)"


class Unclipped(str):
    """A field's value that its writer has cut to a limit of its own."""


def _plain(value: object) -> _Value:
    if value is None or isinstance(value, int | Unclipped):
        return value
    if isinstance(value, float) and math.isfinite(value):
        return value
    text = str(value)
    if isinstance(value, BaseException) and not text:
        text = type(value).__name__
    return clipped(text)


def _word(value: _Value) -> str:
    if isinstance(value, str) and _BARE_WORD.fullmatch(value):
        return printable(value)
    return printable(json.dumps(value, ensure_ascii=False))


class _LogMessage:
    """A record's message. Formatters other than ours show it as `event key=value ...`."""

    def __init__(self, event: str, fields: dict[str, object]) -> None:
        self.event = str(_plain(event))
        self.fields = {name: _plain(value) for name, value in fields.items()}

    def __str__(self) -> str:
        pairs = (f"{name}={_word(value)}" for name, value in self.fields.items())
        return " ".join([printable(self.event), *pairs])


class Logger:
    """A logger whose lines are an event and named fields."""

    def __init__(self, logger: logging.Logger) -> None:
        self._logger = logger

    def debug(self, event: str, /, **fields: object) -> None:
        self._log(logging.DEBUG, event, fields)

    def info(self, event: str, /, **fields: object) -> None:
        self._log(logging.INFO, event, fields)

    def warning(self, event: str, /, **fields: object) -> None:
        self._log(logging.WARNING, event, fields)

    def error(self, event: str, /, **fields: object) -> None:
        self._log(logging.ERROR, event, fields)

    def exception(self, event: str, /, **fields: object) -> None:
        """Log an error with the traceback of the exception being handled."""
        self._log(logging.ERROR, event, fields, traceback=True)

    def _log(
        self, level: int, event: str, fields: dict[str, object], traceback: bool = False
    ) -> None:
        if self._logger.isEnabledFor(level):
            self._logger.log(level, _LogMessage(event, fields), exc_info=traceback, stacklevel=3)


def get_logger(name: str) -> Logger:
    """The logger `tunnelplane.<name>`. A module's `__name__` works too."""
    return Logger(logging.getLogger(name if name.split(".")[0] == ROOT else f"{ROOT}.{name}"))


def _entry(record: logging.LogRecord) -> _LogMessage:
    return (
        record.msg if isinstance(record.msg, _LogMessage) else _LogMessage(record.getMessage(), {})
    )


def _timestamp(record: logging.LogRecord) -> str:
    moment = datetime.fromtimestamp(record.created, UTC)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


class _JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = _entry(record)
        line: dict[str, _Value] = {
            "time": _timestamp(record),
            "level": record.levelname.lower(),
            "logger": record.name,
            "event": entry.event,
        }
        for name, value in entry.fields.items():
            line[f"{name}_" if name in line else name] = value
        if record.exc_info:
            line["traceback"] = self.formatException(record.exc_info)
        return json.dumps(line)


class _ConsoleFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        lines = [f"{_timestamp(record)} {record.levelname.lower():7} {_entry(record)}"]
        if record.exc_info:
            # Indented, so that text in an exception cannot pass for a line of ours.
            traceback = self.formatException(record.exc_info)
            lines += (f"    {printable(line)}" for line in traceback.split("\n"))
        return "\n".join(lines)


class _StderrHandler(logging.StreamHandler[TextIO]):
    """The writer to stderr: at once, or through the queue while there is one."""

    queue: ClassVar[LogQueue | None] = None

    def emit(self, record: logging.LogRecord) -> None:
        if self.queue is None:
            super().emit(record)
        else:
            self.queue.put(self.encode(record))

    def encode(self, record: logging.LogRecord) -> bytes:
        return f"{self.format(record)}\n".encode(self.stream.encoding, "backslashreplace")


def _loss_line(count: int) -> bytes:
    fields = {"lines": count, "cause": "stderr was not read", "remedy": "read it faster"}
    message = _LogMessage("log lines dropped", dict(fields))
    record = logging.LogRecord(ROOT, logging.WARNING, "", 0, message, None, None)
    handlers = logging.getLogger(ROOT).handlers
    return b"".join(each.encode(record) for each in handlers if isinstance(each, _StderrHandler))


@contextmanager
def written_by_a_thread() -> Iterator[None]:
    """During the block, logging never waits for stderr: lines queue up, and then are dropped."""
    with suppress(AttributeError, OSError):  # A stderr with no descriptor cannot block.
        _StderrHandler.queue = LogQueue(sys.stderr.fileno(), _loss_line)
    try:
        yield
    finally:
        queue, _StderrHandler.queue = _StderrHandler.queue, None
        if queue:
            queue.close()


def dropped_lines() -> int:
    return _StderrHandler.queue.dropped if _StderrHandler.queue else 0


def configure(level: str = "info", format: str | None = None) -> None:
    """Send our logs to stderr, replacing any earlier choice.

    `format` is `json` or `console`. Without one, a terminal gets `console` and all else `json`.
    """
    console = format.lower() == "console" if format else sys.stderr.isatty()
    handler = _StderrHandler(sys.stderr)
    handler.setFormatter(_ConsoleFormatter() if console else _JsonFormatter())
    root = logging.getLogger(ROOT)
    root.handlers = [handler]
    root.propagate = False
    set_level(level)


def set_level(level: str) -> None:
    logging.getLogger(ROOT).setLevel(LEVELS[level.lower()])


class Throttle:
    """A rate limit on log lines that a peer can cause: `burst` in every `interval` seconds."""

    def __init__(
        self, interval: float = 1.0, burst: int = 1, clock: Callable[[], float] = time.monotonic
    ) -> None:
        self._interval = interval
        self._burst = burst
        self._clock = clock
        self._window_ends = -math.inf
        self._room = 0
        self._held_back = 0

    def __call__(self, write: Callable[..., None], event: str, /, **fields: object) -> None:
        now = self._clock()
        if now >= self._window_ends:
            self._window_ends = now + self._interval
            self._room = self._burst
        if not self._room:
            self._held_back += 1
            return
        self._room -= 1
        if self._held_back:
            fields["held_back"], self._held_back = self._held_back, 0
        write(event, **fields)
