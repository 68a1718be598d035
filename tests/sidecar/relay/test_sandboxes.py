"""Sandboxes without a key, Aether's unmodified Python SDK among them, behind a relay."""

import stat
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from testbed.docs import example
from testbed.processes import TUNNELPLANE, python_process, run
from testbed.servers import scratch_directory
from testbed.sidecars import Sandbox, Web, get, relay, relay_address, start_sidecar, terminator
from testbed.sockets import (
    MIB,
    Backend,
    Listener,
    assert_carries,
    assert_reset,
    assert_same,
    fill,
    is_reset,
    noise,
    transfer,
)
from testbed.stack import ANY_PORT, Stack
from tests.sidecar.relay import sdk_programs

ACL = [{"from": "sv::box::*", "to": "sv::*"}, {"from": "ag::default::*", "to": "sv::*"}]


@pytest.fixture(scope="module")
def world(tmp_path_factory, pumps):
    """sv::box has all three surfaces, and sv::api is what its sandboxes may reach."""
    with (
        Web() as web,
        Backend() as echo,
        Listener() as manual,
        scratch_directory() as short_path,
        Stack(tmp_path_factory.mktemp("sandbox") / "s", pumps) as stack,
    ):
        stack.start_gateway(acl=ACL)
        stack.expose("api", web.url, f"echo={echo.url}", f"manual={manual.url}")
        box = start_sidecar(
            stack,
            "box",
            terminator=terminator({"url": web.url}),
            initiator={"enabled": True, "listen": {"bind": "0"}, "target": {"topic": "sv::box"}},
            relay=relay("sv::api", "sv::box::*", listen=f"unix://{short_path}/relay.sock"),
        )
        yield SimpleNamespace(stack=stack, box=box, manual=manual, address=relay_address(box))


def test_three_surfaces_share_one_connection(world):
    status, seen = get(world.box.port)
    assert (status, seen["headers"]["x-auth-actor-id"]) == (200, "sv::box::1")
    assert len(world.box.records(event="connected")) == 1
    links = [link for link in world.box.usage.net_connections("tcp") if link.raddr]
    assert [link.raddr.port for link in links].count(world.stack.gateway.port) == 1
    assert stat.S_IMODE(Path(world.address.removeprefix("unix://")).stat().st_mode) == 0o660


def test_a_sandbox_that_counts_credit_in_frames_does_not_stall(world):
    with Sandbox(world.address, client_sdk="go") as sandbox:
        sandbox.send(
            tunnel_open={"tunnel_id": "t", "target_topic": "sv::api", "remote_hint": "echo"}
        )
        frames, received = 16, b""
        for _ in range(100):
            while not frames:
                message = sandbox.next_message()
                frames += message.tunnel_ack.credits
                received += message.tunnel_data.data
            sandbox.send(tunnel_data={"tunnel_id": "t", "data": b"x"})
            frames -= 1
        while len(received) < 100:
            received += sandbox.next_message().tunnel_data.data
    assert received == b"x" * 100


@pytest.mark.parametrize("program", ["make_requests", "open_tunnels", "send_messages"])
def test_the_sdk_works_as_a_sandbox(world, program):
    with python_process(getattr(sdk_programs, program), world.address) as sandbox:
        assert sandbox.wait() == 0, sandbox.log


def test_a_stalled_sandbox_holds_back_its_backend_and_nobody_else(world):
    open = {"tunnel_id": "t", "target_topic": "sv::api"}
    with Sandbox(world.address, read=False) as stalled, Sandbox(world.address) as other:
        stalled.send(tunnel_open=open | {"remote_hint": "manual"})
        server = world.manual.accept()
        fill(server, 64 * MIB)
        other.send(tunnel_open=open | {"remote_hint": "echo"})
        other.send(tunnel_data={"tunnel_id": "t", "data": b"hello"})
        assert other.receive("tunnel_data").data == b"hello"
    with server:
        assert_reset(server)


def test_the_sdk_can_serve_from_behind_a_relay(world):
    inside = start_sidecar(world.stack, "inside", relay=relay())
    with python_process(sdk_programs.serve, relay_address(inside)):
        inside.wait_for_log("sandbox connected")
        caller = world.stack.forward("sv::inside", listen=f"http://{ANY_PORT}")
        status, answer = get(caller.port, "/v1")
        assert status == 200, answer
        assert answer == {"path": "/v1", "padding": "x" * MIB}


def test_our_own_commands_work_as_sandboxes_and_are_reset_with_the_gateway(stack, listener):
    gateway = stack.start_restartable_gateway(acl=ACL)
    box = start_sidecar(stack, "box", relay=relay("sv::box"))
    link = ("--insecure", "--gateway", relay_address(box))
    service = stack.start("expose", "any", listener.url, *link, pump=stack.pumps.service)
    service.wait_for_log("connected")
    port = stack.start("forward", "0", "sv::box", *link, pump=stack.pumps.caller).port
    with listener.pair(port) as (client, server):
        assert_same(transfer(client, server, noise(3 * MIB)), noise(3 * MIB))
        gateway.kill()
        assert_reset(client)
    assert is_reset(port)
    stack.start_gateway_again()
    box.wait_for_log("connected", 2)
    with listener.pair(port) as ends:
        assert_carries(*ends)
    assert len(box.records(event="sandbox connected")) == 2


def test_the_manuals_sandbox_runs_as_the_sidecars_command(world):
    with scratch_directory() as directory:

        def local(language, marker):
            return example("relay.md", language, marker).replace("/run/tunnelplane", str(directory))

        config = world.stack.directory / "manual.yaml"
        address = world.stack.gateway.address
        config.write_text(local("yaml", "gateway:").replace("gateway.example.com:50051", address))
        child = (sys.executable, "-c", local("python", "proxy_http"))
        assert run(TUNNELPLANE, "sidecar", "--config", config, "--", *child).stdout == "200\n"
