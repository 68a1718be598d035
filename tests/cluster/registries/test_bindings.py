"""Redis keeps sticky bindings as a lone gateway does."""

import random

from testbed.parts import Running
from tunnelplane.cluster import bindings
from tunnelplane.cluster.bindings import FileBindings
from tunnelplane.cluster.registries.redis import RedisRegistry


async def test_both_kinds_give_the_same_answers(redis, nursery, monkeypatch):
    monkeypatch.setattr(bindings, "MAX_BINDINGS_PER_KEY", 3)
    gateways = [await Running(RedisRegistry(redis.url, "same", id)).start(nursery) for id in "ab"]
    lone, chance = FileBindings(None), random.Random(1)
    for _ in range(600):
        owner = chance.choice(["app", "app 2", "zoë"])
        name, instance, replaces = chance.choice("abcdé"), *chance.choices("xyz", k=2)
        calls = [
            ("bind", owner, name, instance, replaces),
            ("find", owner, name),
            ("page", chance.choice([("", ""), (owner, name)]), chance.randint(1, 9)),
            ("count",),
            ("clear",),
        ]
        [(method, *arguments)] = chance.choices(calls, [40, 20, 10, 5, 1])
        shared = chance.choice(gateways).part.bindings
        assert await getattr(shared, method)(*arguments) == await getattr(lone, method)(*arguments)


async def test_bindings_outlive_every_gateway_and_clear_leaves_no_key(redis, nursery):
    first = await Running(RedisRegistry(redis.url, "kept", "a")).start(nursery)
    await first.part.bindings.bind("app", "name", "sv::pg::1", "")
    await first.stop()
    second = await Running(RedisRegistry(redis.url, "kept", "b")).start(nursery)
    assert await second.part.bindings.find("app", "name") == "sv::pg::1"
    assert await second.part.bindings.clear() == 1
    await second.stop()
    assert redis.command("KEYS", "*kept*") == ""
