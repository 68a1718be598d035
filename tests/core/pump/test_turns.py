"""How callers, and then their tunnels, share a stream."""

import pytest

from tests.core.pump.peer import until
from tunnelplane.wire.limits import CALLER_MEMORY_BYTES, KIB, MIB


async def order_of(side, count):
    await side.peer.grant()
    await until(lambda: len(side.peer.messages) == count)
    return b"".join(message[:1] for message in side.peer.messages)


@pytest.mark.parametrize("same_caller", [False, True])
async def test_a_small_message_waits_for_one_large_one_at_most(rig, same_caller):
    side = await rig.raw(window=0)
    for number in range(12):
        side.outlet(str(number)).send(b"L" * MIB)
    await side.peer.grant(KIB)
    await until(lambda: side.peer.data_bytes == KIB)
    budget = side.budget if same_caller else side.open_budget(MIB)
    side.outlet(budget=budget).send(b"k")
    assert (await order_of(side, 13)).index(b"k") == 1


@pytest.mark.parametrize(("outlets", "size"), [(2048, KIB), (32, 64 * KIB), (4, 512 * KIB)])
async def test_callers_get_equal_bytes_however_many_tunnels_they_have(rig, outlets, size):
    side = await rig.raw(window=0)
    for number in range(outlets):
        side.outlet(str(number)).send(b"a" * size)
    other = side.outlet(budget=side.open_budget(CALLER_MEMORY_BYTES))
    for _ in range(32):
        other.send(b"b" * 32 * KIB)
    order = await order_of(side, outlets + 32)
    assert order[: order.rindex(b"b")].count(b"a") * size <= 1.25 * MIB


async def test_new_tunnels_do_not_starve_a_busy_one(rig):
    side = await rig.raw(window=0)
    busy = side.outlet()
    for _ in range(8):
        busy.send(b"b" * 64 * KIB)
    for number in range(64):
        side.outlet(str(number)).send(b"n" * 64 * KIB)
    assert (await order_of(side, 72)).rindex(b"b") < 24
