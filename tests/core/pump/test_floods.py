"""Each flood meets its limit, while another link of the pump keeps working."""

import socket

import pytest
import trio

from testbed import raw
from testbed.raw import frame
from tests.core.pump.peer import prefixed, until, window_update
from tests.core.pump.rig import REQUEST, Side
from tunnelplane.core import floods
from tunnelplane.core.pump import LinkFault
from tunnelplane.wire.limits import MAX_CONTROL_QUEUE_BYTES, MAX_HEADER_BLOCK_BYTES, MIB

PING = frame(raw.PING, payload=b"flooding")
OVERHEAD = {
    "ping": PING,
    "ping ack": frame(raw.PING, raw.ACK, 0, bytes(8)),
    "settings": raw.settings({}),
    "empty data": frame(raw.DATA, 0, 1),
    "data that is all padding": frame(raw.DATA, raw.PADDED, 1, b"\3" + bytes(3)),
    "window update": window_update(0, 1),
    "priority": frame(2, 0, 1, bytes(5)),
    "unknown": frame(0xEE),
}


def opened_and_reset(first, count):
    return b"".join(
        frame(raw.HEADERS, raw.END_HEADERS, id, raw.REQUEST)
        + frame(raw.DATA, 0, id, prefixed(b"init"))
        + frame(raw.RST_STREAM, 0, id, (8).to_bytes(4))
        for id in range(first, first + 2 * count, 2)
    )


@pytest.mark.parametrize("kind", OVERHEAD)
async def test_frames_without_data_are_limited(rig, kind):
    side, good = await rig.raw(), await rig.raw()
    await side.peer.write(OVERHEAD[kind] * (floods.OVERHEAD_FRAME_BURST - 20))
    assert await side.feed() == []
    await side.peer.write(OVERHEAD[kind] * floods.OVERHEAD_FRAME_BURST)
    assert await side.fault() == LinkFault.LIMIT
    assert await good.feed() == []


async def test_a_client_limits_its_server_too(rig):
    side = await rig.raw(server=False)
    await side.peer.write(PING * 2 * floods.OVERHEAD_FRAME_BURST)
    assert await side.fault() == LinkFault.LIMIT


async def test_pings_that_accompany_data_are_no_flood(rig):
    side = await rig.raw()
    step = frame(raw.DATA, 0, 1, prefixed(b"")) + PING + window_update(0, 1) + window_update(1, 1)
    await side.peer.write(step * floods.OVERHEAD_FRAME_BURST)
    await until(lambda: len(side.handler.messages) == floods.OVERHEAD_FRAME_BURST)
    assert side.end is None


async def test_window_updates_that_answer_our_data_are_no_flood(rig):
    side = await rig.raw()
    for _ in range(6):
        side.stream.send(bytes(MIB))
        await until(lambda: side.peer.messages)
        side.peer.messages.clear()
        await side.peer.write(window_update(0, 1) * (floods.OVERHEAD_FRAME_BURST // 2))
        await side.peer.ping()
    assert side.end is None


async def test_rapid_resets_are_limited(rig):
    side, allowed = await rig.greeted(admit=False), floods.NEW_STREAM_BURST - 1
    await side.peer.write(opened_and_reset(1, allowed))
    await side.peer.ping()
    await side.peer.write(opened_and_reset(1 + 2 * allowed, floods.NEW_STREAM_BURST))
    assert await side.fault() == LinkFault.LIMIT
    assert all(call.ends == [None] for call in side.calls)


@pytest.mark.parametrize("excess", [0, 1])
async def test_continuation_frames_are_limited(rig, excess):
    side = await rig.greeted()
    await side.peer.write(
        frame(raw.HEADERS, 0, 1, side.peer.block(REQUEST))
        + frame(raw.CONTINUATION, 0, 1) * (floods.MAX_CONTINUATION_FRAMES - 1 + excess)
        + frame(raw.CONTINUATION, raw.END_HEADERS, 1)
    )
    await until(lambda: side.calls or side.end)
    assert (side.end and side.end.fault) == (LinkFault.LIMIT if excess else None)


async def test_a_header_block_is_limited_before_it_ends(rig):
    side = await rig.greeted()
    piece = frame(raw.CONTINUATION, 0, 1, bytes(raw.DEFAULT_FRAME))
    count = MAX_HEADER_BLOCK_BYTES // raw.DEFAULT_FRAME
    await side.peer.write(frame(raw.HEADERS, 0, 1, b"\x82") + piece * count)
    assert await side.fault() == LinkFault.LIMIT


async def test_a_small_block_that_expands_hugely_is_refused(rig):
    side = await rig.greeted()
    await side.peer.write(side.peer.headers_frame([(b"x", b"v" * 4000)] * 100))
    assert await side.fault() == LinkFault.LIMIT
    assert side.calls == []


async def test_a_block_of_too_many_fields_is_refused_without_being_expanded(rig):
    side = await rig.greeted()
    await side.peer.write(side.peer.headers_frame([*REQUEST, *[(b"x", b"v" * 4000)] * 1000]))
    assert await until(lambda: side.peer.resets) == {1: 1}
    assert side.calls == []


async def test_control_messages_for_a_peer_who_grants_no_window_are_limited(rig):
    side, message = await rig.raw(window=0), bytes(MIB)
    for _ in range(MAX_CONTROL_QUEUE_BYTES // MIB - 1):
        side.stream.send(message)
    assert await side.feed() == []
    side.stream.send(message)
    side.stream.send(message)
    assert side.handler.ends == []
    assert await side.fault() == LinkFault.LIMIT


async def test_control_messages_for_a_peer_who_never_reads_are_limited(rig):
    side, message = await rig.raw(), bytes(MIB)
    side.peer.reading.cancel()
    for _ in range(2 * MAX_CONTROL_QUEUE_BYTES // MIB):
        side.stream.send(message)
        await trio.lowlevel.checkpoint()
    assert await side.fault() == LinkFault.LIMIT


async def test_replies_for_a_peer_who_never_reads_are_limited(rig):
    ours, theirs = map(rig.keep, socket.socketpair())
    side, flooder = Side(rig, rig.pump, ours, server=True), rig.stream_of(theirs)
    await flooder.send_all(raw.PREFACE + raw.settings({}) + opened_and_reset(1, 1))
    # Data for a closed stream is thrown away, but pays for the pings.
    step = frame(raw.DATA, 0, 1, bytes(raw.DEFAULT_FRAME)) + PING * 20
    with pytest.raises(trio.BrokenResourceError):
        for _ in range(4 * floods.MAX_UNREAD_REPLY_BYTES // (20 * len(PING))):
            await flooder.send_all(step)
    assert await side.fault() == LinkFault.LIMIT
