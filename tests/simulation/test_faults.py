"""Seeded storms of cuts, delays, stalls, reloads and cancellations, on the mock clock."""

import contextlib
import gc
import random
from dataclasses import dataclass, field
from functools import partial

import psutil
import pytest
import trio
import trio.testing
from msgspec.structs import replace

from testbed.processes import LOOPBACK
from testbed.sockets import KIB, set_reset_on_close
from tests.simulation.ledger import assert_held_equals_charged
from tunnelplane.backends.expose import expose, parse_backends
from tunnelplane.config.addresses import Address
from tunnelplane.config.gateway import GatewayConfig, ProxyQuotas, Quotas
from tunnelplane.core.connection import open_connection
from tunnelplane.core.connection_settings import Settings
from tunnelplane.core.pump_choice import open_pump
from tunnelplane.forwards.listening import open_forward, parse_listen
from tunnelplane.forwards.tunnels import Target
from tunnelplane.gateway.server import open_gateway
from tunnelplane.net.nurseries import open_background
from tunnelplane.wire.topics import parse_topic

FLOWS = 8
DAY = 86_400
BROKEN = (trio.BrokenResourceError, trio.ClosedResourceError)


class Wire:
    """A path to the gateway that can be cut, slowed, or silently lost."""

    def __init__(self, port):
        self.port = port
        self.delay = 0
        self._live = {}

    def cut(self):
        for scope in self._live:
            scope.cancel()

    def lose(self):
        self._live = dict.fromkeys(self._live, True)

    async def carry(self, near):
        with trio.CancelScope() as scope:
            self._live[scope] = False
            try:
                far = await trio.open_tcp_stream(LOOPBACK, self.port)
                async with far, trio.open_nursery() as nursery:
                    nursery.start_soon(self._copy, scope, near, far)
                    nursery.start_soon(self._copy, scope, far, near)
            finally:
                del self._live[scope]

    async def _copy(self, scope, source, sink):
        with contextlib.suppress(*BROKEN):
            while data := await source.receive_some(64 * KIB):
                await trio.sleep(self.delay)
                if not self._live[scope]:
                    await sink.send_all(data)
        if not self._live[scope]:
            scope.cancel()


@dataclass
class Direction:
    data: bytes
    received: bytearray = field(default_factory=bytearray)
    ended_cleanly: bool = False


class Flow:
    def __init__(self, seed):
        self.random = random.Random(seed)
        sizes = (0, 1, 5000, 300 * KIB, 1400 * KIB)
        self.up, self.down = (
            Direction(self.random.randbytes(self.random.choice(sizes))) for _ in range(2)
        )
        self.scopes = [trio.CancelScope(), trio.CancelScope()]
        self.cancelled = False

    def cancel(self, side):
        self.cancelled = True
        self.scopes[side].cancel()

    async def run(self, side, stream):
        sent, received = (self.down, self.up) if side else (self.up, self.down)
        with self.scopes[side] as scope:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._send, stream, sent, scope)
                nursery.start_soon(self._receive, stream, received)
        if scope.cancel_called:
            set_reset_on_close(stream.socket)
        stream.socket.close()

    async def _send(self, stream, direction, scope):
        try:
            at = 0
            while at < len(direction.data):
                size = self.random.choice((1, 3000, 100 * KIB, 700 * KIB))
                await stream.send_all(direction.data[at : at + size])
                at += size
                await self._sometimes_stall()
            await trio.sleep(self.random.uniform(0, 10))
            await stream.send_eof()
        except BROKEN:
            # The kernel reports a reset once: the reader would now take it for an EOF.
            scope.cancel()

    async def _receive(self, stream, direction):
        with contextlib.suppress(*BROKEN):
            while data := await stream.receive_some(256 * KIB):
                direction.received += data
                await self._sometimes_stall()
            direction.ended_cleanly = True

    async def _sometimes_stall(self):
        await trio.sleep(self.random.choice((0, 0, 0, 0.5, 8)))


async def storm(generator, wires, gateway, flows, pumps):
    async def reload():
        proxy = ProxyQuotas(local_bypass_enabled=generator.random() < 0.5)
        await gateway.reload(lambda: replace(gateway.config, quotas=Quotas(proxy=proxy)))

    for step in range(25):
        await trio.sleep(generator.expovariate(1))
        if step % 4 == 0:
            assert_held_equals_charged(pumps)
        wire = generator.choice(wires)
        match generator.choice(("cut", "cut", "lose", "delay", "delay", "reload", "cancel")):
            case "cut":
                wire.cut()
            case "lose":
                wire.lose()
            case "delay":
                wire.delay = generator.choice((0, 0.01, 0.1))
            case "reload":
                await reload()
            case "cancel":
                generator.choice(flows).cancel(generator.randrange(2))


async def serve(nursery, handler):
    listeners = await nursery.start(partial(trio.serve_tcp, handler, 0, host=LOOPBACK))
    return listeners[0].socket.getsockname()[1]


def gauge(gateway, name):
    samples = (sample for metric in gateway.collect() for sample in metric.samples)
    [*values] = (sample.value for sample in samples if sample.name == name)
    assert values, name
    return sum(values)


async def simulate(seed, grace):
    generator = random.Random(seed)
    flows = [Flow(generator.random()) for _ in range(FLOWS)]
    config = GatewayConfig(listen=Address(LOOPBACK, 0))
    async with contextlib.AsyncExitStack() as stack:
        enter = stack.enter_async_context
        pump = await enter(open_pump("portable"))
        gateway = await enter(open_gateway(config, dev=True, pump=pump))
        nursery = await enter(open_background())
        wires, ends = [], []
        for identity in (None, parse_topic("sv::simulated::one")):
            wires.append(Wire(gateway.address.port))
            address = Address(LOOPBACK, await serve(nursery, wires[-1].carry))
            settings = Settings(
                gateways=(address,), identity=identity, insecure=True, resume_grace=grace
            )
            ends.append(await enter(open_connection(settings, "portable")))
            await ends[-1].wait_session()
        [backend] = await trio.open_tcp_listeners(0, host=LOOPBACK)
        await enter(backend)
        url = f"tcp://{LOOPBACK}:{backend.socket.getsockname()[1]}"
        await enter(expose(ends[1], parse_backends([url])))
        local = await enter(open_forward(ends[0], parse_listen("0"), Target("sv::simulated")))
        pumps = [pump, *(end.context.pump for end in ends)]
        descriptors = psutil.Process().num_fds()

        async with trio.open_nursery() as running:
            for flow in flows:
                client = await trio.open_tcp_stream(*local.where)
                server = await backend.accept()
                # Once this has arrived, both ends know that the tunnel is open.
                await server.send_all(b"!")
                assert await client.receive_some(1) == b"!"
                running.start_soon(flow.run, 0, client)
                running.start_soon(flow.run, 1, server)
            running.start_soon(storm, generator, wires, gateway, flows, pumps)

        # An end whose peer's last close was lost waits out the grace.
        await trio.sleep(30)
        while any(total.live for end in ends for _, total in end.context.stats.totals()):
            for end in ends:
                await end.wait_session()
            await trio.sleep(60)
        for wire in wires:
            wire.cut()
        await trio.sleep(30)
        for end in ends:
            await end.wait_session()
            assert not len(end.context.budgets)
        assert gauge(gateway, "tunnelplane_gateway_tunnels") == 0
        assert gauge(gateway, "tunnelplane_gateway_queued_bytes") == 0
        assert_held_equals_charged(pumps)
        assert psutil.Process().num_fds() == descriptors
        await assert_whole_quota_is_free(gateway, local, backend)
        return flows, ends[0].context.stats.resumes


async def assert_whole_quota_is_free(gateway, local, backend):
    """A quota of one admits a tunnel only if no pin or slot has been left behind."""
    quotas = Quotas(proxy=ProxyQuotas(max_concurrent_tunnels_per_workspace=1))
    await gateway.reload(lambda: replace(gateway.config, quotas=quotas))
    with trio.fail_after(DAY):
        async with await trio.open_tcp_stream(*local.where), await backend.accept():
            pass


def run(seed, grace):
    gc.collect()
    # The threshold gives the kernel time to pass bytes between loopback sockets.
    clock = trio.testing.MockClock(autojump_threshold=0.001)
    flows, resumes = trio.run(simulate, seed, grace, clock=clock)
    for flow in flows:
        for direction in (flow.up, flow.down):
            is_prefix = direction.data.startswith(direction.received)
            assert is_prefix
            assert not direction.ended_cleanly or len(direction.received) == len(direction.data)
    return flows, resumes


@pytest.mark.parametrize("seed", range(6))
def test_with_resume_every_flow_that_nobody_cancels_arrives_whole(seed):
    flows, resumes = run(seed, grace=900)
    assert resumes
    for flow in flows:
        assert flow.cancelled or (flow.up.ended_cleanly and flow.down.ended_cleanly)


@pytest.mark.parametrize("seed", range(3))
def test_without_resume_a_flow_is_whole_or_reset(seed):
    flows, resumes = run(seed, grace=0)
    assert not resumes
    assert not all(flow.up.ended_cleanly and flow.down.ended_cleanly for flow in flows)
