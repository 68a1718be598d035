"""Keeping one direction of a tunnel in order across two paths. No I/O: time is an argument."""

from typing import Final, NamedTuple

# What Python spends on a held message beyond its bytes, so that empty frames count too.
_ITEM_OVERHEAD: Final = 128


def weight(item: bytes) -> int:
    return len(item) + _ITEM_OVERHEAD


class Mark(NamedTuple):
    """A high-water mark: how many items, of what total weight."""

    items: int
    weight: int


class SendOrder:
    """The numbers of what a leg has sent, and how much of it the far leg has yet to release."""

    __slots__ = ("_confirmed", "_confirmed_weight", "_sent", "_sent_weight", "waiting_since")

    def __init__(self) -> None:
        self._sent = self._sent_weight = self._confirmed = self._confirmed_weight = 0
        # The last sign of progress. It means nothing while the outbox is settled.
        self.waiting_since = 0.0

    @property
    def settled(self) -> bool:
        return self._confirmed == self._sent

    @property
    def under_way(self) -> int:
        return self._sent_weight - self._confirmed_weight

    @property
    def mark(self) -> Mark:
        return Mark(self._sent, self._sent_weight)

    def number(self, item: bytes, now: float) -> int:
        if self._confirmed == self._sent:
            self.waiting_since = now
        self._sent += 1
        self._sent_weight += weight(item)
        return self._sent - 1

    def confirm(self, mark: Mark, now: float) -> int:
        """Take the far side's mark, and return the weight that is no longer under way."""
        if not self._confirmed < mark.items <= self._sent:
            return 0
        freed = mark.weight - self._confirmed_weight
        self._confirmed, self._confirmed_weight = mark
        self.waiting_since = now
        return freed


class ReceiveOrder:
    """A buffer that releases each numbered item once and in order, however they arrive."""

    __slots__ = ("_held", "_released", "_released_weight")

    def __init__(self) -> None:
        self._released = self._released_weight = 0
        self._held: dict[int, bytes] = {}

    @property
    def mark(self) -> Mark:
        return Mark(self._released, self._released_weight)

    def put(self, number: int, item: bytes) -> None:
        if number >= self._released:
            self._held[number] = item

    def take(self) -> bytes | None:
        """The next item, unless it has yet to arrive."""
        item = self._held.pop(self._released, None)
        if item is not None:
            self._released += 1
            self._released_weight += weight(item)
            if not self._held:
                self._held.clear()  # Gives back the table that a burst has grown.
        return item

    def clear(self) -> None:
        self._held.clear()
