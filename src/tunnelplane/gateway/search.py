"""Finding the tunnels or sessions that hold an operator's words, and a page's place among them."""

from bisect import bisect_right
from collections.abc import Callable, Iterable
from typing import Final, Generic, NamedTuple, TypeVar

import trio

from tunnelplane.gateway.views import Search, SessionView, TunnelView

View = TypeVar("View", SessionView, TunnelView)

# Other tasks get a turn after this many.
_ROWS_PER_TURN: Final = 128


class Found(NamedTuple, Generic[View]):
    """One gateway's part of a page: its matches in all, those before the page, and the first."""

    total: int
    before: int
    rows: dict[str, View]


async def search(
    keys: Iterable[str], view: Callable[[str], View | None], query: Search
) -> Found[View]:
    """`view` gives None for a row that has gone meanwhile."""
    ordered = sorted(keys)
    if words := query.words.casefold().split():
        candidates, ordered = ordered, []
        for index, key in enumerate(candidates, 1):
            if not index % _ROWS_PER_TURN:
                await trio.lowlevel.checkpoint()
            text = _text_of(row) if (row := view(key)) else ""
            if all(word in text for word in words):
                ordered.append(key)
    before = bisect_right(ordered, query.after)
    rows = {key: row for key in ordered[before : before + query.limit] if (row := view(key))}
    return Found(len(ordered), before, rows)


def _text_of(row: SessionView | TunnelView) -> str:
    if isinstance(row, SessionView):
        texts = [row.identity, row.key, row.peer, row.gateway]
    else:
        texts = [row.caller, row.instance, row.protocol, row.hint, row.backend, row.peer]
        texts.append(row.lifelong_id)
    return " ".join(texts).casefold()
