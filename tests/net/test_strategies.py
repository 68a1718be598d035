import random
from collections import Counter

import pytest

from tunnelplane.net.strategies import rank

PRIORITY = {"a": 1, "b": 2, "c": 4}
LOAD = {"a": 9, "b": 0, "c": 0}
LAST_TURN = {"a": 2, "b": 3, "c": 1}


@pytest.mark.parametrize(
    ("strategy", "shares"),
    [
        ("random", (1 / 3, 1 / 3, 1 / 3)),
        ("round_robin", (0, 0, 1)),
        ("least_connections", (0, 1 / 2, 1 / 2)),
        ("priority", (1, 0, 0)),
        ("weighted", (4 / 8, 3 / 8, 1 / 8)),
    ],
)
def test_each_item_comes_first_as_often_as_it_should(strategy, shares):
    random.seed(1)
    keys = {"priority": PRIORITY.get, "load": LOAD.get, "last_turn": LAST_TURN.get}
    rankings = [rank(strategy, "abc", **keys) for _ in range(4000)]
    assert all(sorted(ranking) == list("abc") for ranking in rankings)
    firsts = Counter(ranking[0] for ranking in rankings)
    assert [firsts[item] / 4000 for item in "abc"] == pytest.approx(shares, rel=0.1)
