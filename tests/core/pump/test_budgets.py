"""What streams and endpoints charge, and how budgets add up."""

from tests.core.pump.peer import ack, prefixed, until
from tunnelplane.wire.limits import ACK_THRESHOLD, KIB, MIB


async def test_a_charge_counts_in_every_budget_above(rig):
    side = await rig.raw()
    top = side.open_budget(10 * MIB)
    children = [rig.pump.open_budget(MIB, lambda: None, top) for _ in range(2)]
    top.set_limit(MIB)
    for child in children:
        child.charge(MIB)
    assert top.used == 2 * MIB
    await until(lambda: side.overruns)
    children[0].charge(-MIB)
    assert top.used == MIB


async def test_a_stream_is_charged_for_half_received_and_half_sent_messages(rig):
    side = await rig.raw(window=10)
    side.stream.charge_to(side.budget)
    await side.peer.send_bytes(prefixed(bytes(MIB))[:-1])
    await until(lambda: side.stream.arriving()[1] == 1)
    assert MIB <= side.budget.used < MIB + KIB
    side.outlet(budget=side.open_budget(MIB)).send(bytes(MIB))
    await until(lambda: side.peer.data_bytes == 10)
    side.stream.send(bytes(MIB))
    await until(lambda: abs(side.budget.used - 3 * MIB) < KIB)
    side.stream.reset()
    assert side.budget.used == 0


async def test_endless_credit_without_delivery_keeps_no_more_than_the_budget(rig):
    side = await rig.raw()
    budget, total = side.open_budget(8 * MIB), 0
    for id in map(str, range(12)):
        endpoint = side.endpoint(id, budget=budget, retain=True)
        await side.feed(ack(id=id, limit=2**62))
        sent = 0
        while written := endpoint.write(bytes(MIB)):
            sent += written
            await side.sent_by(endpoint)
        assert sent >= ACK_THRESHOLD
        total += sent
    assert budget.used == total <= 8 * MIB
    assert not side.overruns
