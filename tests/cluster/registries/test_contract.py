"""What holds for the embedded registry and for Redis alike."""

import secrets

import pytest
import trio

from testbed.parts import Running, eventually, metric
from tunnelplane.cluster.registries import (
    ClaimResult,
    MemoryRegistry,
    MemoryStore,
    PinRefusal,
    SessionRecord,
)
from tunnelplane.cluster.registries.redis import RedisRegistry

PG = "sv::pg::1"
ON_A = SessionRecord("a", "session-a", "key", b"\x00\xff")
ON_B = SessionRecord("b", "session-b", "key")


@pytest.fixture(params=["memory", "redis"])
def make(request):
    if request.param == "memory":
        store = MemoryStore()
        return lambda name: MemoryRegistry(name, store)
    url, tenant = request.getfixturevalue("redis").url, secrets.token_hex(4)
    return lambda name: RedisRegistry(url, tenant, name)


@pytest.fixture
async def a(make, nursery):
    return await Running(make("a")).start(nursery)


@pytest.fixture
async def b(make, nursery):
    return await Running(make("b")).start(nursery)


async def test_an_identity_has_one_holder_until_it_is_released(a, b):
    assert await a.part.claim(PG, ON_A) == ClaimResult(True, None)
    assert await b.part.claim(PG, ON_B) == ClaimResult(False, ON_A)
    assert await b.part.locate(PG) == ON_A
    a.part.release(PG, ON_A.session_id)
    assert await a.part.locate(PG) is None
    assert await b.part.claim(PG, ON_B) == ClaimResult(True, None)


async def test_a_takeover_needs_the_same_key_and_the_holders_session(a, b):
    await a.part.claim(PG, ON_A)
    assert not (await b.part.claim(PG, ON_B._replace(key="other"), ON_A.session_id)).granted
    assert not (await b.part.claim(PG, ON_B, "another session")).granted
    assert await b.part.claim(PG, ON_B, ON_A.session_id) == ClaimResult(True, ON_A)
    assert await eventually(lambda: a.lost_locks) == [(PG, ON_A.session_id)]


async def test_a_displaced_session_cannot_undo_its_successor(a):
    successor = ON_A._replace(session_id="next")
    await a.part.claim(PG, ON_A)
    await a.part.claim(PG, successor, ON_A.session_id)
    a.part.withdraw(PG, ON_A.session_id)
    a.part.release(PG, ON_A.session_id)
    assert await a.part.instances("sv::pg") == {PG: successor}
    assert a.lost_locks == []


async def test_one_of_many_claims_at_once_wins(a, b):
    claims = []

    async def claim(gateway, holder, number):
        claims.append(await gateway.part.claim(PG, holder._replace(session_id=str(number))))

    async with trio.open_nursery() as nursery:
        for number in range(50):
            nursery.start_soon(claim, *((a, ON_A), (b, ON_B))[number % 2], number)
    assert sum(claim.granted for claim in claims) == 1


async def test_instances_are_those_of_one_service_that_are_not_draining(a, b):
    await a.part.claim(PG, ON_A)
    await a.part.claim("sv::pgbouncer::1", ON_A)
    await a.part.claim("br::pg::1", ON_A)
    await b.part.claim("sv::pg::zoë", ON_B)
    assert await a.part.instances("sv::pg") == {PG: ON_A, "sv::pg::zoë": ON_B}
    a.part.withdraw(PG, ON_A.session_id)
    assert await a.part.instances("sv::pg") == {"sv::pg::zoë": ON_B}
    assert await b.part.pin("resumed", PG) == ON_A
    assert await a.part.instances("sv::absent") == {}


@pytest.mark.parametrize("workspace", ["prod", ""])
async def test_a_quota_holds_across_gateways(a, b, workspace):
    await a.part.claim(PG, ON_A)
    results = {}

    async def pin(gateway, pin_id):
        results[gateway, pin_id] = await gateway.part.pin(pin_id, PG, workspace, 10)

    async with trio.open_nursery() as nursery:
        for number in range(1200):
            nursery.start_soon(pin, (a, b)[number % 2], str(number))
    assert list(results.values()).count(ON_A) == 10
    assert list(results.values()).count(PinRefusal.OVER_QUOTA) == 1190
    assert await a.part.pin("elsewhere", PG, "other", 1) == ON_A
    assert await a.part.pin("a request", PG) == ON_A
    for gateway, pin_id in [*results, *results]:
        gateway.part.unpin(pin_id)
    await a.part.count(workspace)
    assert await b.part.count(workspace) == 0
    assert await b.part.count("other") == 1
    assert metric(a.part, "tunnelplane_registry_pins") == 2


async def test_a_freed_slot_can_be_taken_at_once(a):
    await a.part.claim(PG, ON_A)
    for number in range(20):
        assert await a.part.pin(str(number), PG, "prod", 1) == ON_A
        a.part.unpin(str(number))


async def test_an_offline_target_takes_no_slot(a):
    assert await a.part.pin("1", PG, "prod", 1) is PinRefusal.OFFLINE
    assert await a.part.count("prod") == 0


async def test_all_that_a_gateway_holds_goes_with_it(a, b):
    await a.part.claim(PG, ON_A)
    await a.part.pin("1", PG, "prod", 5)
    await b.part.pin("2", PG, "prod", 5)
    await eventually(lambda: a.part.other_gateways() == {"b"})
    await a.stop()
    assert await b.part.locate(PG) is None
    assert await b.part.instances("sv::pg") == {}
    assert await b.part.count("prod") == 1
    assert await eventually(lambda: b.gone) == ["a"]
    assert b.part.other_gateways() == set()


async def test_a_catalog_comes_with_the_claim_and_only_its_session_replaces_it(a, b):
    async def seen():
        holders = await b.part.instances("sv::pg")
        [(id, catalog)] = await b.part.catalogs(holders)
        assert id == holders[PG].catalog_id
        return id, catalog

    await a.part.claim(PG, ON_A, "", b"\xfffirst")
    first_id, first = await seen()
    a.part.set_catalog(PG, ON_A.session_id, b"second")
    a.part.set_catalog(PG, "another session", b"third")
    await a.part.locate(PG)
    second_id, second = await seen()
    assert (first, second) == (b"\xfffirst", b"second") and first_id != second_id
    assert await b.part.services() == ["sv::pg"]


def of_one_process(*records):
    return [record._replace(process="process") for record in records]


async def test_another_key_takes_over_only_from_the_same_process(a):
    old, new = of_one_process(ON_A, ON_A._replace(session_id="next", key="new"))
    await a.part.claim(PG, old)
    assert not (await a.part.claim(PG, new._replace(process="other"), old.session_id)).granted
    assert await a.part.claim(PG, new, old.session_id) == ClaimResult(True, old)


async def test_one_process_holds_an_identity_on_two_gateways_and_each_uses_its_own(a, b):
    on_a, on_b = of_one_process(ON_A, ON_B)
    await a.part.claim(PG, on_a, shared=True)
    assert not (await b.part.claim(PG, ON_B._replace(process="twin"), shared=True)).granted
    assert not (await b.part.claim(PG, on_b)).granted
    assert await b.part.claim(PG, on_b, shared=True) == ClaimResult(True, None)
    second = on_b._replace(session_id="second")
    assert await b.part.claim(PG, second, shared=True) == ClaimResult(False, on_b)
    assert [await a.part.pin("1", PG), await b.part.pin("2", PG)] == [on_a, on_b]


@pytest.mark.parametrize("leaves", ["release", "withdraw", "stop"])
async def test_a_shared_identity_stays_locked_and_listed_while_one_session_does(a, b, leaves):
    on_a, on_b = of_one_process(ON_A, ON_B)
    await a.part.claim(PG, on_a, shared=True)
    await b.part.claim(PG, on_b, shared=True)
    if leaves == "stop":
        await a.stop()
    else:
        getattr(a.part, leaves)(PG, on_a.session_id)
        assert not (await a.part.claim(PG, ON_A._replace(session_id="twin"))).granted
    assert await b.part.instances("sv::pg") == {PG: on_b}
    b.part.withdraw(PG, on_b.session_id)
    assert await b.part.instances("sv::pg") == {}
    assert b.lost_locks == []


async def test_a_process_that_loses_an_identity_loses_it_on_every_gateway(a, b):
    on_a, on_b = of_one_process(ON_A, ON_B)
    await a.part.claim(PG, on_a, shared=True)
    await b.part.claim(PG, on_b, shared=True)
    successor = ON_A._replace(session_id="next", process="other")
    assert (await a.part.claim(PG, successor, on_a.session_id)).granted
    assert await b.part.locate(PG) == successor
    assert await eventually(lambda: b.lost_locks) == [(PG, on_b.session_id)]


async def test_every_gateway_learns_for_a_while_that_an_instance_is_expected(a, b):
    a.part.expect(PG, 60)
    a.part.expect("sv::brief::1", 0.001)
    assert await a.part.is_expected(PG) and await b.part.is_expected("sv::pg")
    assert not await b.part.is_expected("sv::pg::2")

    async def is_forgotten():
        return not await b.part.is_expected("sv::brief")

    await eventually(is_forgotten)
