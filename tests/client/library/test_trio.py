import socket
from contextlib import AsyncExitStack

import pytest
import trio
import trio.testing

import tunnelplane
from testbed.relay import Relay
from testbed.sockets import (
    MIB,
    Backend,
    abort,
    assert_reset,
    assert_same,
    closed_port,
    connect,
    noise,
    receive_all,
)

pytestmark = pytest.mark.usefixtures("service")
in_thread = trio.to_thread.run_sync
QUOTA = 20


@pytest.fixture(scope="module")
def gateway_settings():
    return {"quotas": {"proxy": {"max_concurrent_tunnels_per_workspace": QUOTA}}}


@pytest.fixture
async def client(link):
    async with tunnelplane.connect(**link) as client:
        yield client


async def open_pair(client, far_end):
    stream = await client.open_tunnel("sv::lab", remote_hint="manual")
    return stream, await in_thread(far_end.accept)


async def read_all(stream):
    return b"".join([data async for data in stream])


async def test_a_tunnel_to_a_socket_is_a_half_closeable_stream(client, far_end):
    async def make_pair():
        stream, sock = await open_pair(client, far_end)
        return stream, trio.SocketStream(trio.socket.from_stdlib_socket(sock))

    await trio.testing.check_half_closeable_stream(make_pair, None)


async def test_more_than_a_window_goes_there_and_back(client):
    data = noise(5 * MIB)

    async def send():
        await stream.send_all(data)
        await stream.send_eof()

    async with (
        await client.open_tunnel("lab", remote_hint="echo") as stream,
        trio.open_nursery() as nursery,
    ):
        nursery.start_soon(send)
        assert_same(await read_all(stream), data)
        assert await stream.receive_some() == b""


@pytest.mark.parametrize("grace", [60, 0])
async def test_what_is_sent_just_before_closing_everything_arrives(link, far_end, grace):
    data = noise(MIB // 2)
    async with tunnelplane.connect(**link, resume_grace=grace) as client:
        stream, server = await open_pair(client, far_end)
        async with stream:
            await stream.send_all(data)
    with server:
        assert_same(await in_thread(receive_all, server), data)


async def test_a_block_that_fails_resets_its_tunnel(client, far_end):
    stream, server = await open_pair(client, far_end)
    with pytest.raises(LookupError):
        async with stream:
            await stream.send_all(b"the first half")
            raise LookupError
    with server:
        await in_thread(assert_reset, server)


async def test_closing_after_a_cancelled_send_resets_the_tunnel(client, far_end):
    stream, server = await open_pair(client, far_end)
    with trio.move_on_after(0.05):
        await stream.send_all(bytes(128 * MIB))  # more than every buffer on the way
    await stream.aclose()
    with server:
        await in_thread(assert_reset, server)


async def test_a_backends_reset_never_looks_like_eof(client, far_end):
    stream, server = await open_pair(client, far_end)
    abort(server)
    for _ in range(2):
        with pytest.raises(tunnelplane.TunnelResetError) as caught:
            await stream.receive_some()
        assert isinstance(caught.value, trio.BrokenResourceError)


@pytest.fixture
def relay(shared_stack):
    with Relay(shared_stack.gateway.port) as relay:
        yield relay


async def test_a_stream_outlives_its_link(link, relay, far_end):
    async with tunnelplane.connect(**link | {"gateway": relay.address}) as client:
        stream, server = await open_pair(client, far_end)
        await stream.send_all(b"before, ")
        await in_thread(relay.cut)
        await stream.send_all(b"after")
        await stream.aclose()
    with server:
        assert await in_thread(receive_all, server) == b"before, after"


async def test_a_close_that_could_not_deliver_says_so(link, relay, far_end):
    hasty = link | {"gateway": relay.address, "resume_grace": 0.2}
    async with tunnelplane.connect(**hasty) as client:
        stream, server = await open_pair(client, far_end)
        relay.freeze()
        await stream.send_all(b"lost")
        await in_thread(relay.cut)
        with pytest.raises(tunnelplane.TunnelResetError, match="not resumed"):
            await stream.aclose()
    abort(server)


async def test_closing_does_not_wait_for_an_answer_to_be_read(client):
    async with await client.open_tunnel("lab", remote_hint="echo") as stream:
        await stream.send_all(bytes(2 * MIB))
    with pytest.raises(trio.ClosedResourceError):
        await stream.receive_some()


@pytest.mark.parametrize(
    ("target", "hint", "error", "retryable"),
    [
        ("sv::lab", "unknown", tunnelplane.DeniedError, False),
        ("ag::other::app::1", "", tunnelplane.DeniedError, False),
        ("sv::absent", "", tunnelplane.UnavailableError, True),
        ("sv::lab", "closed", tunnelplane.DialFailedError, True),
    ],
)
async def test_a_failed_open_says_why_and_whether_to_retry(client, target, hint, error, retryable):
    with pytest.raises(error) as caught:
        await client.open_tunnel(target, remote_hint=hint)
    assert caught.value.retryable is retryable
    assert caught.value.cause
    assert caught.value.remedy


async def test_a_full_quota_is_named(client):
    async with AsyncExitStack() as streams:
        with pytest.raises(tunnelplane.QuotaError) as caught:
            for _ in range(QUOTA + 1):
                await streams.enter_async_context(await client.open_tunnel("lab", backend="echo"))
    assert "max_concurrent_tunnels_per_workspace" in caught.value.remedy


async def test_a_wrong_key_is_denied_and_not_shown(link):
    with pytest.raises(tunnelplane.DeniedError) as caught:
        async with tunnelplane.connect(**link | {"api_key_file": None, "api_key": "guess-123"}):
            pass
    assert "guess-123" not in str(caught.value)


async def test_the_first_gateway_that_answers_is_used(link, shared_stack):
    key = {"api_key_file": None, "api_key": shared_stack.caller_key.read_text()}
    with closed_port() as port:
        down = f"127.0.0.1:{port}"
        with pytest.raises(tunnelplane.UnavailableError, match="refused"):
            async with tunnelplane.connect(**link | {"gateway": down}):
                pass
        async with tunnelplane.connect(**link | key | {"gateway": [down, link["gateway"]]}) as up:
            assert up.identity.startswith("ag::default::forward::")


async def test_an_error_leaves_the_blocks_as_it_was_raised_and_the_client_closed(link):
    with pytest.raises(LookupError):
        async with tunnelplane.connect(**link) as client, client.forward("lab"):
            raise LookupError
    with pytest.raises(trio.ClosedResourceError):
        await client.open_tunnel("lab")


async def test_datagrams_keep_their_boundaries(client, far_port):
    datagrams = [noise(size) for size in (1, 1200, 65_507)]
    async with await client.open_datagram("lab") as flow:
        for datagram in datagrams:
            await flow.send(datagram)
            arrived, source = await in_thread(far_port.recvfrom, MIB)
            assert arrived == datagram
        for datagram in datagrams:
            far_port.sendto(datagram, source)
        assert [await flow.receive() for _ in datagrams] == datagrams
        with pytest.raises(ValueError, match="at most 65507"):
            await flow.send(bytes(65_508))
    with pytest.raises(trio.ClosedResourceError):
        await flow.receive()


async def test_a_forward_carries_its_last_bytes_and_then_frees_its_port(client, far_end):
    data = noise(MIB // 16)
    async with client.forward("lab", remote_hint="manual") as (host, port):
        assert host == "127.0.0.1"
        with connect(port) as local:
            local.sendall(data)
    with await in_thread(far_end.accept) as server:
        assert_same(await in_thread(receive_all, server), data)
    socket.create_server((host, port)).close()


async def test_a_client_is_a_terminator_for_as_long_as_it_exposes(client, link, shared_stack):
    as_service = link | {"api_key_file": shared_stack.service_key, "identity": "sv::mine::1"}
    async with tunnelplane.connect(**as_service) as service:
        with pytest.raises(tunnelplane.UnavailableError, match="exposes nothing"):
            await client.open_tunnel("sv::mine")
        with Backend() as echo:
            async with trio.open_nursery() as nursery:
                await nursery.start(service.expose, [f"db={echo.url}"])
                stream = await client.open_tunnel("sv::mine", remote_hint="db")
                await stream.send_all(b"x")
                assert await stream.receive_some() == b"x"
                with pytest.raises(trio.BusyResourceError):
                    await service.expose(echo.url)
                nursery.cancel_scope.cancel()
            with pytest.raises(tunnelplane.TunnelResetError):
                await stream.receive_some()
        with pytest.raises(tunnelplane.UnavailableError, match="exposes nothing"):
            await client.open_tunnel("sv::mine")


async def test_mistakes_in_a_call_are_named(client):
    with pytest.raises(TypeError, match=r"'hint' is not an option: use .*remote_hint"):
        await client.open_tunnel("lab", hint="echo")
    with pytest.raises(TypeError, match="sticky must be text, not int"):
        await client.open_tunnel("lab", sticky=42)
    with pytest.raises(TypeError, match="must be a list"):
        await client.expose({"db": "tcp://127.0.0.1:1"})
    with pytest.raises(ValueError, match="is not a topic"):
        await client.open_tunnel("svc::lab")
    with pytest.raises(ValueError, match="identity="):
        await client.expose("tcp://127.0.0.1:5432")
    with pytest.raises(ValueError, match="Unix socket"):
        async with client.forward("lab", listen="unix://socket"):
            pass
