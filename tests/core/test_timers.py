from functools import partial

import trio

from tunnelplane.core.timers import Timers


async def test_timers_fire_in_order_unless_cancelled(nursery, autojump_clock):
    timers, fired = Timers(), []
    nursery.start_soon(timers.run)
    timers.call_later(9, lambda: fired.append(trio.current_time()))
    await trio.sleep(1)
    timers.call_later(2, lambda: fired.append(trio.current_time()))
    for _ in range(1000):
        timers.call_later(1, partial(fired.append, "cancelled")).cancel()
    await trio.sleep(60)
    assert fired == [3, 9]


async def test_a_timer_that_raises_is_logged_and_the_rest_fire(nursery, autojump_clock, caplog):
    timers, fired = Timers(), []
    nursery.start_soon(timers.run)
    timers.call_later(1, lambda: 1 / 0)
    for number in range(200):
        timers.call_later(1, partial(fired.append, number))
    await trio.sleep(2)
    assert fired == list(range(200))
    assert "a timer failed" in caplog.text
