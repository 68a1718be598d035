"""Aether's own Python SDK, on grpcio, against our gateway."""

import socket
import uuid
from concurrent.futures import ThreadPoolExecutor

import pytest
from scitrera_aether_client import AgentClient, tunnel

from testbed.sockets import (
    MIB,
    abort,
    assert_same,
    datagram_socket,
    noise,
    receive_exactly,
    udp_url,
)


@pytest.fixture
def client(shared_stack, sdk_tunnels):
    with AgentClient(
        *("default", "sdk", uuid.uuid4().hex),
        credentials={"x-api-key": shared_stack.caller_key.read_text().strip()},
        auto_reconnect=False,
        tls_enabled=True,
        tls_root_cert_path=str(shared_stack.ca),
    ) as client:
        client.connect(shared_stack.gateway.address)
        yield client


def echo_through(client, target, payload, write_size):
    def write_all():
        for offset in range(0, len(payload), write_size):
            stream.write(payload[offset : offset + write_size])
        stream.shutdown(socket.SHUT_WR)

    with ThreadPoolExecutor(1) as pool, tunnel.tunnel_dial(client, target) as stream:
        writing = pool.submit(write_all)
        received = b"".join(iter(stream.read, b""))
        writing.result()
    return received


def test_8_mib_move_both_ways(client, echo_service):
    assert_same(echo_through(client, echo_service, noise(8 * MIB), MIB), noise(8 * MIB))


def test_small_frames_do_not_stall(client, echo_service):
    assert_same(echo_through(client, echo_service, noise(5000), 10), noise(5000))


def test_a_refusal_is_raised_with_its_reason(client):
    with (
        tunnel.tunnel_dial(client, "sv::absent") as stream,
        pytest.raises(tunnel.TunnelError, match="SIDECAR_UNAVAILABLE"),
    ):
        stream.read()


def test_a_backend_reset_is_raised_and_not_taken_for_the_end(client, manual_service):
    with tunnel.tunnel_dial(client, "sv::manual") as stream, manual_service.accept() as server:
        stream.write(b"hello")
        assert receive_exactly(server, 5) == b"hello"
        abort(server)
        with pytest.raises(tunnel.TunnelPeerResetError):
            stream.read()


def test_a_caller_can_ask_for_a_byte_limit(client, echo_service):
    with (
        tunnel.tunnel_dial(client, echo_service, max_bytes=1000) as stream,
        pytest.raises(tunnel.TunnelQuotaExceededError),
    ):
        stream.write(bytes(2000))
        while stream.read():
            pass


def test_a_caller_can_ask_for_an_idle_limit(client, echo_service):
    with (
        tunnel.tunnel_dial(client, echo_service, idle_timeout_ms=100) as stream,
        pytest.raises(tunnel.TunnelIdleTimeoutError),
    ):
        stream.read()


def test_datagrams_flow_past_the_sdks_first_window(client, shared_stack):
    # The SDK waits for credit on UDP too, and its reader merges datagrams: so, one at a time.
    with (
        datagram_socket() as backend,
        shared_stack.expose("udp", udp_url(backend)),
        tunnel.tunnel_dial(client, "sv::udp", "udp") as flow,
    ):
        for size in range(50_000, 50_050):
            flow.write(noise(size))
            data, source = backend.recvfrom(MIB)
            assert_same(data, noise(size))
            backend.sendto(data, source)
            assert_same(flow.read(MIB), data)


def test_the_loss_of_the_terminator_is_a_prompt_reset(client, shared_stack, listener):
    expose = shared_stack.expose("brief", listener.url)
    with tunnel.tunnel_dial(client, "sv::brief") as stream, listener.accept():
        expose.kill()
        with pytest.raises(tunnel.TunnelPeerResetError):
            stream.read()
