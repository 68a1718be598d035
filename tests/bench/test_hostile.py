"""`make hostile` runs, and can fail."""

import math
from dataclasses import replace

import pytest

from bench.hostile.scene import Scene
from bench.hostile.turn import MEMORY_SLACK, Turn, take_turn

GOOD = Turn([0.001] * 199 + [0.2], [0.25], [1.0], passes=1, cores=1, peak=0, kept=MEMORY_SLACK)


@pytest.mark.parametrize(
    ("change", "failures"),
    [
        ({}, []),
        ({"round_trips": [0.001] * 199 + [math.inf]}, ["lost"]),
        ({"round_trips": [0.001] * 98 + [0.05] * 2}, ["p99"]),
        ({"opens": [0.001, 0.26]}, ["open"]),
        ({"revocations": [math.inf]}, ["revocation"]),
        ({"kept": MEMORY_SLACK + 1}, ["memory"]),
        ({"passes": 0}, ["no pass"]),
    ],
)
def test_each_condition_fails_a_turn(change, failures):
    assert replace(GOOD, **change).failures() == failures


def test_a_turn_takes_every_figure():
    with Scene("native") as scene:
        scene.start()
        turn = take_turn(scene, ["denied-scope"], 0.5, scene.gateway.resident_bytes())
    assert turn.passes and math.inf not in (*turn.round_trips, *turn.opens, *turn.revocations)
