"""The order in which to try equals, such as a service's instances. No I/O."""

import random
from collections.abc import Callable, Sequence
from typing import TypeVar

_T = TypeVar("_T")


def rank(
    strategy: str,
    items: Sequence[_T],
    *,
    priority: Callable[[_T], int],
    load: Callable[[_T], int],
    last_turn: Callable[[_T], int],
) -> list[_T]:
    """All of `items`, best first. Ties fall at random.

    A lower `priority` is better. `last_turn` is higher the more recently an item was picked.
    """
    ranked = list(items)
    if len(ranked) < 2:
        return ranked
    random.shuffle(ranked)
    match strategy:
        case "round_robin":
            ranked.sort(key=last_turn)
        case "least_connections":
            ranked.sort(key=load)
        case "priority":
            ranked.sort(key=priority)
        case "weighted":
            # An exponential draw is the smallest with a chance in proportion to its rate.
            highest = max(map(priority, ranked))
            ranked.sort(key=lambda item: random.expovariate(highest - priority(item) + 1))
    return ranked
