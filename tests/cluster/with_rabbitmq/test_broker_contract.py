"""What holds for the embedded broker and for RabbitMQ alike."""

import random
import secrets

import pytest
import trio

from testbed.parts import Running, eventually, metric
from testbed.sockets import KIB, noise
from tunnelplane.cluster.brokers import MemoryBroker
from tunnelplane.cluster.brokers.rabbitmq import RabbitBroker
from tunnelplane.wire.limits import MAX_MESSAGE_BYTES


@pytest.fixture(params=["memory", "rabbitmq"])
def make(request):
    if request.param == "memory":
        peers = {}
        return lambda name, **limits: MemoryBroker(name, peers, **limits)
    url = request.getfixturevalue("rabbitmq").url
    return lambda name, **limits: RabbitBroker(url, name, **limits)


@pytest.fixture
def start(make, nursery):
    async def start(**limits):
        name = secrets.token_hex(4)
        gateway = await Running(make(name, **limits)).start(nursery)
        gateway.id = name
        await gateway.wait_until_ready()
        return gateway

    return start


async def test_an_envelope_arrives_as_it_was_sent(start):
    a, b = await start(), await start()
    envelope = (2**63, -1, "zoë", b"\x00\xff", None, True, ("nested", (b"",)))
    assert a.part.publish(b.id, envelope)
    assert await eventually(lambda: b.received) == [(a.id, envelope)]
    assert a.received == []


async def test_a_gateway_reaches_itself_but_never_from_inside_publish(start):
    a = await start()
    a.part.publish(a.id, (1,))
    assert a.received == []
    assert await eventually(lambda: a.received) == [(a.id, (1,))]


async def test_each_senders_envelopes_arrive_once_and_in_order(start):
    gateways = [await start() for _ in range(3)]
    chance, data = random.Random(1), noise(256 * KIB)
    sent = {(a.id, b.id): [] for a in gateways for b in gateways}
    for number in range(3000):
        a, b = chance.choice(gateways), chance.choice(gateways)
        envelope = (number, data[: chance.choices([0, 100, len(data)], [10, 40, 1])[0]])
        assert a.part.publish(b.id, envelope)
        sent[a.id, b.id].append(envelope)
        if chance.random() < 0.1:
            await trio.lowlevel.checkpoint()
    await eventually(lambda: sum(len(b.received) for b in gateways) >= 3000)
    for b in gateways:
        assert b.losses == []
        for a in gateways:
            in_order = [item for sender, item in b.received if sender == a.id] == sent[a.id, b.id]
            assert in_order


async def test_the_largest_wire_message_fits(start):
    a = await start()
    data = noise(MAX_MESSAGE_BYTES)
    a.part.publish(a.id, (data,))
    whole = await eventually(lambda: a.received) == [(a.id, (data,))]
    assert whole


async def test_a_full_queue_refuses_at_once_and_takes_more_when_it_has_drained(start):
    a = await start(max_queue_bytes=11 * KIB)
    taken = [a.part.publish(a.id, (number, bytes(KIB))) for number in range(12)]
    assert taken == [True] * 10 + [False] * 2
    assert metric(a.part, "tunnelplane_broker_errors_total", kind="full") == 2
    assert metric(a.part, "tunnelplane_broker_queued_bytes") > 10 * KIB
    await eventually(lambda: len(a.received) == 10)
    assert metric(a.part, "tunnelplane_broker_queued_bytes") == 0
    assert a.part.publish(a.id, (12,))
    await eventually(lambda: len(a.received) == 11)
    assert [envelope[0] for _, envelope in a.received] == [*range(10), 12]


async def test_a_queue_goes_with_its_gateway_and_the_sender_is_told(start):
    a, b = await start(), await start()
    await b.stop()
    await eventually(lambda: a.part.publish(b.id, (1,)) and a.losses)
    assert {gateway_id for gateway_id, _ in a.losses} == {b.id}
    assert a.part.problem is None
