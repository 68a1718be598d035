"""The pairs that stages attach to a request, and which of them are refused. No I/O."""

import re
from collections.abc import Collection, Iterable
from typing import Final

from tunnelplane.middleware.redaction import redact
from tunnelplane.wire.limits import KIB

MAX_KEY_BYTES: Final = 96
MAX_VALUE_BYTES: Final = 4 * KIB
MAX_STAGE_BYTES: Final = 16 * KIB
MAX_REQUEST_BYTES: Final = 32 * KIB

_KEY: Final = re.compile(r"[a-z][a-z0-9_-]*+(?:\.[a-z0-9][a-z0-9_-]*+)++")

Pair = tuple[str, str]


def _size(text: str) -> int:
    return len(text.encode(errors="replace"))


def key_fault(key: str) -> str | None:
    if _size(key) > MAX_KEY_BYTES:
        return "key_too_long"
    return None if _KEY.fullmatch(key) else "bad_key"


def screen(pairs: Iterable[Pair], declared: Collection[str]) -> tuple[list[Pair], list[str]]:
    """One stage's pairs that may stay, redacted, and the reason for each that may not."""
    kept, reasons, room = [], [], MAX_STAGE_BYTES
    for key, value in pairs:
        if fault := key_fault(key):
            reasons.append(fault)
        elif key not in declared:
            reasons.append("not_allowlisted")
        elif _size(value) > MAX_VALUE_BYTES:
            reasons.append("value_too_long")
        elif (size := len(key) + _size(value := redact(value))) > room:
            reasons.append("middleware_cap")
        else:
            room -= size
            kept.append((key, value))
    return kept, reasons


class Metadata:
    """One request's pairs, in order and with repeats."""

    __slots__ = ("_room", "pairs")

    def __init__(self) -> None:
        self.pairs: tuple[Pair, ...] = ()
        self._room = MAX_REQUEST_BYTES

    def add(self, screened: Iterable[Pair]) -> list[str]:
        """Returns the reason for each pair that is refused."""
        kept, reasons = [], []
        for key, value in screened:
            if (size := len(key) + _size(value)) > self._room:
                reasons.append("request_cap")
            else:
                self._room -= size
                kept.append((key, value))
        self.pairs += tuple(kept)
        return reasons

    def note_error(self, entry: str, kind: str) -> None:
        """Outside the cap, so that no stage can crowd out the record of a failure."""
        self.pairs += ((f"mw.{entry.lower()}.error_kind", kind),)
