"""How catalogs steer opens, and what a caller may learn of them."""

import weakref

import pytest
import trio

from testbed.parts import eventually
from tests.gateway.balancing.test_balancer import FIRST_A, Fleet
from tunnelplane.cluster.registries.memory import MemoryRegistry
from tunnelplane.gateway import catalogs, listing, session_table
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.catalog import Catalog

UNKNOWN_FIELD = b"\xfa\x3f\x03new"


def catalog(*hints):
    """A `!` before a hint marks its backend unhealthy. The empty hint is a catch-all."""
    message = pb.Catalog(complete=True)
    for text in hints:
        hint = text.lstrip("!")
        entry = message.backends.add(name=hint or "any", kind="tcp", protocol="postgres")
        entry.hints[:], entry.healthy = [hint] if hint else [], hint == text
    return message


async def join(fleet, node, name, *hints):
    fleet.instances[name] = await node.connect(f"sv::pg::{name}", catalog=catalog(*hints))


async def change(fleet, name, *hints):
    fleet.instances[name].send(catalog=catalog(*hints))
    await fleet.instances[name].sync()


async def start(rig, **settings):
    node, fleet = await rig.start(**settings), Fleet()
    fleet.caller = await node.connect()
    return node, fleet


async def reached(fleet, hint, **fields):
    return {await fleet.open(remote_hint=hint, **fields) for _ in range(6)}


async def ask(caller, service=""):
    caller.send(list_services_request={"request_id": "q", "service": service})
    return await caller.expect("list_services_response")


def rows(answer):
    return [
        (service.topic, entry.name, "".join(entry.hints), entry.healthy)
        for service in answer.services
        for entry in service.catalog.backends
    ]


async def test_healthy_comes_before_local_and_one_that_lacks_the_hint_comes_last(rig):
    (near, fleet), far = await start(rig), await rig.start()
    await join(fleet, near, "a", "db", "other")
    await join(fleet, near, "lacking", "other")
    await join(fleet, far, "b", "db")
    assert await reached(fleet, "db") == {"a"}
    await change(fleet, "a", "!db", "other")
    assert await reached(fleet, "db") == {"b"}
    await change(fleet, "b", "!db")
    assert await reached(fleet, "db") == {"a"}
    await change(fleet, "a", "other")
    assert await reached(fleet, "db") == {"b"}
    assert await reached(fleet, "mistyped") <= {"a", "lacking"}
    await fleet.join(far, "without")
    assert await reached(fleet, "db") == {"without"}


async def test_health_and_cooldown_belong_to_one_backend(rig):
    node, fleet = await start(rig, compliance={"enabled": True})
    await join(fleet, node, "a", "primary-*", "replica")
    await fleet.open(remote_hint="primary-1")
    await fleet.fail_dial("a")
    for target in ("sv::pg", "sv::pg::a"):
        await fleet.expect_refusal("cooling down", target=target, remote_hint="primary-2")
        assert await fleet.open(target=target, remote_hint="replica") == "a"


async def test_a_sticky_key_borrows_while_its_backend_is_unhealthy_and_then_returns(rig):
    node, fleet = await start(rig, services=FIRST_A)
    for name in "abc":
        await join(fleet, node, name, "db", "other")
    assert await reached(fleet, "db", sticky_key="k") == {"a"}
    await change(fleet, "a", "!db", "other")
    assert await reached(fleet, "db", sticky_key="k") in ({"b"}, {"c"})
    assert await reached(fleet, "other", sticky_key="k") == {"a"}
    for name in "bc":
        await change(fleet, name, "!db")
    assert await reached(fleet, "db", sticky_key="k") == {"a"}
    events = await node.gateway.operations.binding_events()
    assert {event.action for event in events} == {"bound", "borrowed"}


async def test_a_hint_is_matched_once_and_not_for_each_open(rig, monkeypatch):
    node, fleet = await start(rig)
    for name in "abc":
        await join(fleet, node, name, "db")
    matched, offer = [], Catalog.offer
    monkeypatch.setattr(Catalog, "offer", lambda *args: matched.append(args) or offer(*args))
    await reached(fleet, "db")
    assert len(matched) == 1


async def test_of_catalogs_that_come_too_fast_the_last_applies(rig):
    node, fleet = await start(rig)
    await join(fleet, node, "a", "db")
    for number in range(10 * catalogs.CATALOG_BURST):
        fleet.instances["a"].send(catalog=catalog(f"db-{number}"))
    await change(fleet, "a", "!last")
    labels = {"service": "pg", "backend": "last", "health": "unhealthy"}
    await eventually(lambda: node.metric("tunnelplane_gateway_backends", **labels))
    [service] = (await node.gateway.operations.services()).items
    assert [(each.name, each.healthy, each.unhealthy) for each in service.backends] == [
        ("last", 0, 1)
    ]


async def test_a_caller_learns_only_what_its_rules_allow_and_never_an_address(rig):
    scope = ["*::tcp db-*", "*::tcp shard-7", "*::tcp *.lan.test:*"]
    acl = [{"from": "ag::prod::*", "to": "sv::pg::[ab]", "tunnel_target": scope}]
    (near, fleet), far = await start(rig, acl=acl), await rig.start()
    await join(fleet, near, "a", "!db-1", "!db-2", "secret", "shard-*", "*.lan.test:*", "")
    await join(fleet, far, "b", "db-1")
    await join(fleet, far, "forbidden", "db-2", "db-3")
    await far.connect("sv::other::1", catalog=catalog("db-4"))
    assert rows(await ask(fleet.caller)) == [
        ("sv::pg", "db-1", "db-1", True),
        ("sv::pg", "db-2", "db-2", False),
        ("sv::pg", "shard-*", "shard-7", True),
    ]
    connected, absent = await ask(fleet.caller, "sv::other"), await ask(fleet.caller, "sv::none")
    assert "no ACL rule" in connected.refusal.detail
    assert connected.refusal.detail.replace("other", "none") == absent.refusal.detail


async def test_with_every_right_it_still_learns_no_address(rig):
    node, fleet = await start(rig)
    await join(fleet, node, "a", "10.0.0.*:5432", "tcp://db.test:*", "")
    await node.connect("sv::old::1")
    answer = await ask(fleet.caller)
    assert rows(answer) == [("sv::pg", "any", "", True)]
    assert [(each.topic, each.catalog.complete) for each in answer.services] == [
        ("sv::old", False),
        ("sv::pg", True),
    ]


async def test_fields_that_gateways_do_not_know_are_passed_on(rig):
    (_, fleet), far = await start(rig), await rig.start()
    message = catalog("db")
    for part in (message, message.backends[0]):
        part.MergeFromString(UNKNOWN_FIELD)
    await far.connect("sv::pg::a", catalog=message)
    assert (await ask(fleet.caller)).services[0].catalog == message
    assert message.SerializeToString().count(UNKNOWN_FIELD) == 2


@pytest.mark.parametrize("limit", ["MAX_LISTED_SERVICES", "MAX_LISTING_BYTES"])
async def test_a_list_past_a_limit_is_cut_short_and_says_so(rig, monkeypatch, limit):
    monkeypatch.setattr(listing, limit, 1)
    node, fleet = await start(rig)
    for name in "ab":
        await node.connect(f"sv::{name}::1", catalog=catalog("db"))
    answer = await ask(fleet.caller)
    assert answer.truncated and rows(answer) == [("sv::a", "db", "db", True)]


async def test_questions_that_come_too_fast_are_refused(rig):
    _, fleet = await start(rig)
    count = 3 * catalogs.QUESTION_BURST
    for _ in range(count):
        fleet.caller.send(list_services_request={})
    answers = [await fleet.caller.expect("list_services_response") for _ in range(count)]
    refused = [each for each in answers if "ask less often" in each.refusal.detail]
    assert 0 < len(refused) <= count - catalogs.QUESTION_BURST


async def test_a_question_that_is_padded_is_refused(rig):
    _, fleet = await start(rig)
    padding = {"resolved": {"workspace_scope": ["x" * 1000] * 5}}
    fleet.caller.send(list_services_request={"authorization": padding})
    assert "larger than" in (await fleet.caller.expect("list_services_response")).refusal.detail


async def test_a_keys_questions_are_answered_one_at_a_time_and_charged_meanwhile(rig, monkeypatch):
    node, fleet = await start(rig)
    other, asked, answer = await node.connect("ag::prod::app::other"), [], trio.Event()

    async def services(_):
        asked.append(True)
        await answer.wait()
        return []

    monkeypatch.setattr(MemoryRegistry, "services", services)
    for caller in (fleet.caller, other):
        caller.send(list_services_request={})
        await caller.sync()
    await eventually(lambda: asked)
    assert len(asked) == 1 and node.gateway.memory.queued >= 2 * catalogs.MAX_QUESTION_BYTES
    answer.set()
    await other.expect("list_services_response")
    await eventually(lambda: node.gateway.memory.queued == 0)


async def test_a_catalog_is_charged_and_is_freed_with_its_instance(rig):
    node, fleet = await start(rig)
    memory, hints = node.gateway.memory, [f"db-{number}" for number in range(200)]
    await join(fleet, node, "a", "db")
    before = memory.used
    await change(fleet, "a", *hints)
    await ask(fleet.caller)
    assert memory.used > before + 200 * 500
    [kept] = [weakref.ref(each.catalog) for each in node.gateway.sessions if each.catalog]
    await change(fleet, "a", "db")
    await eventually(lambda: memory.used == before)
    assert kept() is None


async def test_a_scrape_leaves_out_the_service_with_most_backends(rig, monkeypatch):
    monkeypatch.setattr(session_table, "MAX_BACKENDS_COUNTED", 3)
    node, _ = await start(rig)
    await node.connect("sv::large::1", catalog=catalog("a", "b", "c"))
    await node.connect("sv::small::1", catalog=catalog("a"))
    assert [each.name for each in node.gateway.sessions.backend_health()] == ["small"]
