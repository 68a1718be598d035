"""Whose data leaves a stream next: deficit round robin among callers, and then their outlets.

Each caller in turn is granted the same number of bytes, which it passes to its outlets in turn.
An outlet saves its grants until they pay for its next message, but for one turn's worth.
"""

from collections import OrderedDict
from collections.abc import Iterator
from typing import Generic, Protocol, TypeVar

_Member = TypeVar("_Member")


class Waiting(Protocol):
    """An outlet, as its turns see it."""

    deficit: int

    @property
    def budget(self) -> object:
        """Outlets with the same budget have the same caller."""

    def next_size(self, turn: int) -> int: ...

    def give_message(self, leaving: bytearray) -> None:
        """It leaves its `SendTurns` if this was its last message."""

    def discard(self) -> None: ...


class _Line(Generic[_Member]):
    """Those who wait for a turn.

    Newcomers go first, so that a keystroke does not wait for a whole round. Together they send
    only as much as the last old member could, so that they cannot starve the others.
    """

    __slots__ = ("_fresh_share", "fresh", "old")

    def __init__(self) -> None:
        self.fresh: OrderedDict[_Member, None] = OrderedDict()
        self.old: OrderedDict[_Member, None] = OrderedDict()
        self._fresh_share = 0

    def first(self) -> tuple[_Member, bool]:
        fresh = not self.old or bool(self._fresh_share and self.fresh)
        return next(iter(self.fresh if fresh else self.old)), fresh

    def end_turn(self, member: _Member, fresh: bool, sent: int, turn: int) -> None:
        self._fresh_share = max(self._fresh_share - sent, 0) if fresh else max(sent, turn)
        if member in self.old:
            self.old.move_to_end(member)
        elif member in self.fresh:
            self.old[member] = self.fresh.pop(member)

    def remove(self, member: _Member) -> None:
        (self.old if member in self.old else self.fresh).pop(member, None)


class SendTurns:
    """The outlets that have data for one stream."""

    __slots__ = ("_line", "callers")

    def __init__(self) -> None:
        # Empty if no outlet waits.
        self.callers: dict[object, _Line[Waiting]] = {}
        self._line: _Line[object] = _Line()

    def __iter__(self) -> Iterator[Waiting]:
        for line in self.callers.values():
            yield from line.fresh
            yield from line.old

    def join(self, outlet: Waiting) -> None:
        if (line := self.callers.get(outlet.budget)) is None:
            line = self.callers[outlet.budget] = _Line()
            self._line.fresh[outlet.budget] = None
        line.fresh[outlet] = None

    def leave(self, outlet: Waiting) -> None:
        line = self.callers[outlet.budget]
        line.remove(outlet)
        outlet.deficit = 0
        if not (line.fresh or line.old):
            del self.callers[outlet.budget]
            self._line.remove(outlet.budget)

    def give(self, leaving: bytearray, room: int, turn: int) -> None:
        """One caller's turn. No message begins once `leaving` holds `room`."""
        caller, fresh = self._line.first()
        before, left = len(leaving), turn
        while left > 0 and len(leaving) < room and (line := self.callers.get(caller)):
            left = _serve_outlet(line, leaving, room, left, turn)
        self._line.end_turn(caller, fresh, len(leaving) - before, turn)


def _serve_outlet(line: _Line[Waiting], leaving: bytearray, room: int, left: int, turn: int) -> int:
    """Grant the next outlet `left` bytes, and return how many of them it did not need."""
    outlet, fresh = line.first()
    before = len(leaving)
    outlet.deficit += left
    while (size := outlet.next_size(turn)) and 0 < outlet.deficit >= size - turn:
        if len(leaving) >= room:
            outlet.deficit = 0
            break
        outlet.deficit -= size
        outlet.give_message(leaving)
    sent = len(leaving) - before
    line.end_turn(outlet, fresh, sent, turn)
    return 0 if size else left - sent
