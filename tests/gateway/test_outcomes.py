"""Opens are counted by how they really ended, for each service and backend."""

import pytest
import trio

from testbed.parts import eventually
from tests.gateway.fixtures import on_both_pumps
from tests.gateway.rig import CALLER, SERVICE, Reason, assert_carries, establish
from tunnelplane.gateway import backend_metrics, tallies
from tunnelplane.gateway.lifetimes import lifetime_of
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb

CATALOG = pb.Catalog(
    complete=True,
    backends=[
        {"name": name, "kind": "tcp", "protocol": "postgres", "hints": [name], "healthy": True}
        for name in ("main", "orders")
    ],
)
RESUME = {"target": SERVICE, "resume": {"epoch": 1}, "session_token": "token"}


async def refuse(caller, service, close, **fields):
    caller.open("refused", **fields)
    service.send(tunnel_close=close.to_message((await service.expect_open()).tunnel_id))
    await caller.expect("tunnel_close")


@pytest.mark.parametrize("target", ["sv::pg", SERVICE])
async def test_each_backend_has_its_own_figures(node, caller, target):
    service = await node.connect(SERVICE, catalog=CATALOG)
    wire_id = await establish(caller, service, target=target, remote_hint="main")
    await assert_carries(caller, "t", service, wire_id)
    await refuse(
        caller, service, closes.dial_failed("down", ""), target=target, remote_hint="orders"
    )
    await refuse(caller, service, closes.denied("no such hint", ""), target=target, remote_hint="x")
    totals = await node.totals()
    [pg] = totals.services
    main, orders = pg.backends
    assert (main.tunnels, main.bytes_from_caller, main.bytes_to_caller) == (1, 5, 4)
    assert (main.outcomes, main.bypass, main.hit_rate) == ({"opened": 1}, {"hit": 2}, 1)
    assert (orders.outcomes, orders.hit_rate, orders.protocol) == (
        {"dial_failed": 1},
        None,
        "postgres",
    )
    assert totals.outcomes == pg.outcomes == {"opened": 1, "dial_failed": 1, "refused": 1}
    assert totals.opens["opened"] == 3

    caller.close("t")
    await caller.sync()
    [pg] = (await node.totals()).services
    assert (pg.tunnels, pg.ends, pg.outcomes["opened"]) == (0, {"normal": 1}, 1)


async def test_a_backends_frames_are_counted_once_across_two_gateways(rig, node):
    service = await node.connect(SERVICE, catalog=CATALOG)
    caller = await (await rig.start()).connect()
    wire_id = await establish(caller, service, remote_hint="main")
    await assert_carries(caller, "t", service, wire_id)
    [pg] = (await node.gateway.operations.services()).items
    main = pg.backends[0]
    assert (main.bypass, main.hit_rate, main.tunnels) == ({"rmq_fallback": 2}, 0, 1)
    assert main.outcomes == {"opened": 1}


async def test_a_base_terminators_tunnel_is_counted_by_its_end(node, caller):
    service = await node.connect(SERVICE, extended=False)
    service.close(await establish(caller, service))
    await caller.expect("tunnel_close")
    service.send(
        tunnel_close=closes.dial_failed("", "").to_message(await establish(caller, service))
    )
    await caller.expect("tunnel_close")
    assert (await node.totals()).outcomes == {"opened": 1, "dial_failed": 1}


async def test_a_request_that_the_service_refuses_has_a_row(node, caller, service):
    caller.send(proxy_http_request={"request_id": "r", "target_topic": "sv::pg", "path": "/"})
    id = (await service.expect("proxy_http_request")).request_id
    error = {"kind": pb.ProxyError.ACL_DENIED, "message": "not this path"}
    service.send(proxy_http_response={"request_id": id, "error": error})
    await caller.expect("proxy_http_response")
    totals = await node.totals()
    assert totals.outcomes == {"refused": 1}
    assert ["not this path" in denial.cause for denial in totals.denials] == [True]


async def test_a_resume_that_must_wait_is_no_refusal(node, caller, service):
    await refuse(caller, service, closes.path_lost("a later resume has arrived"), **RESUME)
    caller.open("early", **RESUME | {"target": "sv::away::1"})
    assert (await caller.expect("tunnel_close")).path_lost
    await establish(caller, service, **RESUME)
    totals = await node.totals()
    assert (totals.outcomes, totals.denials) == ({"resume_deferred": 2, "resumed": 1}, [])
    await refuse(caller, service, closes.reset("it has restarted"), **RESUME)
    totals = await node.totals()
    assert (totals.outcomes["resume_failed"], len(totals.denials)) == (1, 1)


async def test_repeated_denials_are_one_row_and_name_no_service(node, caller):
    for target in ["sv::rare", *["sv::often"] * 52]:
        caller.open(target=target)
        await caller.expect_close(Reason.ERROR)
    totals = await node.totals()
    assert [(d.caller, d.target, d.count) for d in totals.denials] == [
        (CALLER, "sv::rare", 1),
        (CALLER, "sv::often", 52),
    ]
    assert (sum(totals.outcomes.values()), totals.services) == (53, [])


async def test_backends_past_the_limit_share_a_tally(node, caller, monkeypatch):
    monkeypatch.setattr(tallies, "MAX_TALLIES", 1)
    for name in "abc":
        service = await node.connect(f"sv::{name}::1", catalog=CATALOG)
        await establish(caller, service, name, target=f"sv::{name}", remote_hint="main")
    live = {each.name: each.tunnels for each in (await node.totals()).services}
    assert live == {"a": 1, "b": 0, "c": 0, "(other)": 2}


async def test_a_resume_keeps_the_id_the_start_and_the_bytes_on_another_gateway(rig, node, service):
    caller = await node.connect()
    caller.open()
    opening = await service.expect_open()
    token = f"5ec2e7.{opening.stamp.ticket}"
    accept = {"tunnel_id": opening.tunnel_id, "backend_source": "10.0.0.7:4242"}
    service.send(tunnel_accept=accept | {"session_token": token})
    assert "10.0.0.7" not in str(await caller.expect("tunnel_accept"))
    [before] = (await node.gateway.operations.tunnels()).items
    caller.close("t", Reason.PEER_RESET, path_lost=True)
    await service.expect("tunnel_close")

    again = await (await rig.start()).connect("ag::prod::app::2")
    again.open(**RESUME | {"session_token": token, "resume": {"position": {"delivered": 1}}})
    accept["tunnel_id"] = wire_id = (await service.expect_open()).tunnel_id
    service.send(tunnel_accept=accept | {"position": {"delivered": 700}, "acked": 900})
    assert "10.0.0.7" not in str(await again.expect("tunnel_accept"))
    await assert_carries(again, "t", service, wire_id)
    [after] = (await node.gateway.operations.tunnels()).items
    assert after.lifelong_id == before.lifelong_id != ""
    assert after.started_unix == pytest.approx(before.started_unix, abs=0.002)
    assert (after.total_bytes_from_caller, after.total_bytes_to_caller) == (705, 904)
    assert (after.bytes_from_caller, after.backend_source) == (5, "10.0.0.7:4242")


@on_both_pumps
async def test_a_session_shows_its_links_round_trip(node):
    valve = await node.valve()
    client = await node.dial(valve)
    client.init(CALLER)
    await client.expect("connection_ack")
    [session] = node.gateway.sessions
    await eventually(lambda: session.view("").round_trip_ms is not None)
    valve.freeze()
    session.link._link.ping()
    await trio.sleep(0.15)
    valve.thaw()
    await eventually(lambda: session.view("").round_trip_ms >= 149)
    assert session.view("").peer.startswith("127.0.0.1:")


@on_both_pumps
@pytest.mark.parametrize(
    ("fin", "last", "end"),
    [(True, 24, "reset_after_last_byte"), (False, 24, "peer_reset"), (True, 4000, "peer_reset")],
)
async def test_a_reset_after_the_last_byte_is_told_from_a_loss(
    node, caller, service, fin, last, end
):
    wire_id = await establish(caller, service)
    caller.data("t", bytes(51), fin=fin)
    await service.expect("tunnel_data")
    service.data(wire_id, bytes(5000))
    service.data(wire_id, bytes(last))
    service.send(tunnel_close=closes.socket_error("Connection reset by peer").to_message(wire_id))
    record = await node.record("tunnel_closed")
    assert (record["metadata"]["end"], record["success"]) == (end, end != "peer_reset")
    assert node.metric("tunnelplane_gateway_backend_closes_total", end=end) == 1
    assert node.metric("tunnelplane_gateway_closes_total", reason="peer_reset") == 1


def test_no_other_key_can_claim_a_lifelong_id():
    first = lifetime_of("ann", pb.TunnelOpen())
    resume = pb.TunnelOpen(session_token=f"5ec2e7.{first.ticket}", resume={"epoch": 1})
    assert lifetime_of("ann", resume).id == first.id != lifetime_of("eve", resume).id


async def test_backends_past_the_limit_share_a_label(node, caller, monkeypatch):
    monkeypatch.setattr(backend_metrics, "MAX_BACKEND_LABELS", 1)
    service = await node.connect(SERVICE, catalog=CATALOG)
    for hint in ("main", "orders"):
        await establish(caller, service, hint, remote_hint=hint)
    for backend in ("main", "(other)"):
        assert node.metric("tunnelplane_gateway_backend_tunnels", backend=backend) == 1
