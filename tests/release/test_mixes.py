"""Released and present processes carry each other's traffic."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from testbed import sockets, web, websocket
from testbed.processes import LOOPBACK, free_port
from testbed.sockets import MIB, assert_carries, assert_reset, assert_same, noise, receive_exactly
from testbed.stack import ANY_PORT, Pumps, Stack

VERSIONS = ("released", "native", "portable")
DATA = noise(3 * MIB)  # More than the first credit, and more than one chunk of a body.


def carries_tcp(port, backend):
    with backend.pair(port) as (client, server):
        assert_same(sockets.transfer(client, server, DATA), DATA)
        assert_same(sockets.transfer(server, client, DATA), DATA)
    with backend.pair(port) as (client, server):
        assert_carries(client, server)
        sockets.abort(server)
        assert_reset(client)


def carries_udp(port, backend):
    with sockets.datagram_socket(port) as source:
        for size in (1, 1400, 30_000):
            source.send(DATA[:size])
            datagram, sender = backend.recvfrom(65536)
            backend.sendto(datagram[::-1], sender)
            assert (datagram, source.recv(65536)) == (DATA[:size], DATA[:size][::-1])


def carries_websocket(port, backend):
    with websocket.connect(port, "/chat?room=1", subprotocols=["a", "b"]) as client:
        server = backend.accept()
        assert (server.request.path, client.subprotocol) == ("/chat?room=1", "b")
        for sender, receiver in ((client, server), (server, client)):
            for message in ("text", DATA[:300_000]):
                sender.send(message)
                assert_same(websocket.receive(receiver), message)
        server.close(4000, "done")
        assert websocket.close_frame(client) == (4000, "done")


def carries_http(port, backend):
    assert web.fetch(port, "/cookies").headers.get_all("Set-Cookie") == ["a=1", "b=2"]
    assert_same(web.fetch(port, "/echo", method="POST", body=DATA).body, DATA)


CHECKS = {"tcp": carries_tcp, "udp": carries_udp, "ws": carries_websocket, "http": carries_http}


@pytest.fixture(scope="module")
def pump_of(released):
    return dict(zip(VERSIONS, VERSIONS, strict=True)) | {"released": released}


@pytest.fixture(scope="module")
def site(tmp_path_factory, released):
    """A stack with the files of the release's `init`, and one address for each gateway in turn."""
    with Stack(tmp_path_factory.mktemp("mixes") / "stack", Pumps(*[released] * 3)) as stack:
        stack.address = f"{LOOPBACK}:{free_port()}"
        yield stack


@pytest.fixture(scope="module")
def forwards(site, pump_of):
    """By version and scheme. They outlive the gateways, since a start costs more than a test."""
    options = {"gateway": site.address, "wait": False}
    return {
        (version, scheme): site.forward(
            "sv::app", listen=f"{scheme}://{ANY_PORT}", pump=pump_of[version], **options
        )
        for version in VERSIONS
        for scheme in CHECKS
    }


@pytest.fixture(scope="module", params=VERSIONS, ids="{}-gateway".format)
def gateway(request, site, pump_of, forwards):
    logins = {node: len(node.records(event="connected")) for node in forwards.values()}
    with site.start_gateway(listen=site.address, pump=pump_of[request.param]) as gateway:
        for node, count in logins.items():
            node.wait_for_log("connected", count + 1)
        yield gateway
        gateway.kill()


@pytest.mark.parametrize("service", VERSIONS, ids="{}-expose".format)
def test_every_forward_carries_its_protocol(site, gateway, forwards, service, pump_of, reporter):
    with sockets.Listener() as tcp, sockets.datagram_socket() as udp, websocket.Backend() as ws:
        backends = {"tcp": tcp, "udp": udp, "ws": ws, "http": reporter}
        urls = tcp.url, sockets.udp_url(udp), ws.url, web.url_of(reporter)
        ended = len(gateway.records(event="session ended"))
        with site.expose("app", *urls, pump=pump_of[service]) as expose:
            for (caller, scheme), forward in forwards.items():
                print(f"{scheme} through the {caller} forward")  # A failure shows the last one.
                CHECKS[scheme](forward.port, backends[scheme])
            expose.kill()
        gateway.wait_for_log("session ended", ended + 1)


@pytest.mark.parametrize(
    ("successor", "caller", "service"),
    [
        ("native", "released", "released"),
        ("native", "native", "released"),
        ("portable", "released", "portable"),
    ],
)
def test_a_transfer_survives_the_gateways_upgrade_and_its_rollback(
    tmp_path, listener, released, pump_of, successor, caller, service
):
    data, third = noise(48 * MIB), 16 * MIB
    with Stack(tmp_path / "stack", Pumps(pump_of[caller], released, pump_of[service])) as stack:
        stack.start_restartable_gateway()
        stack.expose("app", listener.url)
        with listener.pair(stack.forward("sv::app").port) as ends, ThreadPoolExecutor(2) as pool:
            sending = [pool.submit(sockets.send_and_finish, end, data) for end in ends]
            received = dict.fromkeys(ends, b"")
            for pump in (successor, released):
                for end in ends:
                    received[end] += receive_exactly(end, third)
                stack.gateway.kill()
                stack.start_gateway_again(pump=pump)
            for end, sent in zip(ends, reversed(sending), strict=True):
                assert_same(received[end] + sockets.receive_all(end), data)
                sent.result()
        assert stack.audit(operation="tunnel_resumed")
