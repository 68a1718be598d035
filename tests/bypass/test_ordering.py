import random

import pytest

from tunnelplane.bypass.decision import decide
from tunnelplane.bypass.ordering import Mark, ReceiveOrder, SendOrder


@pytest.mark.parametrize("seed", range(20))
def test_items_come_out_once_and_in_order_however_they_go_in(seed):
    rng = random.Random(seed)
    outbox, inbox = SendOrder(), ReceiveOrder()
    items = [rng.randbytes(rng.randrange(9)) for _ in range(200)]
    arrivals = [(outbox.number(item, 0), item) for item in items]
    under_way = outbox.under_way
    arrivals += rng.sample(arrivals, 50)
    rng.shuffle(arrivals)
    released, marks = [], []
    for number, item in arrivals:
        inbox.put(number, item)
        released += iter(inbox.take, None)
        marks.append(inbox.mark)
    assert released == items
    rng.shuffle(marks)
    assert sum(outbox.confirm(mark, 0) for mark in marks) == under_way
    assert outbox.settled and not outbox.under_way


def test_only_progress_restarts_the_wait():
    outbox, inbox = SendOrder(), ReceiveOrder()
    inbox.put(outbox.number(b"a", now=1), b"a")
    outbox.number(b"b", now=2)
    outbox.confirm(inbox.mark, now=3)
    outbox.confirm(Mark(99, 0), now=4)
    assert outbox.waiting_since == 1
    inbox.take()
    outbox.confirm(inbox.mark, now=5)
    assert (outbox.waiting_since, outbox.settled) == (5, False)


@pytest.mark.parametrize(
    "differences, result",
    [
        ({}, "hit"),
        ({"full": True}, "full_buffer"),
        ({"local": False}, "rmq_fallback"),
        ({"local": False, "broker_up": False}, "rmq_fallback"),
        ({"enabled": False}, "disabled"),
        ({"enabled": False, "local": False}, "disabled"),
        ({"enabled": False, "full": True, "broker_up": False}, "hit"),
    ],
)
def test_the_decision(differences, result):
    usual = {"enabled": True, "local": True, "full": False, "broker_up": True}
    assert decide(**usual | differences) == result
