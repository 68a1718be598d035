from tunnelplane.core.pace import Pace
from tunnelplane.wire.limits import KIB, SEND_TURN_SECONDS, SMALLEST_TURN_BYTES, TURN_BYTES


def carry(pace, bytes_per_second, now=0.0):
    for _ in range(100):
        size = pace.turn
        pace.count(size, full=True, now=now)
        now += size / bytes_per_second
    return now


def test_a_turn_follows_the_links_rate_down_and_up():
    pace = Pace()
    now = carry(pace, 1e6)
    assert 0.8 < pace.turn / (1e6 * SEND_TURN_SECONDS) < 1.3
    now = carry(pace, 1e3, now)
    assert pace.turn == SMALLEST_TURN_BYTES
    carry(pace, 1e8, now)
    assert pace.turn == TURN_BYTES


def test_a_link_with_little_to_send_is_not_taken_for_slow():
    pace = Pace()
    for second in range(2000):
        pace.count(KIB, full=False, now=second)
    assert pace.turn == TURN_BYTES
