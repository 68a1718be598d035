"""Who holds each slot of a limited supply, and who gives way when none is left."""

from collections.abc import Iterator
from typing import Generic, TypeVar

_T = TypeVar("_T")


class Shares(Generic[_T]):
    """The slots in use, by their holders."""

    def __init__(self) -> None:
        self._held: dict[str, dict[_T, None]] = {}
        # The holders of each count, so that finding the largest share takes no search.
        self._by_count: dict[int, dict[str, None]] = {}
        self._most = 0

    def __bool__(self) -> bool:
        return bool(self._held)

    def add(self, holder: str, slot: _T) -> None:
        slots = self._held.setdefault(holder, {})
        slots[slot] = None
        self._move(holder, len(slots) - 1, len(slots))

    def remove(self, holder: str, slot: _T) -> None:
        slots = self._held[holder]
        del slots[slot]
        if not slots:
            del self._held[holder]
        self._move(holder, len(slots) + 1, len(slots))

    def count(self, holder: str) -> int:
        return len(self._held.get(holder, ()))

    def largest(self) -> str:
        """A holder of the most slots. There must be one."""
        return next(reversed(self._by_count[self._most]))

    def yielding_to(self, newcomer: str) -> str | None:
        """Who gives up a slot. It keeps at least the newcomer's share, so none moves back."""
        return self.largest() if self._most > self.count(newcomer) + 1 else None

    def newest_first(self, holder: str) -> Iterator[_T]:
        return reversed(self._held[holder])

    def _move(self, holder: str, old: int, new: int) -> None:
        if new:
            self._by_count.setdefault(new, {})[holder] = None
        if old:
            del self._by_count[old][holder]
            if not self._by_count[old]:
                del self._by_count[old]
        if new > self._most or self._most not in self._by_count:
            self._most = new
