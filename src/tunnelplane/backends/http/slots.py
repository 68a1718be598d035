"""A terminator's slots for requests, shared among keys and then among each key's callers."""

from tunnelplane.backends.http.reply import Reply
from tunnelplane.core.shares import Shares


class RequestSlots:
    """The requests that hold a slot."""

    def __init__(self) -> None:
        self._holders: dict[Reply, tuple[str, str]] = {}
        self._by_key = Shares[Reply]()
        self._by_caller: dict[str, Shares[Reply]] = {}

    def __len__(self) -> int:
        return len(self._holders)

    def held_by(self, key: str) -> int:
        return self._by_key.count(key)

    def add(self, reply: Reply, key: str, caller: str) -> None:
        self._holders[reply] = key, caller
        self._by_key.add(key, reply)
        if key not in self._by_caller:
            self._by_caller[key] = Shares()
        self._by_caller[key].add(caller, reply)

    def discard(self, reply: Reply) -> None:
        if holder := self._holders.pop(reply, None):
            key, caller = holder
            self._by_key.remove(key, reply)
            self._by_caller[key].remove(caller, reply)
            if not self._by_caller[key]:
                del self._by_caller[key]

    def yielding_to(self, key: str, caller: str) -> Reply | None:
        """The request that gives up its slot for one of this caller's, if any does."""
        if (other := self._by_key.yielding_to(key)) is not None:
            callers = self._by_caller[other]
            return next(callers.newest_first(callers.largest()))
        if (own := self._by_caller.get(key)) and (other := own.yielding_to(caller)) is not None:
            return next(own.newest_first(other))
        return None
