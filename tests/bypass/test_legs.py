import random
from collections import defaultdict

import pytest
import trio

from testbed.parts import eventually
from tests.gateway.fixtures import on_both_pumps
from tests.gateway.rig import (
    BYPASS,
    SERVICE,
    DistantRegistry,
    FaultyBroker,
    Reason,
    assert_carries,
    establish,
    pass_time,
)
from tunnelplane.bypass.leg_table import GAP_SECONDS
from tunnelplane.cluster.registries import MemoryRegistry
from tunnelplane.gateway.dispatcher import Dispatcher
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.limits import MAX_FRAME_BYTES, MIB

TUNNELS = 6
FRAMES = 60
OFF = {"quotas": {"proxy": {"local_bypass_enabled": False}}}
one_or_two = pytest.mark.parametrize("gateways", [1, 2])


async def start(rig, gateways, **settings):
    near = await rig.start(FaultyBroker, **settings)
    far = near if gateways == 1 else await rig.start(FaultyBroker, **settings)
    return near, far, await near.connect(), await far.connect(SERVICE)


def by_tunnel(client):
    messages = defaultdict(list)
    for kind, message in client.inbox:
        messages[message.tunnel_id].append((kind, message))
    return messages


@on_both_pumps
@one_or_two
@pytest.mark.parametrize("seed", range(6))
async def test_the_receiver_sees_the_open_each_frame_once_in_order_and_the_close(
    rig, gateways, seed
):
    rng = random.Random(seed)
    registry = DistantRegistry if seed % 2 else MemoryRegistry
    near, far, caller, service = await start(rig, gateways, registry=registry)
    for node in (near, far):
        node.broker.delay = lambda: rng.choice([0, 0, 0, 0.002, 0.01])
    sent = {}

    async def send_frames(sender, id, name):
        sent[name] = [rng.randbytes(rng.choice([0, 1, 30, 5000])) for _ in range(FRAMES)]
        for data in sent[name]:
            sender.data(id, data)
            if rng.random() < 0.2:
                sender.ack(id, credits=1)
            if rng.random() < 0.3:
                await trio.sleep(rng.choice([0, 0.001, 0.012]))
        sender.close(id)

    async def run_tunnel(id):
        """Even tunnels upload from right behind the open, and odd ones download."""
        caller.open(str(id), remote_hint=str(id))
        if id % 2 == 0:
            await send_frames(caller, str(id), id)
        else:
            wire_id = await eventually(lambda: wire_ids().get(id))
            service.send(tunnel_accept={"tunnel_id": wire_id})
            await send_frames(service, wire_id, id)

    def wire_ids():
        firsts = {id: messages[0][1] for id, messages in by_tunnel(service).items()}
        return {int(pb.TunnelOpen.FromString(m.data).remote_hint): id for id, m in firsts.items()}

    async def meddle():
        while True:
            legs = rng.choice([near, far]).gateway.legs
            legs.set_bypass(rng.random() < 0.7)
            legs.queue_capacity = rng.choice([1, 6000, MIB])
            await trio.sleep(rng.random() * 0.01)

    async with trio.open_nursery() as meddling:
        meddling.start_soon(meddle)
        async with trio.open_nursery() as nursery:
            for id in range(TUNNELS):
                nursery.start_soon(run_tunnel, id)
        for end in (caller, service):
            await end.until(lambda e=end: [k for k, _ in e.inbox].count("tunnel_close") == 3)
        meddling.cancel_scope.cancel()

    for id, wire_id in wire_ids().items():
        messages = by_tunnel(caller)[str(id)] if id % 2 else by_tunnel(service)[wire_id]
        _, *frames, (last, close) = [each for each in messages if each[0] != "tunnel_ack"]
        assert [(frame.seq, frame.data) for _, frame in frames] == list(enumerate(sent[id], 1))
        assert (last, close.reason) == ("tunnel_close", Reason.NORMAL)
    counted = sum(node.metric(BYPASS, envelope_type="tunnel_data") for node in {near, far})
    assert counted == TUNNELS * FRAMES
    for node in (near, far):
        await node.assert_holds_nothing()


@on_both_pumps
async def test_a_hit_waits_for_the_open_and_for_earlier_frames_in_the_broker(rig):
    node, _, caller, service = await start(rig, 1)
    node.broker.hold()
    caller.open()
    for enabled, data in ((True, b"1"), (False, b"2"), (True, b"3")):
        node.gateway.legs.set_bypass(enabled)
        caller.data("t", data)
        await eventually(lambda d=data: node.metric(BYPASS) == int(d))
    await service.expect_nothing()
    node.broker.flowing.set()
    await service.expect_open()
    assert [(await service.expect("tunnel_data")).data for _ in "123"] == [b"1", b"2", b"3"]
    assert (node.metric(BYPASS, result="hit"), node.metric(BYPASS, result="disabled")) == (2, 1)


@on_both_pumps
async def test_only_control_frames_take_the_broker_while_a_reader_keeps_up(clock, rig):
    node, _, caller, service = await start(rig, 1)
    wire_id = await establish(caller, service)
    assert len(node.broker.published) == 2
    for _ in range(16):
        caller.data("t", bytes(MAX_FRAME_BYTES))
    await service.until(lambda: len(service.inbox) == 16)
    await pass_time(clock, 3)
    assert len(node.broker.published) == 2
    service.close(wire_id)
    await caller.expect_close(Reason.NORMAL)
    assert len(node.broker.published) == 3
    assert node.metric(BYPASS, result="hit") == node.metric(BYPASS) == 16


@on_both_pumps
async def test_the_embedded_broker_carries_control_frames_and_the_first_bytes_skip_python(
    rig, monkeypatch
):
    seen, on_message = [], Dispatcher.on_message

    def record(self, session, item):
        seen.append(pb.UpstreamMessage.FromString(item).WhichOneof("payload"))
        on_message(self, session, item)

    monkeypatch.setattr(Dispatcher, "on_message", record)
    node = await rig.start()
    caller, service = await node.connect(), await node.connect(SERVICE)
    caller.open()
    caller.ack("t", credits=1)
    caller.data("t", b"first")
    wire_id = (await service.expect_open()).tunnel_id
    await service.until(lambda: len(service.inbox) == 2)
    service.send(tunnel_accept={"tunnel_id": wire_id})
    service.data(wire_id, b"answer")
    service.close(wire_id)
    await caller.expect("tunnel_accept")
    assert (await caller.expect("tunnel_data")).data == b"answer"
    await caller.expect_close(Reason.NORMAL)
    assert seen == ["tunnel_open", "tunnel_accept", "tunnel_close"]
    assert node.metric("tunnelplane_broker_envelopes_total") == 3
    assert node.metric(BYPASS, result="hit") == node.metric(BYPASS) == 3
    await node.assert_holds_nothing()


@on_both_pumps
async def test_frames_for_a_full_queue_take_the_broker_and_none_is_lost(rig):
    node = await rig.start()
    node.gateway.legs.queue_capacity = MIB
    valve = await node.valve()
    caller, service = await node.connect(), await node.connect(SERVICE, via=valve)
    await establish(caller, service)
    valve.freeze()
    for number in range(48):
        caller.data("t", bytes([number]) * MAX_FRAME_BYTES)
    await caller.sync()
    valve.thaw()
    for number in range(48):
        assert (await service.expect("tunnel_data")).data[0] == number
    hits, diverted = (node.metric(BYPASS, result=result) for result in ("hit", "full_buffer"))
    assert hits and diverted and hits + diverted == 48


async def test_a_reload_flips_the_switch_for_live_tunnels(rig):
    node, _, caller, service = await start(rig, 1)
    wire_id = await establish(caller, service)
    for settings in (OFF, {}):
        await node.reload(**settings)
        await assert_carries(caller, "t", service, wire_id)
    assert node.metric(BYPASS, result="disabled") == node.metric(BYPASS, result="hit") == 2


async def test_a_wildcard_prefers_an_allowed_local_instance_and_a_pin_sticks(rig):
    near, _, caller, remote = await start(rig, 2, acl=[{"from": "ag::*", "to": "sv::pg::[12]"}])
    await near.connect("sv::pg::forbidden")
    wire_id = await establish(caller, remote)
    local = await near.connect("sv::pg::2")
    for id in "abcdefgh":
        await establish(caller, local, id)
    await assert_carries(caller, "t", remote, wire_id)
    assert near.metric(BYPASS, result="rmq_fallback") == 1


@one_or_two
@pytest.mark.parametrize("lost", ["first of two", "last frame", "ack", "close"])
async def test_whatever_the_broker_loses_resets_the_tunnel(clock, rig, gateways, lost):
    near, far, caller, service = await start(rig, gateways, **OFF)
    await establish(caller, service)
    await pass_time(clock, 1)
    fates = iter([True])
    near.broker.loses = lambda envelope: next(fates, False)
    if lost == "ack":
        caller.ack("t", credits=1)
    elif lost == "close":
        caller.close("t")
    else:
        caller.data("t", b"lost")
    if lost == "first of two":
        caller.data("t", b"must not arrive")
    await caller.sync()
    await pass_time(clock, int(GAP_SECONDS) + 2)
    for end in [service] if lost == "close" else [service, caller]:
        assert (await end.expect_close(Reason.PEER_RESET, "broker did not deliver")).path_lost
    for node in (near, far):
        await node.assert_holds_nothing()


async def test_a_lost_mark_is_asked_for_again(clock, rig):
    _, far, caller, service = await start(rig, 2)
    wire_id = await establish(caller, service)
    far.broker.loses = lambda envelope: True
    caller.data("t", b"arrives")
    await service.expect("tunnel_data")
    await pass_time(clock, 3)
    far.broker.loses = lambda envelope: False
    await pass_time(clock, int(GAP_SECONDS))
    await assert_carries(caller, "t", service, wire_id)


async def test_a_lost_reset_is_sent_again(clock, rig):
    near, far, caller, service = await start(rig, 2)
    await establish(caller, service)
    await pass_time(clock, 1)
    near.broker.loses = lambda envelope: True
    await near.reload(acl=[])
    await caller.expect_close(Reason.ERROR, "ACL_DENIED")
    near.broker.loses = lambda envelope: False
    await pass_time(clock, 2)
    await service.expect_close(Reason.ERROR, "ACL_DENIED")
    await pass_time(clock, 2)
    count = len(near.broker.published)
    await pass_time(clock, 2)
    assert len(near.broker.published) == count
    await far.assert_holds_nothing()


async def test_while_the_broker_is_down_local_tunnels_flow_close_and_are_revoked(rig):
    node, _, caller, service = await start(rig, 1, **OFF)
    wire_id = await establish(caller, service)
    await establish(caller, service, "revoked")
    node.broker.hold()
    node.broker.problem = closes.unavailable("it is down", "")
    node.broker.report_loss("it is down")
    await assert_carries(caller, "t", service, wire_id)
    caller.close("t")
    await service.expect_close(Reason.NORMAL)
    await node.reload(acl=[])
    for end in (caller, service):
        await end.expect_close(Reason.ERROR, "ACL_DENIED")
    await node.assert_holds_nothing()


async def test_a_broker_failure_resets_the_tunnels_that_cross_it(rig):
    near, _, caller, service = await start(rig, 2)
    await establish(caller, service)
    near.broker.report_loss("the connection was lost")
    for end in (caller, service):
        assert (await end.expect_close(Reason.PEER_RESET, "the connection was lost")).path_lost


async def test_a_gateway_that_goes_takes_its_peers_tunnels_with_it(rig):
    near, far, caller, service = await start(rig, 2)
    await establish(caller, service)
    far.broker.loses = lambda envelope: True
    far.scope.cancel()
    assert (await caller.expect_close(Reason.PEER_RESET, "has gone")).path_lost
    await near.assert_holds_nothing()


async def test_what_waits_in_the_broker_counts_against_the_callers_budget(rig):
    quotas = {"proxy": {"max_caller_memory_bytes": 2 * MIB}}
    near, _, caller, service = await start(rig, 2, quotas=quotas)
    await establish(caller, service)
    near.broker.hold()
    for _ in range(9):
        caller.data("t", bytes(MAX_FRAME_BYTES))
    await caller.until(lambda: any(close.reason == Reason.QUOTA for _, close in caller.inbox))
    await near.assert_holds_nothing()
