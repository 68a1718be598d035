"""What a policy remembers. A new policy starts with nothing."""

from collections.abc import Hashable
from typing import Generic, TypeVar

_V = TypeVar("_V")


class Cache(Generic[_V]):
    """A map with a limit on its total weight, at which it empties."""

    def __init__(self, max_weight: int) -> None:
        self._entries: dict[Hashable, _V] = {}
        self._max_weight = max_weight
        self._weight = 0
        self.get = self._entries.get

    def put(self, key: Hashable, value: _V, weight: int = 1) -> _V:
        if self._weight + weight > self._max_weight:
            self.clear()
        self._weight += weight
        self._entries[key] = value
        return value

    def clear(self) -> None:
        self._entries.clear()
        self._weight = 0
