"""What may happen to an open while it waits for a cluster's registry."""

import pytest_trio
import trio

from testbed.parts import eventually
from tests.gateway.fixtures import on_both_pumps
from tests.gateway.rig import CALLER, SERVICE, DistantRegistry, Reason, key
from tunnelplane.gateway.dispatcher import Dispatcher


@pytest_trio.trio_fixture
async def node(rig):
    node = await rig.start(registry=DistantRegistry)
    node.registry.hold()
    return node


async def let_registry_answer(node, caller):
    await caller.sync()
    node.registry.answering.set()


async def assert_all_is_given_back(node):
    await node.assert_holds_nothing()
    assert await node.registry.count("prod") == (await node.totals()).total_account_in_flight == 0
    assert not node.gateway.tunnels.started


@on_both_pumps
async def test_two_tunnels_under_one_id_keep_their_own_data(node, caller, service):
    for data in (b"first", b"second"):
        caller.open("t")
        caller.data("t", data)
        caller.close("t")
    await let_registry_answer(node, caller)
    await service.until(lambda: len(service.inbox) == 6)
    by_id = {}
    for _, message in service.inbox:
        by_id.setdefault(message.tunnel_id, []).append(message)
    found = {(data.data, close.reason) for _, data, close in by_id.values()}
    assert found == {(b"first", Reason.NORMAL), (b"second", Reason.NORMAL)}
    await assert_all_is_given_back(node)


async def test_a_caller_who_leaves_still_has_its_data_delivered(node, caller, service):
    caller.open()
    caller.data("t", b"last words")
    caller.stream.finish()
    await eventually(lambda: len(node.gateway.sessions) == 1)
    node.registry.answering.set()
    await service.expect_open()
    assert (await service.expect("tunnel_data")).data == b"last words"
    await service.expect("tunnel_close")
    await assert_all_is_given_back(node)


async def test_a_rule_that_is_removed_meanwhile_stops_it(node, caller, service):
    caller.open()
    await caller.sync()
    await node.reload(acl=[])
    await let_registry_answer(node, caller)
    await caller.expect_close(Reason.ERROR, "no ACL rule")
    await service.expect_nothing()
    await assert_all_is_given_back(node)


async def test_a_dropped_session_starts_nothing_even_under_an_id_that_it_gave_up(
    node, caller, service
):
    for id in "ab":
        caller.open(id)
        caller.data(id, b"DROP TABLE")
    caller.close("a")
    await caller.sync()
    [session] = (each for each in node.gateway.sessions if each.deciding_count)
    await node.gateway.operations.drop_session(session.id)
    node.registry.answering.set()
    await eventually(lambda: not session.deciding_count)
    await service.expect_nothing()
    await assert_all_is_given_back(node)


async def test_a_key_that_is_revoked_after_its_caller_has_left_starts_nothing(
    node, caller, service
):
    caller.open()
    await caller.sync()
    [session] = (each for each in node.gateway.sessions if each.deciding_count)
    caller.stream.finish()
    await eventually(lambda: session.ended)
    await node.reload(keys=[key("services", "sv::*")])
    node.registry.answering.set()
    await eventually(lambda: not session.deciding_count)
    await service.expect_nothing()
    await assert_all_is_given_back(node)


@on_both_pumps
async def test_no_route_stands_while_frames_from_before_the_login_are_replayed(rig, monkeypatch):
    """The pump would pass a new frame along such a route, ahead of them."""
    node = await rig.start()
    service = await node.connect(SERVICE)
    allowances, on_message = [], Dispatcher.on_message
    release, claim = trio.Event(), node.registry.claim

    async def claim_later(*arguments, **options):
        await release.wait()
        return await claim(*arguments, **options)

    def record(self, session, item):
        on_message(self, session, item)
        allowances.extend(each.route_allowance() for each in node.gateway.tunnels.started.values())

    monkeypatch.setattr(node.registry, "claim", claim_later)
    monkeypatch.setattr(Dispatcher, "on_message", record)
    caller = await node.dial()
    caller.init(CALLER)
    caller.open()
    caller.data("t", b"early")
    assert await caller.link.wait_heard() and await caller.link.wait_heard()
    await service.sync()
    release.set()
    await service.expect_open()
    assert (await service.expect("tunnel_data")).data == b"early"
    assert allowances[0] is None
    caller.data("t", b"later")
    await service.expect("tunnel_data")
    assert allowances[-1] == 0
