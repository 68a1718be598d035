"""Whose address a gateway records, and counts failed logins under."""

import pytest

import tunnelplane
from testbed.admin import open_managed_plane
from testbed.in_process import open_plane
from testbed.parts import eventually
from testbed.processes import LOOPBACK, free_port
from tests.gateway.rig import Client
from tunnelplane.client import joining
from tunnelplane.config.addresses import parse_gateway_addresses
from tunnelplane.config.errors import BadValue, ConfigError
from tunnelplane.config.invitation_token import parse_token
from tunnelplane.core.link_socket import open_link_socket
from tunnelplane.core.pump_choice import open_pump
from tunnelplane.gateway.logins import FREE_FAILURES
from tunnelplane.net.nurseries import open_background
from tunnelplane.wire.grpc import request_headers

PLAIN = {"tls": {"insecure": True}}
FORWARDED = {"forwarded_for": True, "trusted_proxies": ["127.0.0.0/8"]}


async def fail_login(address, *, first=b"", forwarded_for=None):
    async with (
        open_pump() as pump,
        open_link_socket(address, None, 30) as sock,
        open_background() as nursery,
    ):
        sock.send(first)
        link = pump.client_link(sock, None, LOOPBACK)
        nursery.start_soon(link.run)
        extra = [(b"x-forwarded-for", forwarded_for.encode())] if forwarded_for else []
        client = Client(link, request_headers(LOOPBACK, tls=False) + extra)
        client.init("ag::prod::app::1", "wrong")
        await client.until(lambda: client.ended)


async def audited_peers(plane, count):
    await eventually(lambda: len(plane.audit()) >= count)
    return [record["metadata"]["peer"] for record in plane.audit()]


@pytest.mark.parametrize("source", ["proxy_protocol", "forwarded_for"])
async def test_one_clients_failures_do_not_hide_anothers_behind_the_same_front(tmp_path, source):
    settings = PLAIN | {source: True, "trusted_proxies": ["127.0.0.0/8"]}
    hosts = ["192.0.2.1"] * (FREE_FAILURES + 1) + ["192.0.2.2"]
    async with open_plane(tmp_path, "native", **settings) as plane:
        for host in hosts:
            line = f"PROXY TCP4 {host} {LOOPBACK} 0 443\r\n".encode()
            await fail_login(
                plane.gateway.address,
                first=line if source == "proxy_protocol" else b"",
                forwarded_for="198.51.100.9" + f", {host}, 127.0.0.5" * (source == "forwarded_for"),
            )
        assert await audited_peers(plane, len(hosts) - 1) == [f"{host}:0" for host in hosts[1:]]


@pytest.mark.parametrize("settings", [{}, FORWARDED | {"trusted_proxies": ["192.0.2.0/24"]}])
async def test_an_untrusted_peer_cannot_name_an_address(tmp_path, settings):
    async with open_plane(tmp_path, "native", **PLAIN | settings) as plane:
        await fail_login(plane.gateway.address, forwarded_for="192.0.2.1")
        assert (await audited_peers(plane, 1))[0].startswith(LOOPBACK)


async def test_a_header_inside_a_websocket_names_no_address(tmp_path):
    websocket = FORWARDED | {"listen": f"{LOOPBACK}:{free_port()}"}
    async with open_plane(tmp_path, "native", **PLAIN | FORWARDED, websocket=websocket) as plane:
        [address] = parse_gateway_addresses(f"ws://{websocket['listen']}")
        await fail_login(address, forwarded_for="192.0.2.1")
        assert (await audited_peers(plane, 1))[0].startswith(LOOPBACK)


async def test_a_join_and_the_library_use_a_websocket(tmp_path, listener):
    listen = f"{LOOPBACK}:{free_port()}"
    async with open_managed_plane(tmp_path, websocket={"listen": listen, "path": "/a"}) as plane:
        await plane.expose("pg", listener.url)
        body = {"name": "analyst", "gateway": f"ws://{listen}/a", "to": ["sv::pg::*"]}
        await joining.join(
            parse_token((await plane.post("/invitations", body))["token"]), "default"
        )
        async with tunnelplane.connect(profile="default") as client:
            stream = await client.open_tunnel("pg")
            with listener.accept() as server:
                server.sendall(b"hello")
                assert await stream.receive_some() == b"hello"


@pytest.mark.parametrize(
    ("settings", "told"),
    [
        ({"proxy_protocol": True}, "trusted_proxies: is missing"),
        ({"trusted_proxies": [LOOPBACK]}, "does nothing by itself"),
        (FORWARDED | {"proxy_protocol": True}, "only one source"),
        ({"websocket": {"path": "/a"}}, "websocket.listen: is missing"),
        ({"websocket": {"listen": 0, "path": "a"}}, "path is not a plain one"),
    ],
)
async def test_settings_that_cannot_work_are_refused(tmp_path, settings, told):
    with pytest.raises(ConfigError, match=told):
        async with open_plane(tmp_path, "native", **settings):
            pass


def test_urls_of_one_host_are_different_gateways():
    found = parse_gateway_addresses("WSS://a/x, wss://a:443/x, wss://a/y, ws://[::1], a:443")
    assert list(map(str, found)) == ["wss://a:443/x", "wss://a:443/y", "ws://[::1]:80/", "a:443"]


@pytest.mark.parametrize("url", ["https://a", "wss://u:p@a/", "wss://a/x?y", "wss://a?y", "ws://"])
def test_other_urls_are_refused(url):
    with pytest.raises(BadValue):
        parse_gateway_addresses(url)
