import pytest

from tests.gateway.fixtures import on_both_pumps
from tests.gateway.rig import BYPASS, CALLER, SERVICE, Reason, assert_carries, establish
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.grpc import Code
from tunnelplane.wire.limits import KIB, MAX_FRAME_BYTES, MIB


@on_both_pumps
async def test_a_tunnel_is_stamped_carried_counted_and_audited(node, caller, service):
    caller.open(remote_hint="db", stamp={"caller_topic": "ag::prod::admin::1"}, proxy_chain_depth=2)
    opening = await service.expect_open()
    wire_id = opening.tunnel_id
    assert wire_id.startswith("_aether/wire/")
    assert (opening.target_topic, opening.proxy_chain_depth) == (SERVICE, 3)
    assert (ticket := opening.stamp.ticket)
    [caller_address] = [each.peer for each in node.gateway.sessions if each.topic == CALLER]
    assert opening.stamp == pb.Stamp(
        caller_address=caller_address,
        caller_topic=CALLER,
        caller_extended=True,
        workspace="prod",
        max_tunnels=256,
        ticket=ticket,
    )

    accept = {"backend_name": "main", "session_token": "s", "instance_topic": "sv::other::1"}
    service.send(tunnel_accept={"tunnel_id": wire_id, **accept})
    accept |= {"tunnel_id": "t", "extended": True, "instance_topic": SERVICE}
    assert await caller.expect("tunnel_accept") == pb.TunnelAccept(**accept)

    await assert_carries(caller, "t", service, wire_id)
    service.ack(wire_id, credits=5, limit=MIB + 5)
    assert await caller.expect("tunnel_ack") == pb.TunnelAck(
        tunnel_id="t", credits=5, limit=MIB + 5
    )
    assert node.metric("tunnelplane_gateway_tunnels", protocol="tcp", service="pg") == 1
    assert node.metric("tunnelplane_gateway_bytes_total", direction="to_service") == 5
    assert node.metric("tunnelplane_gateway_open_seconds_count") == 1

    await assert_carries(caller, "t", service, wire_id)
    caller.close("t")
    assert (await service.expect_close(Reason.NORMAL)).tunnel_id == wire_id
    assert node.metric(BYPASS, envelope_type="tunnel_data", result="hit") == 4
    assert node.metric(BYPASS, envelope_type="tunnel_ack", result="hit") == 1
    assert node.metric(BYPASS) == 5
    opened, closed = await node.record("tunnel_opened"), await node.record("tunnel_closed")
    assert (opened["actor_id"], opened["resource_id"]) == (CALLER, SERVICE)
    expected = {"bytes_from_caller": 10, "bytes_to_caller": 8, "backend": "main"}
    assert closed["metadata"].items() >= (expected | {"reason": "NORMAL"}).items()
    await node.assert_holds_nothing()


@on_both_pumps
async def test_all_that_a_caller_sent_before_it_left_arrives_without_any_wait(node, service):
    caller = await node.dial()
    caller.init(CALLER, extended=False)
    caller.open()
    for number in range(300):
        caller.data("t", b"%d" % number)
    caller.close("t")
    caller.stream.finish()
    await service.expect_open()
    for number in range(300):
        frame = await service.expect("tunnel_data")
        assert (frame.seq, frame.data) == (number + 1, b"%d" % number)
    await service.expect_close(Reason.NORMAL)
    await caller.expect_end(Code.OK)
    await node.assert_holds_nothing()


@on_both_pumps
async def test_data_cannot_pose_as_an_open(caller, service):
    wire_id = await establish(caller, service)
    forged = pb.TunnelOpen(tunnel_id=wire_id, remote_hint="secret").SerializeToString()
    caller.data("t", forged, seq=0)
    service.data(wire_id, forged, seq=0)
    assert (await service.expect("tunnel_data")).seq == 1
    assert (await caller.expect("tunnel_data")).seq == 1


@on_both_pumps
@pytest.mark.parametrize("intruder_topic", ["ag::prod::app::2", "sv::other::1"])
async def test_no_session_can_touch_anothers_tunnel(node, caller, service, intruder_topic):
    wire_id = await establish(caller, service)
    intruder = await node.connect(intruder_topic)
    for id in ("t", wire_id):
        intruder.data(id, b"forged")
        intruder.ack(id, credits=1)
        intruder.send(tunnel_accept={"tunnel_id": id})
        intruder.send(proxy_http_response={"request_id": id})
        intruder.send(proxy_http_body_chunk={"request_id": id, "fin": True})
        intruder.close(id, Reason.ERROR)
        await intruder.expect_close(Reason.PEER_RESET, "tunnel pin expired or unknown")
    intruder.open(wire_id)
    await intruder.expect_close(Reason.ERROR, "not allowed")
    # Nor can an end use the other end's name for it.
    caller.close(wire_id)
    service.close("t")
    await assert_carries(caller, "t", service, wire_id)
    assert node.metric("tunnelplane_registry_pins") == 1


async def test_callers_may_use_the_same_id_whatever_it_holds(node, caller, service):
    id = "req|1::\n"
    other = await node.connect("ag::prod::app::2")
    first, second = await establish(caller, service, id), await establish(other, service, id)
    await assert_carries(caller, id, service, first)
    await assert_carries(other, id, service, second)


async def test_a_reused_id_never_takes_over_the_live_route(node, caller, service):
    await establish(caller, service)
    caller.open(remote_hint="another")
    caller.data("t", b"meant for the second")
    await service.expect_close(Reason.ERROR, "duplicate tunnel_id")
    await caller.expect_close(Reason.ERROR, "duplicate tunnel_id")
    await service.expect_nothing()
    await node.assert_holds_nothing()


@on_both_pumps
async def test_an_id_is_free_again_right_behind_its_close(caller, service):
    for text in (b"first", b"second"):
        caller.open()
        caller.data("t", text)
        caller.close("t")
    await service.until(lambda: len(service.inbox) == 6)
    frames = [(m.tunnel_id, m.data) for k, m in service.inbox if k == "tunnel_data" and m.seq]
    assert sorted(dict(frames).values()) == [b"first", b"second"]


@pytest.mark.parametrize("leaver", ["caller", "service"])
async def test_a_lost_session_closes_its_tunnels_as_a_lost_path(node, caller, service, leaver):
    await establish(caller, service)
    gone, left = (caller, service) if leaver == "caller" else (service, caller)
    gone.link.close()
    assert (await left.expect_close(Reason.PEER_RESET, "tunnel peer disconnected")).path_lost
    assert (await node.record("tunnel_closed"))["metadata"]["path_lost"]
    await node.assert_holds_nothing()


@pytest.mark.parametrize(
    "fin, in_order, reason",
    [
        (True, True, Reason.NORMAL),
        (False, True, Reason.PEER_RESET),
        (True, False, Reason.PEER_RESET),
    ],
)
async def test_a_base_caller_who_leaves_has_finished_only_after_a_fin(
    node, service, fin, in_order, reason
):
    caller = await node.connect(extended=False)
    await establish(caller, service)
    caller.data("t", b"upload", fin=fin)
    await service.expect("tunnel_data")
    caller.stream.finish() if in_order else caller.stream.reset()
    await service.expect_close(reason)


async def test_the_gateway_accepts_for_a_base_terminator(node, caller):
    service = await node.connect(SERVICE, extended=False)
    caller.open()
    assert await caller.expect("tunnel_accept") == pb.TunnelAccept(
        tunnel_id="t", instance_topic=SERVICE
    )
    await assert_carries(caller, "t", service, (await service.expect_open()).tunnel_id)


async def test_a_relayed_caller_is_served_as_a_base_one(caller, service):
    caller.open(relayed_sdk="python", resume={"epoch": 1}, resumable=True)
    opening = await service.expect_open()
    assert not opening.stamp.caller_extended
    assert not (opening.HasField("relayed_sdk") or opening.HasField("resume") or opening.resumable)


@on_both_pumps
@pytest.mark.parametrize(
    "member, text",
    [
        ({"tunnel_data": {"tunnel_id": "t", "data": bytes(MAX_FRAME_BYTES + 1)}}, "larger than"),
        ({"proxy_http_body_chunk": {"request_id": "t", "is_request": True}}, "unexpected"),
        ({"proxy_http_response": {"request_id": "t"}}, "unexpected"),
        ({"tunnel_accept": {"tunnel_id": "t"}}, "unexpected"),
    ],
)
async def test_a_bad_frame_ends_only_its_tunnel(caller, service, member, text):
    await establish(caller, service)
    other = await establish(caller, service, "other")
    caller.send(**member)
    await caller.expect_close(Reason.ERROR, text)
    await service.expect_close(Reason.ERROR, text)
    await assert_carries(caller, "other", service, other)


@on_both_pumps
async def test_the_byte_cap_sums_both_directions_and_closes_both_ends(rig):
    node = await rig.start(quotas={"proxy": {"max_tunnel_bytes": 2 * MIB}})
    caller, service = await node.connect(), await node.connect(SERVICE)
    caller.open(max_bytes=3 * MIB)
    opening = await service.expect_open()
    assert opening.max_bytes == 2 * MIB
    service.send(tunnel_accept={"tunnel_id": opening.tunnel_id})
    await caller.expect("tunnel_accept")
    for turn in range(32):
        sender, id, receiver = (
            (caller, "t", service) if turn % 4 else (service, opening.tunnel_id, caller)
        )
        sender.data(id, bytes(64 * KIB))
        await receiver.expect("tunnel_data")
    service.data(opening.tunnel_id, b"x")
    for end in (caller, service):
        await end.expect_close(Reason.QUOTA, f"per-tunnel byte cap {2 * MIB} exceeded")


@on_both_pumps
async def test_late_data_does_not_get_a_reset_ahead_of_the_queued_answer(node, service):
    valve = await node.valve()
    caller = await node.connect(via=valve)
    wire_id = await establish(caller, service)
    valve.freeze()
    for _ in range(48):
        service.data(wire_id, bytes(MAX_FRAME_BYTES))
    service.close(wire_id)
    await service.sync()
    await node.record("tunnel_closed")
    caller.data("t", b"late")
    valve.thaw()
    for _ in range(48):
        await caller.expect("tunnel_data")
    await caller.expect_close(Reason.NORMAL)


@on_both_pumps
async def test_past_its_budget_a_callers_largest_queue_is_reset(rig):
    node = await rig.start(quotas={"proxy": {"max_caller_memory_bytes": 2 * MIB}})
    valve = await node.valve()
    caller, stalled = await node.connect(), await node.connect(SERVICE, via=valve)
    healthy = await node.connect("sv::web::1")
    await establish(caller, stalled)
    wire_id = await establish(caller, healthy, "small", target="sv::web")
    valve.freeze()
    for _ in range(48):
        caller.data("t", bytes(MAX_FRAME_BYTES))
    await caller.until(lambda: any(close.reason == Reason.QUOTA for _, close in caller.inbox))
    await caller.sync()
    caller.inbox.clear()
    assert node.metric("tunnelplane_gateway_queued_bytes") < MIB
    await assert_carries(caller, "small", healthy, wire_id)


async def test_closed_tunnels_count_against_the_budget_until_they_are_read(rig):
    node = await rig.start(quotas={"proxy": {"max_caller_memory_bytes": 2 * MIB}})
    valve = await node.valve()
    caller = await node.connect(extended=False)
    await node.connect(SERVICE, via=valve)
    valve.freeze()
    for id in map(str, range(16)):
        caller.open(id)
        for _ in range(4):
            caller.data(id, bytes(MAX_FRAME_BYTES))
        caller.close(id)
        await caller.sync()
    assert node.metric("tunnelplane_gateway_queued_bytes") <= 3 * MIB


async def test_a_wildcard_spreads_over_the_allowed_instances_that_are_not_draining(rig):
    node = await rig.start(acl=[{"from": "ag::*", "to": "sv::pg::[123]"}])
    caller = await node.connect(extended=False)
    one, two, draining, denied = [await node.connect(f"sv::pg::{n}") for n in range(1, 5)]
    draining.send(drain={})
    await draining.sync()
    for number in range(60):
        caller.open(str(number))
    await caller.sync()
    await one.until(lambda: one.inbox)
    await two.until(lambda: two.inbox)
    await denied.expect_nothing()
    await draining.expect_nothing()
    caller.open("direct", "sv::pg::3")
    await draining.expect_open()
