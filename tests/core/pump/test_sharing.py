"""What a link gets before a login, and how links share Trio's thread."""

import time

import pytest
import trio

from testbed import raw
from testbed.raw import frame
from tests.core.pump.peer import PATIENCE_SECONDS, prefixed, until
from tunnelplane.core import floods
from tunnelplane.core.pump import LinkFault
from tunnelplane.wire.limits import KIB, MIB

FLOW_CONTROL_ERROR, ENHANCE_YOUR_CALM = 3, 11


def opening(stream):
    return frame(raw.HEADERS, raw.END_HEADERS, stream, raw.REQUEST)


def filler(stream, size):
    """DATA that begins a message and never ends it."""
    data = (prefixed(b"init") + prefixed(bytes(MIB)))[:size]
    return b"".join(
        frame(raw.DATA, 0, stream, data[at : at + raw.DEFAULT_FRAME])
        for at in range(0, size, raw.DEFAULT_FRAME)
    )


async def test_what_follows_the_first_message_waits_for_the_login(rig):
    side, large = await rig.raw(admit=False, first_message=False), bytes(range(256)) * 4 * KIB
    rig.nursery.start_soon(side.peer.send_bytes, prefixed(b"init") + prefixed(large))
    await until(lambda: side.handler.messages)
    await side.peer.ping()
    assert side.peer.may_send() == floods.LOGIN_WINDOW
    side.stream.admit()
    await until(lambda: len(side.handler.messages) == 2)
    assert side.handler.messages == [b"init", large]


async def test_a_stream_that_overruns_its_window_before_the_login_is_reset(rig):
    side = await rig.raw(admit=False, first_message=False)
    await side.peer.write(filler(1, floods.LOGIN_WINDOW + 1))
    assert await until(lambda: side.peer.resets) == {1: FLOW_CONTROL_ERROR}
    await side.peer.ping()


async def test_the_streams_of_an_anonymous_link_share_one_limit(rig):
    side = await rig.greeted(admit=False)
    for stream in 1, 3, 5, 7:
        await side.peer.write(opening(stream) + filler(stream, floods.MAX_ANONYMOUS_BYTES // 3))
    await side.peer.ping()
    assert side.peer.resets.keys() == {7}
    assert side.peer.of_kind(raw.RST_STREAM)[0][3] == ENHANCE_YOUR_CALM.to_bytes(4)


async def test_a_flood_of_calls_leaves_the_sessions_of_a_shared_link(rig):
    side = await rig.raw()
    cancelled = [
        opening(id) + frame(raw.DATA, raw.END_STREAM, id) + frame(raw.RST_STREAM, 0, id, bytes(4))
        for id in range(3, 3 + 2 * 800, 2)
    ]
    await side.peer.write(b"".join(cancelled))
    assert await side.feed() == await side.sent_by(side.stream) == side.handler.ends == []
    # It tells a proxy to take new calls to another connection.
    [goaway] = side.peer.of_kind(raw.GOAWAY)
    assert goaway[3][4:] == bytes(4)


async def test_a_large_frame_before_the_login_ends_the_link(rig):
    side = await rig.greeted(admit=False)
    await side.peer.write(frame(0xEE, payload=bytes(raw.DEFAULT_FRAME + 1)))
    assert await side.fault() == LinkFault.PROTOCOL


@pytest.mark.parametrize(("links", "admit"), [(1, True), (30, False)])
async def test_slow_messages_keep_neither_another_link_nor_other_tasks_waiting(rig, links, admit):
    good = await rig.raw()
    busy = [await rig.raw(admit=admit, first_message=False) for _ in range(links)]
    handled = []
    for side in busy:
        side.handler.react = lambda _: (time.sleep(floods.TURN_SECONDS), handled.append("busy"))
    good.handler.react = lambda _: handled.append("good")
    message = prefixed(bytes(1000))
    for side in busy:
        await side.peer.write(frame(raw.DATA, 0, 1, message * 10) * (60 // links))
    await until(lambda: handled)
    await good.peer.write(frame(raw.DATA, 0, 1, message))
    # This blocks Trio's thread, so the native pump's own has read it before counting begins.
    time.sleep(0.05)
    start = len(handled)
    with trio.fail_after(PATIENCE_SECONDS):
        while "good" not in handled or len(handled) < start + 30:
            before = len(handled)
            await trio.lowlevel.checkpoint()
            assert len(handled) - before < 15
    assert handled.index("good") < start + 15
    assert sum(len(side.handler.messages) for side in busy) < 600


@pytest.mark.parametrize("proxied", [False, True])
async def test_a_key_gains_no_turns_by_having_many_links(rig, proxied):
    """A link that carries another key too is not held back with that key's."""
    total = rig.pump.open_budget(2**40, print)
    keys = [rig.pump.open_budget(2**40, print, total) for _ in range(2)]
    good, *busy = [await rig.raw() for _ in range(31)]
    handled = []
    for side in busy:
        side.stream.charge_to(rig.pump.open_budget(2**40, print, keys[0]))
        side.handler.react = lambda _: (time.sleep(floods.TURN_SECONDS), handled.append("busy"))
    good.stream.charge_to(keys[not proxied])
    if proxied:
        await good.peer.write(opening(3))
        await until(lambda: len(good.calls) == 2)
        good.calls[1].stream.charge_to(keys[1])
    good.handler.react = lambda _: (time.sleep(floods.TURN_SECONDS), handled.append("good"))
    burst = frame(raw.DATA, 0, 1, prefixed(bytes(10)) * 10)
    for side in (*busy, good):
        await side.peer.write(burst)
    await until(lambda: handled.count("good") == 10)
    assert len(handled) - handled.index("good") < 100
