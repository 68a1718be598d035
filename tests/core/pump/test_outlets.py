"""Outlets, the order in which a stream sends, and budgets."""

import gc

import pytest

from tests.core.pump.peer import ack, chunk, close, data, payloads, until
from tunnelplane.core.pump import Framing
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.limits import KIB, MAX_FRAME_BYTES


@pytest.mark.parametrize("framing", [Framing.STREAM, Framing.DATAGRAM])
async def test_data_gets_the_outlets_id_and_a_seq_from_one(rig, server, framing):
    side = await rig.raw(server=server)
    outlet = side.outlet("né", framing)
    for frame in payloads(data(b"a", 0, seq=9), data(b"b"), data(b"", 2**40, fin=True)):
        outlet.send_frame(frame)
    assert await side.sent_by(outlet) == payloads(
        data(b"a", 0, id="né", seq=1),
        data(b"b", id="né", seq=2),
        data(b"", 2**40, id="né", seq=3, fin=True),
    )


@pytest.mark.parametrize("is_request", [True, False])
async def test_body_chunks_count_from_zero(rig, server, is_request):
    side = await rig.raw(server=server)
    outlet = side.outlet("r", Framing.REQUEST_BODY if is_request else Framing.RESPONSE_BODY)
    outlet.send_frame(pb.ProxyHttpBodyChunk(data=b"a", is_request=is_request, seq=5))
    outlet.send_frame(pb.ProxyHttpBodyChunk(fin=True, is_request=is_request, offset=1))
    assert await side.sent_by(outlet) == payloads(
        chunk(b"a", id="r", is_request=is_request),
        chunk(b"", 1, id="r", is_request=is_request, seq=1, fin=True),
    )


async def test_control_messages_and_acks_go_ahead_of_data(rig):
    side = await rig.raw(window=0)
    outlet = side.outlet()
    outlet.send(first := side.encode(close("first")))
    await side.peer.grant(5 + len(first))
    await side.peer.take()
    outlet.send_frame(pb.TunnelData(data=b"bulk"))
    outlet.send(side.encode(close("behind")))
    outlet.send_frame(pb.TunnelAck(credits=1))
    side.stream.send(side.encode(close("ahead")))
    await side.peer.grant()
    sent = await side.peer.take(4)
    assert all(each in sent[:2] for each in payloads(close("ahead"), ack(credits=1)))
    assert sent[2:] == payloads(data(b"bulk", seq=1), close("behind"))


@pytest.mark.parametrize("window", [0, 2**20])
async def test_an_ack_never_overtakes_the_first_message(rig, window):
    side = await rig.raw(window=window)
    outlet = side.outlet()
    outlet.send(side.encode(close("first")))
    outlet.send_frame(pb.TunnelAck(credits=1))
    outlet.send_frame(pb.TunnelData(data=b"bulk"))
    await side.peer.grant(2**20)
    assert await side.sent_by(outlet) == payloads(
        close("first"), ack(credits=1), data(b"bulk", seq=1)
    )


@pytest.mark.parametrize(("credits", "total"), [(5, 12), (2**32 - 2, 2**32 - 1)])
async def test_waiting_acks_merge(rig, credits, total):
    side = await rig.raw(window=0)
    outlet = side.outlet()
    outlet.send_frame(pb.TunnelAck(ack_seq=9, credits=7, limit=100, delivered=3, fin=True))
    outlet.send_frame(pb.TunnelAck(ack_seq=2, credits=credits, limit=50, delivered=8))
    await side.peer.grant()
    merged = ack(ack_seq=2, credits=total, limit=100, delivered=8, fin=True)
    assert await side.sent_by(outlet) == payloads(merged)
    outlet.send_frame(pb.TunnelAck(credits=1))
    assert await side.sent_by(outlet) == payloads(ack(credits=1))


async def test_outlets_share_the_link(rig):
    side = await rig.raw(window=0)
    for id in "abc":
        outlet = side.outlet(id)
        for _ in range(8):
            outlet.send_frame(pb.TunnelData(data=bytes(MAX_FRAME_BYTES)))
    await side.peer.grant()
    first = [frame.tunnel_id for frame in await side.peer.take(12)]
    assert all(3 <= first.count(id) <= 5 for id in "abc")


async def test_what_is_queued_outlives_the_outlet_and_is_charged_until_it_leaves(rig):
    side = await rig.raw(window=0)
    outlet = side.outlet()
    outlet.send(bytes(1000))
    assert 1000 <= outlet.queued == side.budget.used <= 1005
    del outlet
    gc.collect(0)
    await side.peer.grant()
    assert await until(lambda: side.peer.messages) == [bytes(1000)]
    await until(lambda: side.budget.used == 0)


async def test_discard_spares_a_message_that_has_begun_to_leave(rig):
    side = await rig.raw(window=10)
    outlet = side.outlet()
    outlet.send(b"a" * 100)
    outlet.send(b"b" * 100)
    await until(lambda: side.peer.data_bytes == 10)
    outlet.discard()
    outlet.send(b"c")
    side.stream.send(b"control")
    await side.peer.grant()
    await until(lambda: len(side.peer.messages) == 3)
    assert side.peer.messages == [b"a" * 100, b"control", b"c"]
    await until(lambda: outlet.queued == side.budget.used == 0)


async def test_a_budget_reports_an_excess_soon_but_never_from_inside_a_call(rig):
    side = await rig.raw(window=0)
    budget = side.open_budget(10 * KIB)
    budget.charge(10 * KIB)
    await side.feed()
    assert (budget.used, side.overruns) == (10 * KIB, 0)
    budget.charge(1)
    assert side.overruns == 0
    await until(lambda: side.overruns)
    budget.charge(-10 * KIB - 1)
    assert budget.used == 0
    side.overruns = 0
    side.outlet(budget=budget).send(bytes(11 * KIB))
    await until(lambda: side.overruns)


async def test_received_bytes_are_charged_until_they_are_read_or_dropped(rig):
    side = await rig.raw()
    budget = side.open_budget(1000)
    endpoint = side.endpoint(budget=budget)
    await side.feed(data(bytes(2000)))
    assert 2000 <= budget.used == endpoint.queued < 2200
    await until(lambda: side.overruns)
    endpoint.read(1500)
    assert budget.used < 700
    endpoint.close()
    assert budget.used == 0
