"""What only Redis can do to a registry."""

import contextlib
import re
import shlex
from pathlib import Path

import pytest
import trio

from testbed.parts import Running, eventually, metric
from testbed.processes import LOOPBACK
from testbed.relay import Relay
from testbed.sockets import closed_port
from tunnelplane.cluster.registries import PinRefusal, RegistryUnavailable, SessionRecord, script
from tunnelplane.cluster.registries.redis import RedisRegistry

MANUAL = Path(__file__).parents[3] / "docs/cluster.md"
PG = "sv::pg::1"
ON_A = SessionRecord("a", "session-a", "key", b"\xff")
ON_B = SessionRecord("b", "session-b", "key")
SHORT_LEASE = 2.0


@pytest.fixture
def start(redis, nursery):
    redis.command("FLUSHALL")

    async def start(name, url=redis.url, tenant="prod", **lease):
        return await Running(RedisRegistry(url, tenant, name, **lease)).start(nursery)

    return start


@pytest.fixture
def relay(redis):
    with Relay(redis.port) as relay:
        relay.url = f"redis://{relay.address}"
        yield relay


async def answers(ask, *arguments, expected):
    """Wait until the registry is up and gives this answer."""

    async def matches():
        with contextlib.suppress(RegistryUnavailable):
            return await ask(*arguments) == expected

    await eventually(matches)


def calls(redis):
    return dict(re.findall(r"cmdstat_(\w+):calls=(\d+)", redis.command("INFO", "commandstats")))


async def test_opens_take_one_round_trip_together_and_never_scan(start, redis):
    a = await start("a", lease_seconds=1000)
    await a.part.claim(PG, ON_A)
    redis.command("CONFIG", "RESETSTAT")
    await a.part.pin("alone", PG, "prod", 1000)
    assert calls(redis)["evalsha"] == "1"
    async with trio.open_nursery() as nursery:
        for number in range(100):
            nursery.start_soon(a.part.pin, str(number), PG, "prod", 1000)
    await a.part.instances("sv::pg")
    assert int(calls(redis)["evalsha"]) <= 4
    assert not {"keys", "scan"} & calls(redis).keys()


async def test_a_cancelled_pin_or_claim_leaves_nothing(start):
    a = await start("a")
    await a.part.claim(PG, ON_A)
    with trio.move_on_after(0):
        await a.part.pin("1", PG, "prod", 1)
    with trio.move_on_after(0):
        await a.part.claim("sv::pg::2", ON_A)
    assert await a.part.count("prod") == 0
    assert await a.part.instances("sv::pg") == {PG: ON_A}
    assert metric(a.part, "tunnelplane_registry_pins") == 0


async def test_a_silent_gateway_leaves_wildcards_then_expires_then_returns(start, relay):
    a = await start("a", relay.url, lease_seconds=SHORT_LEASE)
    b = await start("b", lease_seconds=SHORT_LEASE)
    await a.part.claim(PG, ON_A)
    await a.part.pin("quiet", PG, "prod", 1)
    await b.part.locate(PG)
    relay.freeze()
    await answers(b.part.instances, "sv::pg", expected={})
    assert await b.part.locate(PG) == ON_A
    assert await eventually(lambda: b.gone) == ["a"]
    assert (await b.part.locate(PG), await b.part.count("prod")) == (None, 0)
    await trio.to_thread.run_sync(relay.thaw)
    await answers(b.part.instances, "sv::pg", expected={PG: ON_A})
    assert await b.part.count("prod") == 1


@pytest.mark.parametrize("fault", ["flush", "restart", "restart from an old snapshot"])
async def test_lost_data_is_put_back_before_anything_is_granted(start, redis, fault):
    a, b = await start("a", lease_seconds=5), await start("b", lease_seconds=5)
    await a.part.claim(PG, ON_A)
    await a.part.pin("ended", PG, "prod", 9)
    if "snapshot" in fault:
        redis.command("SAVE")
    a.part.unpin("ended")
    await a.part.claim("sv::pg::draining", ON_A)
    a.part.withdraw("sv::pg::draining", ON_A.session_id)
    await a.part.pin("1", PG, "prod", 2)
    await b.part.pin("2", PG, "prod", 2)
    if fault == "flush":
        redis.command("FLUSHALL")
    else:
        with redis.killed():
            await eventually(lambda: a.part.problem and b.part.problem)
        (redis.directory / "dump.rdb").unlink(missing_ok=True)

    async def try_to_pin():
        with contextlib.suppress(RegistryUnavailable):
            return await b.part.pin("3", PG, "prod", 2)

    assert await eventually(try_to_pin) is PinRefusal.OVER_QUOTA
    await answers(b.part.instances, "sv::pg", expected={PG: ON_A})
    assert await b.part.locate("sv::pg::draining") == ON_A
    assert await b.part.count("prod") == 2
    assert a.gone == b.gone == a.lost_locks == []


async def test_while_redis_is_silent_calls_fail_and_releases_are_kept(start, relay, monkeypatch):
    monkeypatch.setattr(script, "ANSWER_SECONDS", 1.0)
    a = await start("a", relay.url)
    await a.part.claim(PG, ON_A)
    await a.part.pin("1", PG, "prod", 9)
    relay.freeze()
    with pytest.raises(RegistryUnavailable, match="no answer"):
        await a.part.pin("sent, but never answered", PG, "prod", 9)
    with trio.move_on_after(0), pytest.raises(RegistryUnavailable, match="to fix"):
        await a.part.locate(PG)
    a.part.unpin("1")
    await trio.to_thread.run_sync(relay.thaw)
    await a.wait_until_ready()
    assert await a.part.count("prod") == 0
    assert await a.part.locate(PG) == ON_A


async def test_the_later_claim_stands_when_a_cut_off_gateway_returns(start, relay):
    a, b = await start("a", relay.url), await start("b")
    await a.part.claim(PG, ON_A)
    relay.freeze()
    await trio.to_thread.run_sync(relay.cut)
    await b.part.claim(PG, ON_B, ON_A.session_id)
    await trio.to_thread.run_sync(relay.thaw)
    assert await eventually(lambda: a.lost_locks) == [(PG, ON_A.session_id)]
    assert await a.part.locate(PG) == ON_B


async def test_tenants_share_nothing_and_the_last_gateway_leaves_no_key(start, redis):
    a, b = await start("a"), await start("b", tenant="test")
    await a.part.claim(PG, ON_A)
    await a.part.pin("1", PG, "prod", 1)
    assert await b.part.locate(PG) is None
    await a.stop()
    await b.stop()
    assert redis.command("DBSIZE") == "0"


async def test_the_manuals_user_works_with_a_password_and_a_database(start, redis):
    (command,) = re.findall(r"^redis-cli (.*)", MANUAL.read_text(), re.MULTILINE)
    redis.command(*shlex.split(command.replace("PASSWORD", "hunter@2")))
    address = f"{LOOPBACK}:{redis.port}"
    a = await start("a", f"redis://tunnelplane:hunter%402@{address}/3")
    await a.part.claim(PG, ON_A)
    assert await a.part.pin("1", PG, "prod", 1) == ON_A
    assert "db3:" in redis.command("INFO", "keyspace")
    problem = (await start("b", f"redis://tunnelplane:hunter3@{address}")).part.problem.detail
    assert "invalid username-password" in problem
    assert "hunter" not in problem


async def test_tls_checks_the_authority_and_the_name(start, redis):
    address, trust = f"{LOOPBACK}:{redis.tls_port}", f"?cafile={redis.ca}"
    assert (await start("a", f"rediss://{address}{trust}")).part.problem is None
    assert (
        "certificate verify failed" in (await start("b", f"rediss://{address}")).part.problem.detail
    )
    misnamed = await start("c", f"rediss://localhost:{redis.tls_port}{trust}")
    assert "Hostname mismatch" in misnamed.part.problem.cause


async def test_the_latest_catalog_is_put_back_after_a_loss_and_goes_with_its_lock(start, redis):
    a = await start("a", lease_seconds=SHORT_LEASE)
    await a.part.claim(PG, ON_A, "", b"first")
    a.part.set_catalog(PG, ON_A.session_id, b"second")
    holder = await a.part.locate(PG)
    redis.command("FLUSHALL")
    await answers(a.part.catalogs, {PG: holder}, expected=[(holder.catalog_id, b"second")])
    a.part.release(PG, ON_A.session_id)
    await a.part.locate(PG)
    assert "catalogs" not in redis.command("KEYS", "*")


@pytest.mark.parametrize(
    ("trouble", "mend", "remedy"),
    [
        ("REPLICAOF 127.0.0.1 {port}", "REPLICAOF NO ONE", "name the primary"),
        ("CONFIG SET maxmemory 1", "CONFIG SET maxmemory 0", "free memory"),
    ],
)
async def test_a_redis_that_takes_no_writes_has_its_own_remedy(start, redis, trouble, mend, remedy):
    with closed_port() as port:
        redis.command(*trouble.format(port=port).split())
        try:
            assert remedy in (await start("a")).part.problem.remedy
        finally:
            redis.command(*mend.split())


async def test_an_eviction_is_named_and_what_it_took_is_put_back(start, redis):
    a = await start("a", lease_seconds=SHORT_LEASE)
    await a.part.claim(PG, ON_A)
    redis.command("CONFIG", "SET", "maxmemory-policy", "allkeys-lru", "maxmemory", "1")
    redis.command("CONFIG", "SET", "maxmemory", "0")
    try:
        await eventually(lambda: a.part.problem and "noeviction" in a.part.problem.remedy)
        await answers(a.part.locate, PG, expected=ON_A)
    finally:
        redis.command("CONFIG", "SET", "maxmemory-policy", "noeviction")
