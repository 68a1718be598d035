"""Strategies, sticky keys and rate guards, as callers and instances see them."""

import itertools

import pytest
import yaml

from testbed.docs import example
from testbed.parts import eventually
from tests.gateway.rig import KEYS, DistantRegistry, Reason, key
from tunnelplane.gateway.balancing import balancer
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb

IN_TURN = [{"name": "pg", "strategy": "round_robin"}]
FIRST_A = [{"name": "pg", "strategy": "priority", "priorities": [{"instance": "a", "priority": 1}]}]


class Fleet:
    """The instances of sv::pg, and a caller."""

    def __init__(self):
        self.instances = {}
        self._ids = map(str, itertools.count())

    async def join(self, node, *names):
        for name in names:
            self.instances[name] = await node.connect(f"sv::pg::{name}")

    async def leave(self, node, name):
        self.instances.pop(name).stream.finish(None)
        await eventually(
            lambda: f"sv::pg::{name}" not in node.gateway.sessions.instances_of("sv::pg")
        )

    async def _arrival(self, kind):
        def receivers():
            return [name for name, each in self.instances.items() if kind in dict(each.inbox)]

        [name] = await eventually(receivers)
        self.arrived = dict(self.instances[name].inbox)[kind]
        self.instances[name].inbox.clear()
        return name

    async def open(self, caller=None, **fields):
        """The instance that a new tunnel reaches."""
        self.last_id = next(self._ids)
        (caller or self.caller).open(self.last_id, **fields)
        return await self._arrival("tunnel_data")

    async def request(self, response=None, **fields):
        head = {"request_id": next(self._ids), "target_topic": "sv::pg", "path": "/"}
        self.caller.send(proxy_http_request=head | fields)
        name = await self._arrival("proxy_http_request")
        response = {"request_id": self.arrived.request_id} | (response or {"status_code": 200})
        self.instances[name].send(proxy_http_response=response)
        await self.caller.expect("proxy_http_response")
        return name

    async def fail_dial(self, name):
        close = closes.dial_failed("refused", "start it").to_message(self.arrived.tunnel_id)
        self.instances[name].send(tunnel_close=close)
        await self.caller.expect("tunnel_close")

    async def expect_refusal(self, text, **fields):
        self.caller.open(next(self._ids), **fields)
        close = await self.caller.expect_close(Reason.ERROR, text)
        assert closes.Close.from_message(close).to_error().retryable
        for instance in self.instances.values():
            await instance.expect_nothing()


async def start(rig, names="ab", **settings):
    node, fleet = await rig.start(**settings), Fleet()
    await fleet.join(node, *names)
    fleet.caller = await node.connect()
    return node, fleet


@pytest.fixture
def settled(monkeypatch):
    monkeypatch.setattr(balancer, "SETTLE_SECONDS", 0)


async def test_round_robin_shares_out_tunnels_and_requests(rig):
    _, fleet = await start(rig, "abc", services=IN_TURN)
    order = [await pick() for pick in (fleet.open, fleet.request) * 3]
    assert sorted(order[:3]) == list("abc") and order[3:] == order[:3]


async def test_least_connections_counts_only_what_is_live(rig):
    _, fleet = await start(rig, services=[{"name": "p*", "strategy": "Least-Connections"}])
    busy = await fleet.open()
    for _ in range(6):
        assert await fleet.request() != busy


async def test_local_instances_come_before_a_better_priority(rig):
    node, fleet = await start(rig, "b", services=FIRST_A)
    await fleet.join(far := await rig.start(), "a", "c")
    assert await fleet.open() == "b"
    await fleet.leave(node, "b")
    assert [await fleet.open() for _ in range(5)] == ["a"] * 5
    await fleet.leave(far, "a")
    assert await fleet.open() == "c"


async def test_the_manuals_example_ranks_as_it_says(rig):
    settings = yaml.safe_load(example("instances.md", "yaml", "services:"))
    node, fleet = await start(rig, ("north-1", "west-1", "east-1"), **settings)
    for name in ("east-1", "west-1", "north-1"):
        assert await fleet.open() == name
        await fleet.leave(node, name)


async def test_a_sticky_key_holds_tunnels_and_requests_and_stays_secret(rig):
    node, fleet = await start(rig, "abc", services=IN_TURN)
    bound = await fleet.open(sticky_key="cookie")
    for pick in (fleet.open, fleet.request) * 2:
        assert await pick(sticky_key="cookie") == bound
        assert b"cookie" not in fleet.arrived.SerializeToString()
    assert await fleet.open(sticky_key="another") != bound
    await eventually((node.directory / "session_bindings.json").exists)
    assert not any("cookie" in path.read_text() for path in node.directory.glob("*.json*"))


async def test_a_binding_is_private_to_its_api_key(rig):
    node, fleet = await start(rig, services=IN_TURN, keys=[*KEYS, key("rival", "ag::*")])
    colleague = await node.connect("ag::prod::app::2")
    rival = await node.connect("ag::prod::app::3", key="rival")
    bound = await fleet.open(sticky_key="k")
    assert await fleet.open(rival, sticky_key="k") != bound
    assert [await fleet.open(colleague, sticky_key="k") for _ in range(2)] == [bound] * 2


async def test_a_binding_does_not_get_a_caller_past_the_acl(rig):
    acl = [{"from": "ag::prod::app::1", "to": "sv::*"}, {"from": "ag::*", "to": "sv::pg::b"}]
    node, fleet = await start(rig, services=FIRST_A, acl=acl)
    assert await fleet.open(sticky_key="k") == "a"
    assert await fleet.open(await node.connect("ag::prod::app::2"), sticky_key="k") == "b"
    assert await fleet.open(sticky_key="k") == "a"


async def test_first_opens_that_race_agree_on_one_instance(rig):
    node, fleet = await start(rig, "abc", registry=DistantRegistry, services=IN_TURN)
    for number in range(9):
        fleet.caller.open(str(number), sticky_key="k")
    await eventually(lambda: len(node.gateway.tunnels.started) == 9)
    assert len({row.instance for row in (await node.gateway.operations.tunnels()).items}) == 1
    assert await node.registry.count("prod") == (await node.totals()).total_account_in_flight == 9


@pytest.mark.parametrize("how", ["leaves", "drains"])
async def test_a_binding_moves_for_good_when_its_instance_goes(settled, rig, how):
    node, fleet = await start(rig, services=FIRST_A)
    assert await fleet.request(sticky_key="k") == "a"
    if how == "drains":
        assert await node.gateway.operations.drain_instance("sv::pg::a")
        assert await fleet.request(sticky_key="k") == "b"
    await fleet.leave(node, "a")
    assert await fleet.request(sticky_key="k") == "b"
    await fleet.join(node, "a")
    assert await fleet.request(sticky_key="k") == "b"
    events = await node.gateway.operations.binding_events()
    assert [event.action for event in events] == ["bound", "moved"]


async def test_a_binding_survives_a_restart_and_waits_for_its_instance(rig, tmp_path):
    settings = {"session_bindings_file": str(tmp_path / "kept.json")}
    node, fleet = await start(rig, "b", **settings)
    await fleet.open(sticky_key="k")
    node.scope.cancel()
    await eventually((tmp_path / "kept.json").exists)
    node, fleet = await start(rig, "a", services=FIRST_A, **settings)
    assert await fleet.open(sticky_key="k") == "a"
    await fleet.join(node, "b")
    assert await fleet.open(sticky_key="k") == "b"


async def test_bindings_are_listed_in_pages_and_cleared(rig):
    node, fleet = await start(rig, "b", services=FIRST_A)
    operations = node.gateway.operations
    for sticky_key in "xyz":
        await fleet.open(sticky_key=sticky_key)
    first = await operations.bindings(limit=2)
    last = await operations.bindings(first.next, 2)
    assert (first.total, last.next) == (3, "")
    assert len({row.sticky_hash for row in first.items + last.items}) == 3
    [row] = last.items
    assert (row.key, row.service, row.instance) == ("callers", "sv::pg", "sv::pg::b")
    await fleet.join(node, "a")
    assert await operations.clear_bindings() == 3
    assert await fleet.open(sticky_key="x") == "a"


async def test_performance_first_binds_nothing(rig):
    _, fleet = await start(rig, services=IN_TURN, scheduling={"mode": "PerformanceFirst"})
    assert {await fleet.open(sticky_key="k") for _ in range(2)} == {"a", "b"}


@pytest.mark.parametrize(("max_wait", "afterwards"), [(60, "a"), (2, "b")])
async def test_a_short_guard_lends_another_instance_and_a_long_one_moves_the_binding(
    rig, clock, max_wait, afterwards
):
    scheduling, compliance = {"max_wait_seconds": max_wait}, {"enabled": True}
    _, fleet = await start(rig, services=FIRST_A, scheduling=scheduling, compliance=compliance)
    await fleet.fail_dial(await fleet.open(sticky_key="k"))
    assert await fleet.open(sticky_key="k") == "b"
    clock.jump(5)
    assert await fleet.open(sticky_key="k") == afterwards


@pytest.mark.parametrize(
    ("name", "order"),
    [
        ("max_account_concurrency", "aabb"),
        ("max_account_requests_per_minute", "aabb"),
        ("max_global_requests_per_minute", "aa"),
    ],
)
async def test_a_guarded_instance_is_passed_over_until_none_is_left(rig, name, order):
    node, fleet = await start(rig, services=FIRST_A, compliance={"enabled": True, name: 2})
    assert [await fleet.open() for _ in order] == list(order)
    await fleet.expect_refusal(f"compliance.{name}")
    await fleet.expect_refusal(f"compliance.{name}", target="sv::pg::a")
    assert await fleet.open(target="sv::pg::a", resume={"epoch": 1}) == "a"
    await node.reload(compliance={})
    assert await fleet.open() == "a"


async def test_refused_and_closed_tunnels_use_up_no_guard(rig):
    compliance = {"enabled": True, "max_account_requests_per_minute": 2}
    quotas = {"proxy": {"max_concurrent_tunnels_per_workspace": 1}}
    node, fleet = await start(rig, "a", compliance=compliance, quotas=quotas)
    await fleet.open()
    for _ in range(3):
        fleet.caller.open("over")
        await fleet.caller.expect_close(Reason.QUOTA)
    fleet.caller.close(fleet.last_id)
    await node.assert_holds_nothing()
    totals = await node.totals()
    assert totals.global_requests_in_last_minute == 1
    assert totals.total_account_in_flight == totals.accounts_in_cooldown == 0


@pytest.mark.parametrize(
    ("response", "on_429", "then"),
    [
        ({"error": {"kind": pb.ProxyError.DIAL_FAILED}}, False, "b"),
        ({"status_code": 429}, True, "b"),
        ({"status_code": 429}, False, "a"),
        ({"status_code": 500}, True, "a"),
    ],
)
async def test_which_responses_start_a_cooldown(rig, response, on_429, then):
    compliance = {"enabled": True, "cooldown_on_http_429": on_429, "risk_cooldown_seconds": 600}
    _, fleet = await start(rig, services=FIRST_A, compliance=compliance)
    assert await fleet.request(response) == "a"
    assert await fleet.request() == then


@pytest.mark.parametrize(("field", "size"), [("sticky_key", 129), ("backend_name", 513)])
async def test_an_overlong_name_is_refused(caller, service, field, size):
    caller.open(**{field: "x" * size})
    await caller.expect_close(Reason.ERROR, f"longer than {size - 1} bytes")
