"""Hosts with several addresses, and hosts that vanish."""

import socket
from pathlib import Path

import pytest

from testbed.processes import PATIENCE, wait_until
from testbed.sockets import assert_carries, datagram_socket, udp_url
from testbed.stack import on_pumps
from tunnelplane.forwards.listening import parse_listen
from tunnelplane.net import sockets


@pytest.mark.parametrize("kind", [socket.SOCK_STREAM, socket.SOCK_DGRAM])
@pytest.mark.parametrize("form", ["{}", "localhost:{}", "udp://{}"])
def test_a_bare_port_and_localhost_take_both_loopbacks_or_neither(form, kind):
    with sockets.listen(*parse_listen(form.format(0)).where, kind) as bound:
        port = bound[0].getsockname()[1]
        assert [each.getsockname()[:2] for each in bound] == [("127.0.0.1", port), ("::1", port)]
    with (
        sockets.listen("::1", 0, kind) as (held,),
        pytest.raises(sockets.ListenError, match="in use"),
        sockets.listen(*parse_listen(form.format(held.getsockname()[1])).where, kind),
    ):
        pass


def test_the_port_that_prometheus_also_takes_is_named(monkeypatch):
    with sockets.listen("127.0.0.1", 0) as (held,):
        monkeypatch.setattr(sockets, "_PROMETHEUS_PORT", held.getsockname()[1])
        with (
            pytest.raises(sockets.ListenError, match="Prometheus"),
            sockets.listen(*held.getsockname()),
        ):
            pass


def seconds_to_probe(peer):
    """The kernel's keepalive timer on the socket at the far end of `peer`, if it runs."""
    ports = [f"{address[1]:04X}" for address in (peer.getpeername(), peer.getsockname())]
    for row in map(str.split, Path("/proc/net/tcp").read_text().splitlines()):
        if [row[1][-4:], row[2][-4:]] == ports and row[5].startswith("02:"):
            return int(row[5][3:], 16) / 100
    return None


@on_pumps("native")
def test_a_quiet_client_and_backend_are_probed_and_given_up_within_two_minutes(stack, listener):
    stack.start_gateway()
    stack.expose("app", listener.url)
    with listener.pair(stack.forward("app").port) as pair:
        assert_carries(*pair)
        for end in pair:
            first = wait_until(lambda end=end: seconds_to_probe(end), "a keepalive timer")
            assert first + sockets.KEEPALIVE_PROBES * sockets.KEEPALIVE_INTERVAL_SECONDS < 120


@pytest.mark.parametrize("wildcard", ["0.0.0.0", "[::]"])
def test_a_reply_comes_from_the_address_that_was_asked(shared_stack, wildcard):
    name = f"dns{len(wildcard)}"
    with (
        datagram_socket() as backend,
        datagram_socket() as client,
        socket.socket(socket.AF_INET6, socket.SOCK_DGRAM) as client6,
        shared_stack.expose(name, udp_url(backend)),
        shared_stack.forward(name, listen=f"udp://{wildcard}:0") as forward,
    ):
        client6.settimeout(PATIENCE)
        asks = [(client, "127.0.0.2"), (client, "127.0.0.3")]
        for asker, host in (asks + [(client6, "::1")] * (wildcard == "[::]")) * 2:
            asker.sendto(b"question", (host, forward.port))
            backend.sendto(b"answer", backend.recvfrom(100)[1])
            answer, source = asker.recvfrom(100)
            assert (answer, source[:2]) == (b"answer", (host, forward.port))
