"""Gateways in the test's own process, and raw clients that show every message."""

import json
import math
import socket
from contextlib import asynccontextmanager, suppress

import trio
import yaml

from testbed.parts import eventually
from testbed.processes import LOOPBACK, PATIENCE
from tunnelplane.cluster.brokers import MemoryBroker
from tunnelplane.cluster.registries import MemoryRegistry, MemoryStore
from tunnelplane.config.gateway import load_gateway_config
from tunnelplane.config.keys import hash_key
from tunnelplane.core.pump_choice import open_pump
from tunnelplane.gateway import open_gateway
from tunnelplane.net.nurseries import open_background
from tunnelplane.net.sockets import dial
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.grpc import Status, request_headers
from tunnelplane.wire.limits import EXTENSION_URI, KIB
from tunnelplane.wire.topics import init_for_topic, parse_topic

CALLER = "ag::prod::app::1"
SERVICE = "sv::pg::1"
BYPASS = "aether_proxy_local_bypass_total"
Reason = pb.TunnelClose


def key(name, *identities):
    """The key's text is its name."""
    return {"name": name, "sha256": hash_key(name), "identities": identities, "workspace": "prod"}


KEYS = [key("callers", "ag::*"), key("services", "sv::*")]
DEFAULTS = {
    "listen": f"{LOOPBACK}:0",
    "tls": {"insecure": True},
    "audit": {"path": "audit.jsonl"},
    "keys": KEYS,
    "acl": [{"from": "ag::prod::*", "to": "sv::*"}],
}


class Client:
    """One gRPC stream. It reads at once, and keeps every message until the test takes it."""

    def __init__(self, link, headers=None):
        self.link = link
        self.inbox = []
        self.status = None
        self.ended = False
        self._changed = trio.lowlevel.ParkingLot()
        self.stream = link.open_stream(headers or request_headers(LOOPBACK, tls=False), self)

    def on_headers(self, headers):
        assert (b":status", b"200") in headers

    def on_message(self, encoded):
        message = pb.DownstreamMessage.FromString(encoded)
        kind = message.WhichOneof("payload")
        self.inbox.append((kind, getattr(message, kind)))
        self._changed.unpark_all()

    def on_end(self, trailers, detail):
        self.ended = True
        self.status = None if trailers is None else Status.from_trailers(trailers)
        self._changed.unpark_all()

    def send(self, **member):
        self.stream.send(pb.UpstreamMessage(**member).SerializeToString())

    def init(self, topic, key=None, extended=True, **fields):
        init = init_for_topic(parse_topic(topic) if topic else None)
        key = key or ("services" if topic.startswith("sv::") else "callers")
        init.MergeFrom(pb.InitConnection(credentials={"api_key": key}, **fields))
        if extended:
            init.extensions.add(uri=EXTENSION_URI)
        self.send(init=init)

    def open(self, id="t", target="sv::pg", **fields):
        self.send(tunnel_open={"tunnel_id": id, "target_topic": target, **fields})

    def data(self, id, data=b"", **fields):
        self.send(tunnel_data={"tunnel_id": id, "data": data, **fields})

    def ack(self, id, **fields):
        self.send(tunnel_ack={"tunnel_id": id, **fields})

    def close(self, id, reason=Reason.NORMAL, **fields):
        self.send(tunnel_close={"tunnel_id": id, "reason": reason, **fields})

    async def until(self, condition):
        with trio.fail_after(PATIENCE):
            while not condition():
                assert not self.ended, self.status
                await self._changed.park()

    async def expect(self, kind):
        """The very next message, which must be of this kind."""
        await self.until(lambda: self.inbox)
        found, message = self.inbox.pop(0)
        assert found == kind, message
        return message

    async def expect_open(self):
        frame = await self.expect("tunnel_data")
        opening = pb.TunnelOpen.FromString(frame.data)
        assert (frame.seq, frame.tunnel_id) == (0, opening.tunnel_id)
        return opening

    async def expect_close(self, reason, text=""):
        close = await self.expect("tunnel_close")
        assert close.reason == reason and text in close.detail, close
        return close

    async def expect_end(self, code):
        await self.until(lambda: self.ended)
        assert self.status and self.status.code == code, self.status
        return self.status.message

    async def sync(self):
        """Return once the gateway has handled all that was sent."""
        self.send(resolve_authority_request={})
        await self.until(lambda: "resolve_authority_response" in dict(self.inbox))
        self.inbox[:] = [each for each in self.inbox if each[0] != "resolve_authority_response"]

    async def expect_nothing(self):
        await self.sync()
        assert self.inbox == []


class Node:
    """One gateway, with its file and its audit log."""

    def __init__(self, rig, directory, settings):
        self._rig = rig
        self._settings = DEFAULTS | settings
        self.directory = directory
        self.scope = trio.CancelScope()
        directory.mkdir()

    def write_config(self, **settings):
        path = self.directory / "gateway.yaml"
        path.write_text(yaml.safe_dump(json.loads(json.dumps(self._settings | settings))))
        return path

    async def run(self, make_broker, make_registry, task_status):
        rig = self._rig

        def keep_broker(url, id):
            self.broker = make_broker(id, rig.brokers)
            return self.broker

        def keep_registry(url, tenant, id):
            self.registry = make_registry(id, rig.store)
            return self.registry

        with self.scope:
            async with open_gateway(
                load_gateway_config(self.write_config()),
                pump=rig.pump,
                make_broker=keep_broker,
                make_registry=keep_registry,
            ) as self.gateway:
                task_status.started(self)
                await trio.sleep_forever()

    async def reload(self, **settings):
        path = self.write_config(**settings)
        await self.gateway.reload(lambda: load_gateway_config(path))

    async def dial(self, via=None):
        sock = await dial(LOOPBACK, via.port if via else self.gateway.address.port)
        link = self._rig.pump.client_link(sock, None, LOOPBACK)

        async def run():
            with sock:
                await link.run()

        client = Client(link)
        self._rig.nursery.start_soon(run)
        return client

    async def connect(self, topic=CALLER, *, via=None, **options):
        client = await self.dial(via)
        client.init(topic, **options)
        client.session = await client.expect("connection_ack")
        client.extended = options.get("extended", True)
        if not topic.startswith("sv::"):
            await client.expect("config")
        return client

    async def valve(self):
        return await self._rig.nursery.start(Valve(self.gateway.address.port).run)

    def metric(self, name, **labels):
        samples = [sample for family in self.gateway.collect() for sample in family.samples]
        return sum(
            s.value for s in samples if s.name == name and labels.items() <= s.labels.items()
        )

    def records(self, operation):
        lines = (self.directory / "audit.jsonl").read_text().splitlines()
        return [record for record in map(json.loads, lines) if record["operation"] == operation]

    async def record(self, operation):
        """The only record of this operation."""
        [record] = await eventually(lambda: self.records(operation))
        return record

    async def totals(self):
        [ours, *_], _ = await self.gateway.operations.totals()
        return ours

    async def assert_holds_nothing(self):
        tunnels = self.gateway.tunnels

        def is_empty():
            tunnels.tick()
            return not len(tunnels) and not len(tunnels.memory)

        await eventually(is_empty)
        assert self.metric("tunnelplane_gateway_tunnels") == 0
        assert self.metric("tunnelplane_gateway_queued_bytes") == 0
        assert self.metric("tunnelplane_registry_pins") == 0
        assert not any(session.tunnel_count for session in self.gateway.sessions)


class Valve:
    """A relay that can stop passing bytes, as a frozen network or a client who does not read."""

    def __init__(self, target_port):
        self._target_port = target_port
        self._open = trio.Event()
        self._open.set()

    def freeze(self):
        self._open = trio.Event()

    def thaw(self):
        self._open.set()

    async def run(self, task_status):
        [listener] = await trio.open_tcp_listeners(0, host=LOOPBACK)
        self.port = listener.socket.getsockname()[1]
        task_status.started(self)
        await trio.serve_listeners(self._relay, [listener])

    async def _relay(self, near):
        async def copy(source, sink):
            with suppress(trio.BrokenResourceError):
                async for data in source:
                    await self._open.wait()
                    await sink.send_all(data)
            await self._open.wait()
            nursery.cancel_scope.cancel()

        far = await trio.open_tcp_stream(LOOPBACK, self._target_port)
        far.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 64 * KIB)
        async with far, trio.open_nursery() as nursery:
            nursery.start_soon(copy, near, far)
            nursery.start_soon(copy, far, near)


class FaultyBroker(MemoryBroker):
    """Holds each envelope for `delay()` seconds, in order. It loses those that `loses` picks."""

    def __init__(self, gateway_id, peers):
        super().__init__(gateway_id, peers)
        self.delay = lambda: 0
        self.loses = lambda envelope: False
        self.published = []
        self.flowing = trio.Event()
        self.flowing.set()
        self._entrance, self._exit = trio.open_memory_channel(math.inf)

    def hold(self):
        self.flowing = trio.Event()

    def add_to_batch(self, envelope, size):
        return False

    def publish(self, gateway_id, envelope):
        self.published.append(envelope)
        if not self.loses(envelope):
            self._entrance.send_nowait((trio.current_time() + self.delay(), gateway_id, envelope))
        return True

    def report_loss(self, cause):
        self.listener.envelopes_lost(None, cause)

    async def run(self, listener, *, task_status):
        self.listener = listener
        async with trio.open_nursery() as nursery:
            await nursery.start(super().run, listener)
            task_status.started()
            async for due, gateway_id, envelope in self._exit:
                await self.flowing.wait()
                await trio.sleep_until(due)
                super().publish(gateway_id, envelope)


class DistantRegistry(MemoryRegistry):
    """Makes each pin wait, as Redis does, and for as long as a test holds it."""

    must_be_awaited = True

    def __init__(self, gateway_id, store):
        super().__init__(gateway_id, store)
        self.answering = trio.Event()
        self.answering.set()

    def hold(self):
        self.answering = trio.Event()

    async def pin(self, *arguments):
        await self.answering.wait()
        return await super().pin(*arguments)


class Rig:
    """Its gateways are one cluster."""

    def __init__(self, nursery, pump, directory):
        self.nursery = nursery
        self.pump = pump
        self.brokers = {}
        self.store = MemoryStore()
        self._directory = directory
        self._started = 0

    async def start(self, broker=MemoryBroker, registry=MemoryRegistry, **settings):
        self._started += 1
        node = Node(self, self._directory / f"gateway-{self._started}", settings)
        return await self.nursery.start(node.run, broker, registry)


@asynccontextmanager
async def open_rig(pump_name, directory):
    async with open_pump(pump_name) as pump, open_background() as nursery:
        yield Rig(nursery, pump, directory)


async def establish(caller, service, id="t", **fields):
    """Open a tunnel, accept it, and return its wire id."""
    caller.open(id, **fields)
    wire_id = (await service.expect_open()).tunnel_id
    if service.extended:
        service.send(tunnel_accept={"tunnel_id": wire_id, "backend_name": "main"})
    if caller.extended:
        await caller.expect("tunnel_accept")
    await service.sync()
    return wire_id


async def assert_carries(caller, id, service, wire_id):
    caller.data(id, b"there")
    assert (await service.expect("tunnel_data")).data == b"there"
    service.data(wire_id, b"back")
    assert (await caller.expect("tunnel_data")).data == b"back"


async def pass_time(clock, seconds):
    """A second at a time, with the loopback traffic that each second causes."""
    for _ in range(seconds):
        clock.jump(1)
        await trio.testing.wait_all_tasks_blocked(0.003)
