"""The kinds of value that both files use, and how each is read from text."""

import difflib
import os
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Annotated, Literal, TypeVar

import msgspec

from tunnelplane.config.addresses import Address, parse_listen_address
from tunnelplane.config.errors import BadValue, ConfigError, quoted
from tunnelplane.wire.globs import check_pattern
from tunnelplane.wire.topics import check_segment

NO_LIMIT = -1
MAX_INTEGER = 2**63 - 1  # what the wire's int64 fields hold
DRAIN_TIMEOUT_MS = 10_000
MAX_DRAIN_TIMEOUT_MS = 600_000

_T = TypeVar("_T")

# Marks a key that must not be left blank, where reading that as "unset" would widen access.
NOT_EMPTY = object()

_TRUE = ("true", "yes", "on", "1")
_FALSE = ("false", "no", "off", "0")


def parse_bool(text: str) -> bool:
    if text.lower() not in _TRUE + _FALSE:
        raise BadValue(f"{quoted(text)} is not true or false", "write one of the two")
    return text.lower() in _TRUE


@dataclass(frozen=True, slots=True)
class WholeNumber:
    least: int
    most: int

    def __call__(self, text: str) -> int:
        if not re.fullmatch(r"[+-]?[0-9][0-9_]{0,30}", text):
            remedy = "write digits only, with no unit or separator"
            raise BadValue(f"{quoted(text)} is not a whole number", remedy)
        number = int(text.replace("_", ""))
        if not self.least <= number <= self.most:
            low = number < self.least
            remedy = f"use {self.least} or more" if low else f"use at most {self.most}"
            raise BadValue(f"{number} is out of range", remedy)
        return number


def integer(least: int, most: int = MAX_INTEGER) -> WholeNumber:
    """A parser whose bounds the admin API can read."""
    return WholeNumber(least, most)


def choose(text: str, choices: Collection[str]) -> str:
    """The choice that `text` spells, in any letter case."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    if text.lower() in by_lower_case:
        return by_lower_case[text.lower()]
    remedy = f"use one of: {', '.join(choices)}"
    if nearest := difflib.get_close_matches(text[:64].lower(), by_lower_case, n=1):
        remedy = f"did you mean {by_lower_case[nearest[0]]}? Or {remedy}"
    raise BadValue(f"{quoted(text)} is not known", remedy)


def parse_log_level(text: str) -> str:
    return "warn" if text.lower() == "warning" else choose(text, ("debug", "info", "warn", "error"))


def _parse_time(text: str) -> datetime:
    example = "write it as 2030-01-01T00:00:00Z"
    try:
        moment = datetime.fromisoformat(text.upper())
        if moment.tzinfo:
            return moment.astimezone(UTC)
    except (ValueError, OverflowError):
        raise BadValue(f"{quoted(text)} is not a date and time", example) from None
    raise BadValue(f"{quoted(text)} has no time zone", example)


def variable(name: str, parse: Callable[[str], _T]) -> _T | None:
    """An environment variable's value, if it has one. Raises ConfigError."""
    text = os.environ.get(name, "").strip()
    try:
        return parse(text) if text else None
    except BadValue as error:
        raise ConfigError(error.cause, error.remedy, file=f"${name}") from None


def drain_timeout_ms(otherwise: int = DRAIN_TIMEOUT_MS) -> int:
    """How long a stopping process waits for its tunnels. The environment wins over a file."""
    seconds = variable("SHUTDOWN_DRAIN_TIMEOUT_SECS", integer(-MAX_INTEGER))
    return otherwise if seconds is None else min(max(seconds, 1) * 1000, MAX_DRAIN_TIMEOUT_MS)


def _parse_listen_or_off(text: str) -> Address | None:
    return None if text.lower() in ("off", "false", "no") else parse_listen_address(text)


Listen = Annotated[Address, parse_listen_address]
ListenOrOff = Annotated[Address | None, _parse_listen_or_off]
Segment = Annotated[str, check_segment]
Pattern = Annotated[str, check_pattern]
Expiry = Annotated[datetime | None, _parse_time, NOT_EMPTY]
Positive = Annotated[int, integer(1)]
Limit = Annotated[int, integer(NO_LIMIT)]
DrainTimeout = Annotated[int, integer(1000, MAX_DRAIN_TIMEOUT_MS)]


class Section(msgspec.Struct, frozen=True):
    """A mapping in a file. Its attributes are the keys."""


class Logging(Section, frozen=True, kw_only=True):
    level: Annotated[str, parse_log_level] = "info"
    format: Literal["json", "console"] | None = None  # None: console on a terminal, else json
