"""An operator on one gateway sees and steers the callers and services of others."""

import pytest
import pytest_trio
from msgspec.structs import astuple

from tests.gateway.fixtures import on_both_pumps
from tests.gateway.rig import CALLER, SERVICE, FaultyBroker, Reason, assert_carries, establish
from tunnelplane.cluster import calls as module
from tunnelplane.wire.errors import UnavailableError
from tunnelplane.wire.grpc import Code


@pytest_trio.trio_fixture
async def operations(rig, node):
    """Those of a gateway that holds no session."""
    return (await rig.start()).gateway.operations


@on_both_pumps
async def test_live_tunnels_show_their_bytes(operations, node, caller, service):
    wire_id = await establish(caller, service, remote_hint="<db>")
    for count in (1, 2, 3):
        await assert_carries(caller, "t", service, wire_id)
        [row] = (await operations.tunnels()).items
        assert (row.bytes_from_caller, row.bytes_to_caller) == (5 * count, 4 * count)
    assert (row.id, row.gateway, row.caller, row.instance) == (
        wire_id,
        node.gateway.id,
        CALLER,
        SERVICE,
    )
    assert (row.protocol, row.hint, row.backend) == ("tcp", "<db>", "main")
    await assert_carries(caller, "t", service, wire_id)
    [pg] = (await operations.services()).items
    assert astuple(pg)[:5] == ("pg", 1, 1, 20, 16)


async def test_pages_cover_every_gateway_once_while_tunnels_close(rig, node, caller, service):
    other = await rig.start()
    callers = (caller, await other.connect("ag::prod::app::2"))
    opened = {await establish(each, service, id): (each, id) for each in callers for id in "abcd"}
    seen, after = [], ""
    for total in (8, 7, 6):
        page = await other.gateway.operations.tunnels(after, 3)
        assert (page.total, page.unreachable) == (total, [])
        seen, after = seen + [row.id for row in page.items], page.next
        owner, id = opened[seen[-1]]
        owner.close(id)
        await owner.sync()
    assert (seen, after) == (sorted(opened), "")


async def test_sessions_and_instances_are_listed(operations, caller, service):
    rows = (await operations.sessions()).items
    assert [(row.identity, row.key) for row in rows] == [(CALLER, "callers"), (SERVICE, "services")]
    assert (await operations.instances()).items == rows[1:]


async def test_closing_a_tunnel_ends_both_sides_for_good(operations, node, caller, service):
    wire_id = await establish(caller, service)
    assert await operations.close_tunnel(wire_id)
    for end in (caller, service):
        assert not (await end.expect_close(Reason.PEER_RESET, "operator")).path_lost
    assert not await operations.close_tunnel(wire_id)
    await node.assert_holds_nothing()


async def test_dropping_a_session_resets_its_tunnels(operations, node, caller, service):
    await establish(caller, service)
    assert await operations.drop_session(caller.session.session_id)
    assert "operator" in await caller.expect_end(Code.UNAVAILABLE)
    assert not (await service.expect_close(Reason.PEER_RESET, "operator")).path_lost
    assert not await operations.drop_session(caller.session.session_id)
    await node.assert_holds_nothing()


async def test_a_drained_instance_keeps_its_tunnels_and_gets_no_more(rig, node, service):
    other = await rig.start()
    caller, operations = await other.connect(), other.gateway.operations
    wire_id = await establish(caller, service)
    assert await operations.drain_instance(SERVICE)
    assert not await operations.drain_instance(CALLER)
    caller.open("new")
    await caller.expect_close(Reason.ERROR, "no healthy")
    await assert_carries(caller, "t", service, wire_id)
    assert [row.draining for row in (await operations.instances()).items] == [True]


async def test_a_stopped_gateway_refuses_only_what_is_new(operations, node, caller, service):
    wire_id = await establish(caller, service)
    node.gateway.set_stopped(True)
    caller.open("new")
    await caller.expect_close(Reason.ERROR, "stopped")
    await assert_carries(caller, "t", service, wire_id)
    [_, totals], _ = await operations.totals()
    [denial] = totals.denials
    assert totals.stopped and denial.caller == CALLER and "stopped" in denial.cause
    node.gateway.set_stopped(False)
    await establish(caller, service, "new")


async def test_a_silent_gateway_is_named_and_nothing_is_called_missing(
    rig, node, caller, monkeypatch
):
    monkeypatch.setattr(module, "ANSWER_SECONDS", 0.05)
    silent, operations = await rig.start(FaultyBroker), node.gateway.operations
    silent.broker.hold()
    page = await operations.sessions()
    assert (page.total, page.unreachable) == (1, [silent.gateway.id])
    with pytest.raises(UnavailableError, match=silent.gateway.id):
        await operations.close_tunnel("perhaps there")
    assert await operations.drop_session(caller.session.session_id)
    silent.broker.flowing.set()
    # The late answers find no question, and harm no later one.
    monkeypatch.undo()
    assert (await operations.sessions()).unreachable == []
