"""What a local client wrote just before its forward ended."""

import pytest
import trio

from testbed.in_process import open_plane
from testbed.relay import Relay
from testbed.sockets import MIB, assert_same, noise, receive_all
from tunnelplane.forwards.listening import open_forward, parse_listen
from tunnelplane.forwards.tunnels import Target
from tunnelplane.wire.errors import TunnelResetError

pytestmark = pytest.mark.parametrize("pump", ["portable", "native"])


@pytest.fixture
def relay():
    with Relay(None) as relay:
        yield relay


async def greeted_pair(local, listener):
    client = await trio.open_tcp_stream(*local.where)
    backend = await trio.to_thread.run_sync(listener.accept)
    backend.sendall(b"!")
    assert await client.receive_some() == b"!"
    return client, backend


@pytest.mark.parametrize("grace", [0, 60])
async def test_it_arrives_though_the_backend_keeps_its_side_open(tmp_path, listener, pump, grace):
    async with open_plane(tmp_path, pump) as plane:
        await plane.expose("sink", listener.url)
        connection = await plane.connect(resume_grace=grace)
        async with open_forward(connection, parse_listen("0"), Target("sv::sink")) as local:
            client, backend = await greeted_pair(local, listener)
            async with client:
                await client.send_all(noise(MIB // 2))
        with backend:
            assert_same(await trio.to_thread.run_sync(receive_all, backend), noise(MIB // 2))


async def test_it_arrives_though_the_link_had_died_unnoticed(tmp_path, relay, listener, pump):
    async with open_plane(tmp_path, pump) as plane:
        await plane.expose("sink", listener.url)
        relay.target_port = plane.gateway.address.port
        connection = await plane.connect(port=relay.port, keepalive=1)
        async with open_forward(connection, parse_listen("0"), Target("sv::sink")) as local:
            client, backend = await greeted_pair(local, listener)
            await trio.to_thread.run_sync(relay.lose)
            async with client:
                await client.send_all(b"last words")
        with backend:
            assert await trio.to_thread.run_sync(receive_all, backend) == b"last words"


async def test_its_loss_is_an_error(tmp_path, relay, listener, pump):
    async with open_plane(tmp_path, pump) as plane:
        await plane.expose("sink", listener.url)
        relay.target_port = plane.gateway.address.port
        connection = await plane.connect(port=relay.port, keepalive=1, resume_grace=0.1)
        with pytest.raises(TunnelResetError, match="may not have reached the backend"):
            async with open_forward(connection, parse_listen("0"), Target("sv::sink")) as local:
                client, backend = await greeted_pair(local, listener)
                relay.freeze()
                async with client:
                    await client.send_all(b"last words")
        backend.close()
