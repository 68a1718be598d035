import random

import pytest

from tunnelplane.core.credit import GrowthAllowance, Receiver, Sender
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.limits import (
    ACK_THRESHOLD,
    INITIAL_WINDOW,
    KIB,
    MAX_QUEUED_BYTES,
    MAX_WINDOW,
    MIB,
)

STEP_BYTES = 64 * KIB


def simulate(*, round_trip, link_rate=1e9, reader_rate=1e9, allowance=None, size=200 * MIB):
    """Run a bulk flow, and return the receiver and the rate over the flow's second half."""
    sender, receiver = Sender(), Receiver(allowance or GrowthAllowance(128 * MIB))
    acks, arrivals, now, read_at, halfway = [], [], 0.0, 0.0, None
    while receiver.consumed < size:
        while sender.available:
            now += STEP_BYTES / link_rate
            sender.spend(STEP_BYTES, now)
            arrivals.append(now + round_trip / 2)
        while not acks:
            read_at = max(read_at, arrivals.pop(0)) + STEP_BYTES / reader_rate
            waiting = sum(arrival <= read_at for arrival in arrivals)
            receiver.received = receiver.consumed + (1 + waiting) * STEP_BYTES
            if receiver.consume(STEP_BYTES, read_at):
                acks.append(receiver.make_ack(read_at))
        now = max(now, read_at + round_trip / 2)
        sender.take_ack(acks.pop(), now)
        if halfway is None and receiver.consumed >= size / 2:
            halfway = read_at
    return receiver, size / 2 / (read_at - halfway)


def test_the_window_grows_to_its_limit_on_a_long_fast_link():
    receiver, rate = simulate(round_trip=0.1)
    assert receiver.window == MAX_WINDOW
    assert rate > 0.8 * MAX_WINDOW / 0.1


def test_the_window_stays_small_for_a_slow_reader():
    receiver, _ = simulate(round_trip=0.001, reader_rate=5e6, size=30 * MIB)
    assert receiver.window == INITIAL_WINDOW


def test_growth_stops_soon_when_the_link_is_the_limit():
    receiver, rate = simulate(round_trip=0.01, link_rate=1e7, size=60 * MIB)
    assert receiver.window <= 2 * INITIAL_WINDOW
    assert rate > 0.9e7


def test_windows_grow_only_into_room_that_is_not_reserved():
    allowance = GrowthAllowance.within(256 * MIB)
    assert allowance.left == 32 * MIB
    allowance.unreserved -= 255 * MIB
    receiver, _ = simulate(round_trip=0.1, allowance=allowance, size=30 * MIB)
    assert receiver.window == INITIAL_WINDOW + MIB


def test_tunnels_share_an_allowance_and_give_it_back():
    allowance = GrowthAllowance(2 * MIB)
    first, _ = simulate(round_trip=0.1, allowance=allowance, size=30 * MIB)
    second, _ = simulate(round_trip=0.1, allowance=allowance, size=30 * MIB)
    assert (first.window, second.window) == (INITIAL_WINDOW + 2 * MIB, INITIAL_WINDOW)
    first.release()
    assert allowance.left == 2 * MIB


def test_an_ack_is_due_at_the_threshold():
    receiver = Receiver(GrowthAllowance(0))
    assert not receiver.consume(ACK_THRESHOLD - 1, 0)
    assert receiver.consume(1, 0)
    assert receiver.make_ack(0) == pb.TunnelAck(
        credits=ACK_THRESHOLD, limit=INITIAL_WINDOW + ACK_THRESHOLD, delivered=ACK_THRESHOLD
    )


@pytest.mark.parametrize(("strict", "room"), [(True, INITIAL_WINDOW), (False, MAX_QUEUED_BYTES)])
def test_room_is_the_credit_or_for_a_base_sender_the_queue(strict, room):
    receiver = Receiver(GrowthAllowance(0))
    assert receiver.has_room(room, strict=strict)
    assert not receiver.has_room(room + 1, strict=strict)


def test_stalls_add_up_and_an_ack_without_credit_ends_none():
    sender = Sender()
    sender.spend(INITIAL_WINDOW, 10)
    sender.take_ack(pb.TunnelAck(limit=INITIAL_WINDOW), 11)
    sender.take_ack(pb.TunnelAck(credits=5), 12)
    assert sender.stalled_seconds(20) == 2
    sender.spend(5, 20)
    assert sender.stalled_seconds(23) == 5


@pytest.mark.parametrize("seed", range(20))
def test_late_repeated_and_reordered_acks_never_overrun_or_stall(seed):
    rng, now = random.Random(seed), 0.0
    sender, receiver, base_sender = Sender(), Receiver(GrowthAllowance(8 * MIB)), Sender()
    acks = [receiver.make_ack(now)]
    for _ in range(500):
        now += rng.random() / 100
        size = rng.randint(0, sender.available)
        assert receiver.has_room(size, strict=True)
        sender.spend(size, now)
        receiver.received += size
        if receiver.consume(rng.randint(0, receiver.received - receiver.consumed), now):
            acks.append(receiver.make_ack(now))
            base_sender.take_ack(pb.TunnelAck(credits=acks[-1].credits), now)
        sender.take_ack(rng.choice(acks[-4:]), now)
        assert receiver.received - receiver.consumed <= receiver.window <= MAX_WINDOW
        assert base_sender.limit == receiver.limit
    if receiver.consume(receiver.received - receiver.consumed, now):
        acks.append(receiver.make_ack(now))
    sender.take_ack(acks[-1], now)
    assert sender.available > INITIAL_WINDOW - ACK_THRESHOLD
