"""The latest audit records, kept in memory for the admin API."""

import itertools
from collections import defaultdict, deque
from typing import Final

# Of each event type, so that traffic cannot push an operator's changes out.
MAX_RECENT_RECORDS: Final = 1000


class Recent:
    """The latest audit records of each event type."""

    def __init__(self, gateway_id: str) -> None:
        self._gateway_id = gateway_id
        self._numbers = itertools.count()
        self._by_type: defaultdict[object, deque[tuple[float, int, bytes]]] = defaultdict(
            lambda: deque(maxlen=MAX_RECENT_RECORDS)
        )

    def add(self, event_type: object, now: float, line: bytes) -> None:
        self._by_type[event_type].append((now, next(self._numbers), line))

    def page(self, event_type: str, before: str, limit: int) -> tuple[int, dict[str, str]]:
        """How many there are, and the newest `before` a key. Keys sort across gateways."""
        lines = {
            f"{now:018.6f}-{self._gateway_id}-{number:012x}": line
            for kept_type, kept in self._by_type.items()
            if event_type in ("", kept_type)
            for now, number, line in kept
        }
        keys = sorted((key for key in lines if not before or key < before), reverse=True)
        return len(lines), {key: lines[key].decode() for key in keys[:limit]}
