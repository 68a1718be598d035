"""UDP tunnels: datagrams arrive whole, in order and at the right source, or are counted."""

import socket
from contextlib import ExitStack, suppress

import pytest

from testbed import servers
from testbed.docs import example
from testbed.processes import LOOPBACK, PATIENCE, free_port, program, run
from testbed.relay import Relay
from testbed.sockets import KIB, datagram_socket, noise, udp_url
from testbed.stack import ANY_PORT, on_pumps

LARGEST, SIDECAR_LIMIT = 65_507, 1400
DROPPED = "tunnelplane_sidecar_dropped_datagrams_total"
BYTES = "tunnelplane_sidecar_bytes_total"
LONG_TEXT = ["x" * 250] * 12


@pytest.fixture(scope="module")
def gateway_settings():
    return {"quotas": {"proxy": {"max_concurrent_tunnels_per_workspace": 1000}}}


def forward_udp(stack, target, *arguments, listen=ANY_PORT, **options):
    return stack.forward(
        target, *arguments, "--admin", ANY_PORT, listen=f"udp://{listen}", **options
    )


@pytest.fixture(scope="module")
def shared_backend():
    with datagram_socket() as backend:
        yield backend


@pytest.fixture
def backend(shared_backend):
    """The backend's socket, with nothing left in it from an earlier test."""
    shared_backend.setblocking(False)
    with suppress(BlockingIOError):
        while True:
            shared_backend.recv(1)
    shared_backend.settimeout(PATIENCE)
    return shared_backend


@pytest.fixture(scope="module")
def dns():
    records = ("--host-record=db.test,192.0.2.7", f"--txt-record=long.test,{','.join(LONG_TEXT)}")
    with servers.dnsmasq(*records) as server:
        yield server


@pytest.fixture(scope="module")
def iperf3():
    with servers.iperf3() as server:
        yield server


@pytest.fixture(scope="module")
def expose(shared_stack, shared_backend, dns, iperf3):
    return shared_stack.expose(
        *("box", f"manual={udp_url(shared_backend)}", f"dns=udp://{LOOPBACK}:{dns.port}"),
        *(f"iperf=udp://{LOOPBACK}:{iperf3.port}", f"iperf-control={iperf3.url}"),
    )


@pytest.fixture(scope="module")
def link(shared_stack):
    with Relay(shared_stack.gateway.port) as link:
        yield link


@pytest.fixture(scope="module")
def forward(shared_stack, expose, link):
    with forward_udp(shared_stack, "sv::box", "--hint", "manual", gateway=link.address) as node:
        yield node


def echo_once(client, backend, data):
    """Send a datagram there and back. Returns the source that the backend saw."""
    client.send(data)
    received, source = backend.recvfrom(64 * KIB)
    assert received == data
    backend.sendto(data, source)
    assert client.recv(64 * KIB) == data
    return source


def get_through(client, backend, marker):
    """Send `marker` until it arrives. Returns its source. What comes before it is dropped."""
    backend.settimeout(0.2)
    try:
        for _ in range(150):
            client.send(marker)
            with suppress(TimeoutError):
                while (arrival := backend.recvfrom(64 * KIB))[0] != marker:
                    pass
                return arrival[1]
    finally:
        backend.settimeout(PATIENCE)
    raise TimeoutError("the flow did not come back")


def test_dig_gets_short_and_long_answers_from_dnsmasq(shared_stack, expose):
    with forward_udp(shared_stack, "sv::box", "--hint", "dns") as forward:
        dig = [program("dig", "bind9-dnsutils"), "-r", f"@{LOOPBACK}", "-p", forward.port]
        dig += ["+short", "+ignore", "+tries=1", "+timeout=30", "+bufsize=4096"]
        assert run(*dig, "db.test").stdout == "192.0.2.7\n"
        assert run(*dig, "long.test", "TXT").stdout.replace('"', "").split() == LONG_TEXT


def test_iperf3_sees_no_loss_and_no_reordering(shared_stack, expose, iperf3):
    address = f"{LOOPBACK}:{free_port()}"
    with (
        shared_stack.forward("sv::box", "--hint", "iperf-control", listen=address) as control,
        forward_udp(shared_stack, "sv::box", "--hint", "iperf", listen=address),
    ):
        options = ["--udp", "--length", 1200, "--bitrate", "1M", "--time", 1, "--reverse"]
        (stream,) = servers.iperf3_client(iperf3, control.port, *options)["streams"]
    assert stream["udp"]["packets"] > 50
    assert (stream["udp"]["lost_packets"], stream["udp"]["out_of_order"]) == (0, 0)


def test_the_first_datagrams_wait_for_the_open_and_keep_their_sizes_and_order(forward, backend):
    burst = [noise(size) for size in range(1, 41)]
    with datagram_socket(forward.port) as client:
        for data in burst:
            client.send(data)
        arrivals = [backend.recvfrom(KIB) for _ in burst]
        assert [data for data, _ in arrivals] == burst
        for data, source in arrivals:
            backend.sendto(data, source)
        assert [client.recv(KIB) for _ in burst] == burst


def test_the_largest_datagrams_pass_whole_for_more_than_a_window(forward, backend):
    with datagram_socket(forward.port) as client:
        for number in range(40):
            echo_once(client, backend, noise(LARGEST - number))


def test_an_empty_datagram_is_counted_as_dropped_and_the_flow_lives(forward, backend):
    with datagram_socket(forward.port) as client:
        source = echo_once(client, backend, b"first")
        before = forward.metrics().total(DROPPED)
        client.send(b"")
        assert echo_once(client, backend, b"next") == source
        forward.wait_for(lambda: forward.metrics().total(DROPPED) == before + 1, "count")


def test_one_byte_over_the_limit_is_dropped_and_logged_in_both_directions(shared_stack, backend):
    with (
        shared_stack.sidecar("small", [{"kind": "udp", "url": udp_url(backend)}]) as sidecar,
        forward_udp(shared_stack, "sv::small") as forward,
        datagram_socket(forward.port) as client,
    ):
        source = echo_once(client, backend, noise(SIDECAR_LIMIT))
        for _ in range(20):
            client.send(noise(SIDECAR_LIMIT + 1))
            backend.sendto(noise(SIDECAR_LIMIT + 1), source)
            assert echo_once(client, backend, b"next") == source
        sidecar.wait_for_refusal("max_datagram_bytes")
        assert sidecar.log.count("max_datagram_bytes") < 10


def test_each_of_500_sources_gets_its_own_replies(forward, backend):
    with ExitStack() as cleanup:
        clients = [cleanup.enter_context(datagram_socket(forward.port)) for _ in range(500)]
        sources = {}
        for start in range(0, 500, 50):
            for number in range(start, start + 50):
                clients[number].send(b"%d" % number)
            sources.update(backend.recvfrom(KIB) for _ in range(50))
        assert len(set(sources.values())) == 500
        for data, source in sources.items():
            backend.sendto(b"for " + data, source)
        assert [client.recv(KIB) for client in clients] == [b"for %d" % n for n in range(500)]


def test_without_credit_datagrams_are_dropped_and_counted_and_the_flow_lives(
    forward, link, backend
):
    with datagram_socket(forward.port) as client:
        source = echo_once(client, backend, b"first")
        before = forward.metrics().total(DROPPED)

        def overflows():
            for _ in range(20):
                client.send(bytes(60 * KIB))
            return forward.metrics().total(DROPPED) > before

        link.freeze()
        try:
            forward.wait_for(overflows, "dropped datagram")
        finally:
            link.thaw()
        assert get_through(client, backend, b"after") == source


def test_a_flow_keeps_its_source_address_through_a_cut_link(forward, link, backend):
    with datagram_socket(forward.port) as client:
        source = echo_once(client, backend, b"first")
        link.cut()
        assert get_through(client, backend, b"again") == source
        backend.sendto(b"answer", source)
        assert client.recv(KIB) == b"answer"


def test_an_idle_flow_expires_and_its_source_can_start_another(shared_stack, backend):
    backends = [{"kind": "udp", "url": udp_url(backend), "idle_timeout_ms": 500}]
    with (
        shared_stack.sidecar("brief", backends),
        forward_udp(shared_stack, "sv::brief") as forward,
        datagram_socket(forward.port) as client,
    ):
        get_through(client, backend, b"first")
        shared_stack.wait_for_audit("tunnel_closed", "sv::brief", "IDLE_TIMEOUT")
        get_through(client, backend, b"second")


def test_a_flow_outlives_a_backend_that_is_not_listening_yet(shared_stack):
    port = free_port()
    with (
        shared_stack.expose("late", f"udp://{LOOPBACK}:{port}", "--admin", ANY_PORT) as service,
        forward_udp(shared_stack, "sv::late") as forward,
        datagram_socket(forward.port) as client,
        socket.socket(type=socket.SOCK_DGRAM) as backend,
    ):
        client.send(b"lost")
        service.wait_for(
            lambda: (BYTES, 4) in [(each.name, each.value) for each in service.metrics().samples],
            "delivery",
        )
        backend.bind((LOOPBACK, port))
        get_through(client, backend, b"found")
        assert service.metrics().total("tunnelplane_sidecar_opens_total") == 1


@on_pumps("native")
def test_the_manuals_commands(stack, dns):
    text = example("udp.md", "sh", "expose").replace(":53\n", f":{dns.port}\n")
    *commands, dig = text.replace("15353", str(free_port())).splitlines()
    stack.start_on_dev_gateway(commands).wait_for_log("listening")
    assert run(*dig.split(), "-r").stdout == "192.0.2.7\n"
