"""The manual's recipes for nginx and HAProxy, and what a wrongly set up front is told."""

import contextlib
import signal
import time

import pytest

from testbed.flows import Flow
from testbed.fronts import front, gateway_settings
from testbed.sockets import MIB, assert_carries, assert_same, noise, transfer
from testbed.stack import on_pumps

pytestmark = on_pumps("native")

IDLE_SECONDS = 4
KEEPALIVE = ("--keepalive", "2")


@pytest.fixture(scope="module")
def bulk():
    return noise(100 * MIB)


@contextlib.contextmanager
def frozen(node):
    node.popen.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        node.kill()


@pytest.mark.parametrize("way", ["WebSocket", "TCP", "gRPC"])
@pytest.mark.parametrize("name", ["nginx", "HAProxy"])
def test_a_recipe_survives_silence_bulk_a_reload_and_a_frozen_service(
    stack, listener, bulk, name, way
):
    gateway = stack.start_gateway(**gateway_settings(way))
    with front(stack, name, way, idle_seconds=IDLE_SECONDS) as site:
        expose = stack.expose("app::one", listener.url, *KEEPALIVE, **site.link)
        forward = stack.forward("sv::app", *KEEPALIVE, **site.link)
        own_ports = [each.laddr.port for each in expose.usage.net_connections() if each.raddr]
        peer = gateway.wait_for_log("session started")["peer"]
        assert int(peer.rpartition(":")[2]) in (own_ports if way == "TCP" else [0])

        with listener.pair(forward.port) as (client, server):
            assert_carries(client, server)
            time.sleep(IDLE_SECONDS + 1)
            assert_same(transfer(client, server, bulk), bulk)
            assert_same(transfer(server, client, bulk), bulk)
        assert len(gateway.records(event="session started")) == 2

        with Flow(forward.port, listener) as flow:
            flow.assert_moves()
            site.reload()
            for node in (expose, forward):
                node.wait_for_log("connected", 2)
            flow.assert_moves()
            assert flow.finish() == "whole"

        with frozen(expose):
            successor = stack.expose("app::one", listener.url, **site.link)
        assert "already connected" not in successor.log
        with listener.pair(forward.port) as ends:
            assert_carries(*ends)


@pytest.mark.parametrize(
    ("way", "changes", "told"),
    [
        ("WebSocket", {"proxy_set_header Upgrade $http_upgrade;": ""}, "pass on Upgrade"),
        ("WebSocket", {"8080;": "8080/other;"}, "websocket.path"),
        ("WebSocket", {"http://127.0.0.1:8080": "http://127.0.0.1:50051"}, "websocket.listen"),
        ("WebSocket", {"443 ssl": "443"}, "write ws://"),
        ("gRPC", {"grpcs://": "grpc://"}, "grpc_pass grpcs://"),
        ("gRPC", {"aether": "other"}, "pass /aether.v1.AetherGateway/"),
        ("gRPC", {" http2": ""}, "turn on its HTTP/2"),
    ],
)
def test_a_client_says_what_a_wrong_front_must_change(stack, way, changes, told):
    stack.start_gateway(**gateway_settings(way))
    with front(stack, "nginx", way, changes=changes) as site:
        stack.forward("sv::app", wait=False, **site.link).wait_for_refusal(told)


def test_a_fronts_limit_on_bodies_is_named(stack, listener):
    stack.start_gateway()
    stack.expose("app", listener.url)
    with front(stack, "nginx", "gRPC", changes={"client_max_body_size 0;": ""}) as site:
        forward = stack.forward("sv::app", **site.link)
        with Flow(forward.port, listener):
            forward.wait_for_refusal("client_max_body_size 0")


def test_both_sides_notice_a_frozen_peer_though_the_front_answers_pings(stack, listener):
    gateway = stack.start_gateway()
    with front(stack, "nginx", "gRPC") as site:
        expose = stack.expose("app", listener.url, **site.link)
        forward = stack.forward("sv::app", *KEEPALIVE, **site.link)
        with frozen(expose):
            gateway.wait_for_refusal("did not answer a ping inside its stream")
            assert gateway.wait_for_log("session ended")["identity"].startswith("sv::app")
        with frozen(gateway):
            forward.wait_for_refusal("did not answer a ping")


def test_the_two_certificates_are_checked_apart(stack):
    stack.start_gateway(**gateway_settings("WebSocket"))
    with front(stack, "nginx", "WebSocket") as site:
        url, fronts_ca = site.link["gateway"], site.link["env"]["SSL_CERT_FILE"]
        outer = stack.forward("sv::app", wait=False, gateway=url, ca=fronts_ca)
        inner = stack.forward("sv::app", wait=False, ca=fronts_ca, **site.link)
        outer.wait_for_refusal("the front's certificate is not trusted", "SSL_CERT_FILE")
        inner.wait_for_refusal("the certificate of the gateway", "--ca")


@pytest.mark.parametrize(
    ("settings", "changes", "told"),
    [
        (gateway_settings("TCP"), {"proxy_protocol on;": ""}, "proxy_protocol on"),
        (gateway_settings("TCP") | {"trusted_proxies": "127.0.0.2"}, {}, "trusted_proxies"),
        ({}, {}, "set proxy_protocol"),
    ],
)
def test_a_gateway_says_when_it_and_its_front_disagree_on_proxy_headers(
    stack, settings, changes, told
):
    gateway = stack.start_gateway(**settings)
    with front(stack, "nginx", "TCP", changes=changes) as site:
        stack.forward("sv::app", wait=False, **site.link)
        gateway.wait_for_refusal(told)
    assert not gateway.records(event="session started")
