import pytest

from testbed.parts import eventually
from tests.gateway.rig import CALLER, SERVICE, DistantRegistry, Reason, assert_carries, establish
from tunnelplane.gateway import opener, outcomes
from tunnelplane.gateway.audit.log import AuditLog
from tunnelplane.logs import Logger
from tunnelplane.wire import closes
from tunnelplane.wire.limits import KIB

OPENS = "tunnelplane_gateway_opens_total"
RESUME = {"target": SERVICE, "session_token": "s", "resume": {"epoch": 1}}


@pytest.mark.parametrize(
    "opening, text, result",
    [
        ({"id": ""}, "tunnel_id is required", "invalid"),
        ({"id": "x" * 129}, "at most 128 bytes", "invalid"),
        ({"target": "pg"}, "is not a topic", "invalid"),
        ({"protocol": 7}, "protocol 7 is unknown", "invalid"),
        ({"remote_hint": "x" * 513}, "longer than 512", "invalid"),
        ({"metadata": {"k": "x" * 200 * KIB}}, "the open is larger", "invalid"),
        ({"proxy_chain_depth": 8}, "proxy_chain_depth_exceeded: inbound=8 cap=8", "denied"),
        ({"target": "ag::prod::app::2"}, "ACL_DENIED: ", "denied"),
        ({"authorization": {"authority_mode": "obo", "grant_id": "g"}}, "ACL_DENIED: ", "denied"),
        ({"target": "sv::web"}, "SIDECAR_UNAVAILABLE: no healthy sv::web instances", "unavailable"),
        ({"target": "sv::pg::2"}, "SIDECAR_UNAVAILABLE: ", "unavailable"),
    ],
)
async def test_a_refused_open_is_answered_audited_and_forgotten(
    node, caller, service, opening, text, result, caplog
):
    caller.open(**opening)
    close = await caller.expect_close(Reason.ERROR, text)
    assert close.tunnel_id == opening.get("id", "t")
    record = await node.record("tunnel_open_failed")
    assert record["actor_id"] == CALLER and record["error_message"] in close.detail
    assert node.metric(OPENS, result=result) == node.metric(OPENS) == 1
    assert "tunnel refused" in caplog.text
    await service.expect_nothing()
    await node.assert_holds_nothing()


async def test_a_wildcard_whose_instances_are_all_forbidden_is_denied(rig):
    node = await rig.start(acl=[{"from": "ag::*", "to": "sv::pg::2"}])
    caller, _ = await node.connect(), await node.connect(SERVICE)
    caller.open()
    await caller.expect_close(Reason.ERROR, "ACL_DENIED")


async def test_scopes_that_a_base_terminator_cannot_check_are_refused(rig):
    node = await rig.start(acl=[{"from": "ag::*", "to": "sv::*", "tunnel_target": ["db::tcp *"]}])
    caller, _ = await node.connect(), await node.connect(SERVICE, extended=False)
    caller.open()
    await caller.expect_close(Reason.ERROR, "cannot check scopes")
    await node.assert_holds_nothing()


async def test_a_terminators_refusal_is_audited(node, caller, service):
    caller.open()
    detail = "backend open failed: Connection refused"
    service.close((await service.expect_open()).tunnel_id, Reason.ERROR, detail=detail)
    await caller.expect_close(Reason.ERROR, detail)
    assert (await node.record("tunnel_open_failed"))["error_message"] == detail


async def test_the_quota_is_the_openers_and_comes_back_however_a_tunnel_ends(rig):
    node = await rig.start(
        acl=[{"from": "ag::*", "to": "sv::*"}],
        quotas={"proxy": {"max_concurrent_tunnels_per_workspace": 1}},
    )
    caller, service = await node.connect(), await node.connect(SERVICE)
    await establish(await node.connect("ag::test::app::1"), service)
    for closer in (caller, service):
        wire_id = await establish(caller, service)
        caller.close("unknown")
        caller.open("second")
        await caller.expect_close(Reason.QUOTA, "workspace tunnel cap 1 reached")
        closer.close("t" if closer is caller else wire_id)
        await (service if closer is caller else caller).expect_close(Reason.NORMAL)
    await establish(caller, service)
    assert await node.registry.count("prod") == await node.registry.count("test") == 1
    caller.link.close()
    await service.expect_close(Reason.PEER_RESET)
    assert await node.registry.count("prod") == 0


async def test_a_resume_waits_for_its_instance_and_is_audited_as_one(node, caller):
    caller.open(**RESUME)
    assert (await caller.expect_close(Reason.ERROR, "SIDECAR_UNAVAILABLE")).path_lost
    service = await node.connect(SERVICE)
    await establish(caller, service, "again", **RESUME)
    assert (await node.record("tunnel_resumed"))["resource_id"] == SERVICE
    assert node.metric(OPENS, result="resumed") == 1


async def test_a_resume_that_can_never_work_is_refused_for_good(node, caller):
    service = await node.connect(SERVICE, extended=False)
    caller.open(**RESUME)
    assert not (await caller.expect_close(Reason.PEER_RESET, "cannot resume")).path_lost
    caller.open("denied", **RESUME | {"target": "ag::prod::app::2"})
    assert not (await caller.expect_close(Reason.ERROR, "ACL_DENIED")).path_lost
    await service.expect_nothing()


@pytest.mark.parametrize("part", ["broker", "registry"])
async def test_opens_are_refused_while_a_part_is_down(node, caller, service, part):
    wire_id = await establish(caller, service)
    broken = node.broker if part == "broker" else node.registry
    broken.problem = closes.unavailable("it is down", "start it")
    caller.open("new")
    await caller.expect_close(Reason.ERROR, "SIDECAR_UNAVAILABLE: it is down; to fix: start it")
    assert node.gateway.why_not_ready() == "it is down; to fix: start it"
    await assert_carries(caller, "t", service, wire_id)
    broken.problem = None
    assert node.gateway.why_not_ready() is None
    await establish(caller, service, "new")


async def test_nothing_opens_that_cannot_be_audited(rig):
    node = await rig.start(audit={"path": "/dev/full"})
    caller, service = await node.connect(), await node.connect(SERVICE)
    caller.open()
    await caller.expect_close(Reason.ERROR, "cannot write its audit log")
    assert "audit log" in node.gateway.why_not_ready()
    await service.expect_nothing()
    await node.assert_holds_nothing()


async def test_a_flood_of_opens_is_answered_but_cannot_fill_the_audit_log(rig, monkeypatch):
    node = await rig.start(registry=DistantRegistry)
    service = await node.connect(SERVICE)
    monkeypatch.setattr(opener, "MAX_DECIDING", 100)
    monkeypatch.setattr(outcomes, "AUDITED_REFUSAL_BURST", 50)
    monkeypatch.setattr(outcomes, "AUDITED_REFUSALS_PER_SECOND", 0)
    flooder, caller = await node.connect("ag::prod::flood::1"), await node.connect()
    wire_id = await establish(caller, service)
    node.registry.hold()
    for number in range(1000):
        flooder.open(str(number), "sv::absent::1")
    await flooder.sync()
    node.registry.answering.set()
    await assert_carries(caller, "t", service, wire_id)
    await flooder.until(lambda: len(flooder.inbox) == 1000)
    assert any("await their answer" in close.detail for _, close in flooder.inbox)
    await eventually(lambda: len(node.records("tunnel_open_failed")) == 50)
    assert node.metric("tunnelplane_gateway_unaudited_refusals_total") == 950
    # A new session of the same key renews nothing, and another key loses nothing.
    for client in (await node.connect("ag::prod::flood::2"), service):
        client.open("again", "sv::absent")
        await client.expect("tunnel_close")
    await eventually(lambda: len(node.records("tunnel_open_failed")) == 51)
    assert node.records("tunnel_open_failed")[-1]["key"] == "services"


@pytest.mark.parametrize("detail", ["DIAL_FAILED: mine", "backend open failed: mine"])
async def test_a_callers_own_close_cools_no_instance_down(rig, detail):
    node = await rig.start(compliance={"enabled": True})
    caller, service = await node.connect(), await node.connect(SERVICE)
    caller.open()
    await service.expect_open()
    caller.close("t", Reason.ERROR, detail=detail)
    await service.expect_close(Reason.ERROR, detail)
    await establish(caller, service, "next")


async def test_a_failure_inside_an_open_ends_that_tunnel_alone(node, caller, service, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(AuditLog, "started", None)
        patch.setattr(Logger, "exception", Logger.error)
        caller.open()
        await caller.expect_close(Reason.ERROR, "the gateway has failed")
    await node.assert_holds_nothing()
    await establish(caller, service)


async def test_the_denials_of_one_keys_assigned_identities_share_a_row(node):
    for _ in range(3):
        caller = await node.connect("")
        caller.open(target="us::nobody::1")
        await caller.expect_close(Reason.ERROR, "ACL_DENIED")
    assert [denial.count for denial in (await node.totals()).denials] == [3]
