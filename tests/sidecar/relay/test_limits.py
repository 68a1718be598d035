"""The relay's limits, made small, with a sidecar in this process."""

import contextlib

import grpc
import pytest
import trio

from testbed.processes import PATIENCE, wait_until
from testbed.sidecars import BaseGateway, Sandbox
from testbed.sockets import KIB, MIB, connect, receive_all
from tunnelplane.config.addresses import Address, parse_address
from tunnelplane.config.relay import PROFILES, Relay, TargetTopicClamp
from tunnelplane.config.sidecar import GatewayLink, Service, SidecarConfig
from tunnelplane.sidecar.relay import sandbox as sandbox_module
from tunnelplane.sidecar.relay import server
from tunnelplane.sidecar.surfaces import open_sidecar

API = {"target_topic": "sv::api"}


@pytest.fixture(params=["portable", "native"])
def play(request):
    """Runs `scenario(gateway, relay)` in a thread, beside a sidecar."""

    async def main(scenario, gateway):
        config = SidecarConfig(
            gateway=GatewayLink(addresses=(parse_address(gateway.address),), insecure=True),
            service=Service(implementation="box", specifier="1"),
            relay=Relay(
                enabled=True,
                listen=Address("127.0.0.1", 0),
                max_sessions=2,
                allowed_ops=PROFILES["sandbox-tunnels"],
                target_topic_clamp=TargetTopicClamp(allowed_targets=("*",)),
            ),
        )
        async with open_sidecar(config, request.param) as sidecar:
            await trio.to_thread.run_sync(scenario, gateway, sidecar.relay)
            gateway.hang_up()

    def play(scenario):
        with BaseGateway() as gateway:
            trio.run(main, scenario, gateway)

    return play


def test_flows_are_limited_and_each_that_ends_makes_room(play, monkeypatch):
    monkeypatch.setattr(sandbox_module, "MAX_EXCHANGES", 1)
    endings = [
        [{"proxy_http_response": {"status_code": 200}}],
        [{"proxy_http_response": {"body_chunked": True}}, {"proxy_http_body_chunk": {"fin": True}}],
        [{"proxy_http_response": {"body_chunked": True, "error": {"kind": "TIMEOUT"}}}],
    ]

    def scenario(gateway, relay):
        with Sandbox(relay.address) as sandbox:
            for ending in endings:
                sandbox.send(proxy_http_request={"request_id": "a", **API})
                id = gateway.receive("proxy_http_request").request_id
                sandbox.send(tunnel_open={"tunnel_id": "b", **API})
                assert sandbox.receive("error").code == "RELAY_LIMIT_EXCEEDED"
                sandbox.receive("tunnel_close")
                for [(kind, fields)] in map(dict.items, ending):
                    gateway.send(**{kind: fields | {"request_id": id}})
                    assert sandbox.receive(kind).request_id == "a"

    play(scenario)


def test_a_message_with_too_many_fields_is_refused_and_the_sandbox_goes_on(play):
    def scenario(gateway, relay):
        with Sandbox(relay.address) as sandbox:
            sandbox.send(active_extensions=[""] * 100_000)
            assert sandbox.receive("error").code == "RELAY_LIMIT_EXCEEDED"
            sandbox.send(proxy_http_request={"request_id": "a", **API})
            gateway.receive("proxy_http_request")

    play(scenario)


@pytest.mark.parametrize("chunked", [True, False])
def test_a_sandbox_that_does_not_read_cannot_fill_the_sidecar(play, monkeypatch, chunked):
    """A live flow is reset. If only ended ones hold the memory, the sandbox is dropped."""
    monkeypatch.setattr(server, "CALLER_MEMORY_BYTES", 2 * MIB)

    def scenario(gateway, relay):
        with Sandbox(relay.address, read=False) as stalled, Sandbox(relay.address) as other:
            [memory, _] = [sandbox.budget for sandbox in relay.sandboxes.values()]
            ids = []
            for number in range(1 if chunked else 100):
                stalled.send(proxy_http_request={"request_id": str(number), **API})
                ids.append(gateway.receive("proxy_http_request").request_id)
            if chunked:
                gateway.send(proxy_http_response={"request_id": ids[0], "body_chunked": True})
            for id in ids * 100 if chunked else ids:
                kind, field = ("body_chunk", "data") if chunked else ("response", "body")
                gateway.send(**{f"proxy_http_{kind}": {"request_id": id, field: bytes(256 * KIB)}})
            other.send(kv_op={"request_id": "behind"})
            gateway.send(kv={"request_id": gateway.receive("kv_op").request_id})
            assert other.receive("kv").request_id == "behind"
            wait_until(lambda: memory.budget.used <= 2 * MIB, "the queue to go")
            if chunked:
                failure = next(m for m in stalled.call if m.proxy_http_response.HasField("error"))
                assert "waiting in the relay" in failure.proxy_http_response.error.message
            else:
                assert len(relay.sandboxes) == 1

    play(scenario)


def test_a_silent_stream_and_a_silent_link_are_ended_and_a_sandbox_is_not(play, monkeypatch):
    monkeypatch.setattr(server, "INIT_SECONDS", 0.6)

    def scenario(gateway, relay):
        with Sandbox(relay.address) as good, Sandbox(relay.address, greet=False) as silent:
            with connect(parse_address(relay.address).port) as link:
                with pytest.raises(grpc.RpcError, match="DEADLINE_EXCEEDED"):
                    silent.next_message()
                with contextlib.suppress(ConnectionResetError):
                    receive_all(link)
            good.send(kv_op={})
            gateway.receive("kv_op")

    play(scenario)


def test_links_are_limited(play, monkeypatch):
    monkeypatch.setattr(server, "SPARE_LINKS", 0)

    def scenario(gateway, relay):
        port = parse_address(relay.address).port
        with connect(port), connect(port), connect(port) as third:
            third.settimeout(PATIENCE / 3)
            assert third.recv(1) == b""

    play(scenario)
