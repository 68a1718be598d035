"""The ids whose frames a gateway without the extension has delivered ahead of their opens."""

from collections import OrderedDict
from typing import Final

import trio

MAX_STRAYS: Final = 16_384
STRAY_SECONDS: Final = 60.0


class Strays:
    """The recent ids for which a session had to drop a message, since nobody had claimed them.

    Aether's gateway lets data overtake its open. Such a tunnel would lack its first bytes.
    """

    def __init__(self) -> None:
        # By a hash, since an id has no limit there. The oldest is first.
        self._seen: OrderedDict[int, float] = OrderedDict()

    def add(self, id: str) -> None:
        self._seen[hash(id)] = trio.current_time()
        self._seen.move_to_end(hash(id))
        if len(self._seen) > MAX_STRAYS:
            self._seen.popitem(last=False)

    def take(self, id: str) -> bool:
        """Whether something for this new tunnel or request has been dropped."""
        seen = self._seen.pop(hash(id), None)
        return seen is not None and trio.current_time() - seen < STRAY_SECONDS
