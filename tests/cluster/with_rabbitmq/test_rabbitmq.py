"""What only RabbitMQ can do to a broker."""

import asyncio
import math
import re
import secrets
import shlex
from pathlib import Path

import aiormq
import pytest
import trio

from testbed.parts import Running, eventually, metric
from testbed.processes import LOOPBACK
from testbed.relay import Relay
from testbed.sockets import KIB, MIB, closed_port
from tunnelplane.cluster.brokers import rabbitmq as rabbitmq_module
from tunnelplane.cluster.brokers.amqp import AmqpConnection
from tunnelplane.cluster.brokers.rabbitmq import RabbitBroker, queue_name
from tunnelplane.cluster.servers import ServerUrl
from tunnelplane.net.asyncio_bridge import run_asyncio


@pytest.fixture
def start(rabbitmq, nursery):
    async def start(url=rabbitmq.url, **limits):
        name = secrets.token_hex(4)
        gateway = await Running(RabbitBroker(url, name, **limits)).start(nursery)
        gateway.id = name
        return gateway

    return start


@pytest.fixture
def relay(rabbitmq):
    with Relay(rabbitmq.port) as relay:
        relay.url = f"amqp://{relay.address}"
        yield relay


async def test_a_burst_shares_one_message_and_a_lone_envelope_has_its_own(start, rabbitmq):
    a = await start()
    before = rabbitmq.messages()
    for number in range(1000):
        a.part.publish(a.id, (number,))
    await eventually(lambda: len(a.received) == 1000)
    assert rabbitmq.messages() - before == 1
    a.part.publish(a.id, ("alone",))
    await eventually(lambda: len(a.received) == 1001)
    assert rabbitmq.messages() - before == 2


async def test_a_cut_is_reported_and_what_waited_is_sent_afterwards(start, relay):
    a, b = await start(relay.url), await start()
    relay.freeze()
    await trio.to_thread.run_sync(relay.cut)
    ((gateway_id, cause),) = await eventually(lambda: a.losses)
    assert gateway_id is None
    assert f"RabbitMQ at {relay.address} was lost" in cause
    assert a.part.problem
    assert metric(a.part, "tunnelplane_broker_up") == 0
    assert a.part.publish(b.id, ("afterwards",))
    await trio.to_thread.run_sync(relay.thaw)
    assert await eventually(lambda: b.received) == [(a.id, ("afterwards",))]
    await a.wait_until_ready()


async def test_a_frozen_server_is_a_problem_but_no_loss(start, relay, monkeypatch):
    monkeypatch.setattr(rabbitmq_module, "PROBE_SECONDS", 0.02)
    a = await start(relay.url)
    relay.freeze()
    a.part.publish(a.id, (1,))
    assert "does not answer" in (await eventually(lambda: a.part.problem)).cause
    await trio.to_thread.run_sync(relay.thaw)
    await a.wait_until_ready()
    assert await eventually(lambda: a.received) == [(a.id, (1,))]
    assert a.losses == []


async def test_messages_are_signs_of_life_though_aiormq_sees_none(rabbitmq):
    class Receiver:
        def delivered(self, tag, body):
            arrived.set()

    async def main():
        server = ServerUrl("broker", rabbitmq.url, port=0, tls_port=0)
        async with AmqpConnection(server, "test", Receiver()) as link:
            channel = await link.open_channel()
            queue = (await channel.queue_declare(exclusive=True)).queue
            await channel.basic_consume(queue, print, no_ack=True)
            # As after a long run of messages, during which RabbitMQ sends no heartbeat.
            link._protocol.next_beat = link.connection._Connection__last_frame_time = -math.inf
            assert link.connection.is_connection_was_stuck
            link.publish(channel, queue, b"alive")
            await arrived.wait()
            assert not link.connection.is_connection_was_stuck

    arrived = asyncio.Event()
    await run_asyncio(main)


async def test_the_queue_of_a_gateway_that_stops_reading_is_bounded(start, relay):
    a, b = await start(), await start(relay.url, max_queue_bytes=64 * KIB)
    relay.freeze()
    sent = 0
    while not a.losses:
        a.part.publish(b.id, (sent, bytes(16 * KIB)))
        sent += 1
        assert sent * 16 * KIB < 32 * MIB
        await trio.sleep(0.002)
    assert a.losses[0] == (b.id, f"RabbitMQ's queue for gateway {b.id} is full")
    await trio.to_thread.run_sync(relay.thaw)
    await eventually(lambda: len(b.received) >= 3)
    assert [envelope[0] for _, envelope in b.received[:3]] == [0, 1, 2]


async def test_a_message_of_another_version_is_counted_and_dropped(start, rabbitmq):
    a = await start()

    async def publish():
        connection = await aiormq.connect(rabbitmq.url)
        channel = await connection.channel()
        await channel.basic_publish(b"\x93\x02\xa1b\x91\x01", routing_key=queue_name(a.id))
        await connection.close()

    await run_asyncio(publish)
    a.part.publish(a.id, (2,))
    assert await eventually(lambda: a.received) == [(a.id, (2,))]
    assert metric(a.part, "tunnelplane_broker_errors_total", kind="unreadable") == 1


async def test_the_manuals_user_works_and_a_deleted_queue_is_made_again(start, rabbitmq):
    manual = (Path(__file__).parents[3] / "docs/cluster.md").read_text()
    for command in re.findall(r"^rabbitmqctl (.*)", manual, re.MULTILINE):
        rabbitmq.control(*shlex.split(command))
    a = await start(f"amqp://tunnelplane:PASSWORD@{LOOPBACK}:{rabbitmq.port}/tunnelplane")
    assert a.part.problem is None
    deletion = ("delete_queue", "-p", "tunnelplane", queue_name(a.id))
    await trio.to_thread.run_sync(rabbitmq.control, *deletion)
    assert (await eventually(lambda: a.losses))[0][0] is None
    a.part.publish(a.id, (1,))
    assert await eventually(lambda: a.received) == [(a.id, (1,))]


async def test_tls_checks_the_authority_and_the_name(start, rabbitmq):
    address, trust = f"{LOOPBACK}:{rabbitmq.tls_port}", f"?cafile={rabbitmq.ca}"
    a = await start(f"amqps://{address}/%2F{trust}")
    a.part.publish(a.id, (1,))
    await eventually(lambda: a.received)
    assert "certificate verify failed" in (await start(f"amqps://{address}")).part.problem.cause
    misnamed = await start(f"amqps://localhost:{rabbitmq.tls_port}{trust}")
    assert "Hostname mismatch" in misnamed.part.problem.cause


async def test_a_failed_connection_names_its_cause_and_never_the_password(start, rabbitmq):
    address = f"{LOOPBACK}:{rabbitmq.port}"
    with closed_port() as port:
        for url, cause in {
            f"amqp://guest:hunter%402@{address}": "ACCESS_REFUSED",
            f"amqp://guest:guest@{address}/nowhere": "refused the vhost nowhere",
            f"amqp://guest:hunter%402@{LOOPBACK}:{port}": "Connect call failed",
        }.items():
            problem = (await start(url)).part.problem.detail
            assert cause in problem
            assert "hunter" not in problem


async def test_a_user_who_may_not_write_is_never_ready_and_is_told_why(start, rabbitmq):
    rabbitmq.control("add_user", "reader", "secret")
    rabbitmq.control("set_permissions", "reader", ".*", "^$", ".*")
    a = await start(f"amqp://reader:secret@{LOOPBACK}:{rabbitmq.port}")
    with trio.move_on_after(1.5):
        while True:
            assert "ACCESS_REFUSED" in a.part.problem.cause
            assert "write to amq.default" in a.part.problem.remedy
            await trio.sleep(0.005)
