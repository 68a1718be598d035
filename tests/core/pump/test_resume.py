"""Suspending an endpoint, and resuming it on another stream."""

import pytest

from tests.core.pump.peer import ack, data, fin, payloads, until
from tests.core.pump.rig import ending, joined_data, receive_all, take_bytes
from tunnelplane.core.pump import Ending, Framing
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.limits import INITIAL_WINDOW, MAX_QUEUED_BYTES, MIB


def position(delivered, **fields):
    return pb.TunnelAck(delivered=delivered, limit=INITIAL_WINDOW + delivered, **fields)


async def test_suspend_gives_up_the_id_and_the_queue_but_goes_on_delivering(rig):
    side = await rig.raw(window=0)
    endpoint = side.endpoint(retain=True)
    endpoint.write(b"queued")
    await side.feed(data(b"kept", 0), fin(4))
    endpoint.suspend()
    endpoint.suspend()
    assert await side.feed(data(b"x", 4)) == payloads(data(b"x", 4))
    assert (endpoint.write(b"more"), endpoint.read(9), endpoint.read(9)) == (0, b"kept", b"")
    assert (endpoint.queued, side.budget.used, endpoint.end) == (0, len(b"queued"), None)
    found = endpoint.position()
    assert (found.tunnel_id, found.delivered, found.fin) == ("", 4, True)
    assert found.limit >= INITIAL_WINDOW
    await side.peer.grant()
    assert await side.sent_by(side.outlet()) == []


@pytest.mark.parametrize("delivered", [2, 4, 6])
async def test_resume_acks_and_then_sends_again_from_the_peers_position(rig, delivered):
    old, new = await rig.raw(), await rig.raw(server=False)
    endpoint = old.endpoint(retain=True)
    endpoint.write(b"abcdef")
    endpoint.write_eof()
    await old.feed(ack(delivered=2, limit=INITIAL_WINDOW), data(b"in", 0))
    endpoint.read(9)
    old.link.close()
    await old.fault()
    endpoint.resume(new.stream, "new", position(delivered))
    first, *frames = await new.sent_by(endpoint)
    assert (first.tunnel_id, first.delivered, first.limit) == ("new", 2, INITIAL_WINDOW + 2)
    assert joined_data(frames, delivered) == b"abcdef"[delivered:]
    assert frames[-1].fin and {frame.tunnel_id for frame in frames} == {"new"}


async def test_an_acked_fin_is_not_sent_again(rig):
    side = await rig.raw()
    endpoint = side.endpoint(retain=True)
    endpoint.write_eof()
    await side.peer.take()
    endpoint.suspend()
    endpoint.resume(side.stream, "new", position(0, fin=True))
    assert [type(each) for each in await side.sent_by(endpoint)] == [pb.TunnelAck]


async def test_a_suspended_socket_is_left_unread_and_then_carries_on(rig):
    old, new = await rig.raw(), await rig.raw()
    endpoint, program = old.attached(retain=True)
    await old.feed(data(b"ab", 0))
    old.stream.reset()
    await program.send_all(b"waited")
    await new.feed()
    assert endpoint.counts().sent == 0
    endpoint.resume(new.stream, "t", position(0))
    assert await take_bytes(new.peer, 6) == b"waited"
    await new.feed(data(b"abcd", 0), fin(4))
    assert await receive_all(program) == b"abcd"


async def test_an_endpoint_on_an_ended_stream_is_suspended(rig):
    old, new = await rig.raw(), await rig.raw()
    old.stream.reset()
    endpoint = old.endpoint(retain=True)
    endpoint.resume(old.stream, "again", position(0))
    assert (endpoint.write(b"x"), endpoint.end) == (0, None)
    endpoint.write_eof()
    endpoint.resume(new.stream, "t", position(0))
    assert (await new.sent_by(endpoint))[-1].fin


@pytest.mark.parametrize(("delivered", "retaining"), [(1, True), (7, True), (5, False)])
async def test_a_position_outside_what_is_held_is_a_violation(rig, delivered, retaining):
    side = await rig.raw()
    endpoint = side.endpoint(retain=True)
    endpoint.write(b"abcdef")
    await side.feed(ack(delivered=2, limit=INITIAL_WINDOW))
    if not retaining:
        endpoint.stop_retaining()
    endpoint.suspend()
    endpoint.resume(side.stream, "new", position(delivered))
    assert await ending(endpoint) == Ending.VIOLATION


async def test_what_is_retained_is_bounded_whatever_the_credit_and_is_charged(rig):
    side = await rig.raw()
    endpoint, sent = side.endpoint(retain=True), 0
    await side.feed(ack(limit=2**62))
    while written := endpoint.write(bytes(MIB)):
        sent += written
        await side.sent_by(endpoint)
        assert sent <= MAX_QUEUED_BYTES
    assert sent == MAX_QUEUED_BYTES
    await until(lambda: endpoint.queued == 0)
    assert side.budget.used == side.budget.retained == sent
    await side.feed(ack(limit=2**62, delivered=10))
    assert endpoint.write(bytes(99)) == 10


async def test_datagrams_are_not_sent_again_and_the_credit_of_lost_ones_returns(rig):
    side = await rig.raw()
    endpoint = side.endpoint(framing=Framing.DATAGRAM, retain=True)
    endpoint.write(b"lost")
    await side.peer.take()
    endpoint.suspend()
    assert (endpoint.write(b"dropped"), endpoint.counts().dropped_no_room) == (0, 1)
    endpoint.resume(side.stream, "t", position(0))
    _, marker = await side.sent_by(endpoint)
    assert (marker.data, marker.offset, marker.fin) == (b"", 4, False)
    await side.feed(data(b"", 500), data(b"next", 500))
    assert (endpoint.read(9), endpoint.read(9)) == (b"next", None)
    assert endpoint.position().delivered == 504
    await side.feed(data(b"gap", 600))
    assert endpoint.end.ending == Ending.GAP


async def test_a_byte_stream_allows_no_gap_after_a_resume(rig):
    side = await rig.raw()
    endpoint = side.endpoint(retain=True)
    endpoint.suspend()
    endpoint.resume(side.stream, "t", position(0))
    await side.feed(data(b"x", 1))
    assert endpoint.end.ending == Ending.GAP


async def test_what_the_peer_has_not_acked_is_counted_with_the_fin(rig):
    side = await rig.raw()
    endpoint, forgetful = side.endpoint(retain=True), side.endpoint("other")
    for each in endpoint, forgetful:
        each.write(b"abcdef")
        each.write_eof()
    assert (endpoint.counts().unacked, forgetful.counts().unacked) == (7, 0)
    await side.feed(ack(delivered=6, limit=INITIAL_WINDOW))
    assert endpoint.counts().unacked == 1
    await side.feed(ack(delivered=6, limit=INITIAL_WINDOW, fin=True))
    assert endpoint.counts().unacked == 0


async def test_a_watched_endpoint_wakes_after_it_sends_and_after_each_ack(rig):
    side = await rig.raw()
    endpoint = side.endpoint(retain=True)
    endpoint.watch_progress()
    endpoint.write(b"abc")
    await until(lambda: side.wakes == 1)
    await side.feed(ack(delivered=3, limit=INITIAL_WINDOW))
    await until(lambda: side.wakes == 2)
    endpoint.write_eof()
    await until(lambda: side.wakes == 3)
    assert endpoint.counts().unacked == 1
