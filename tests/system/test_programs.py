"""Redis and ssh through a tunnel, and the forms of `forward` that serve other programs."""

import shlex
import socket
import subprocess
import sys

import pytest

from testbed import servers
from testbed.processes import LOOPBACK, PATIENCE, TUNNELPLANE, free_port, program, run
from testbed.sockets import (
    MIB,
    Backend,
    Listener,
    abort,
    assert_same,
    noise,
    receive_exactly,
    transfer,
)


@pytest.fixture(scope="module")
def sshd():
    with servers.sshd() as server:
        yield server


@pytest.fixture(scope="module")
def manual():
    with Listener() as listener:
        yield listener


@pytest.fixture(scope="module")
def stack(shared_stack, redis_server, sshd, manual):
    with Backend() as echo:
        backends = {"redis": redis_server, "ssh": sshd, "echo": echo, "manual": manual}
        shared_stack.expose("box", *(f"{hint}={each.url}" for hint, each in backends.items()))
        yield shared_stack


def forward_command(stack, listen, hint):
    link = stack.link_options(stack.caller_key)
    pump = f"TUNNELPLANE_PUMP={stack.pumps.caller}"
    return ["env", pump, TUNNELPLANE, "forward", str(listen), "sv::box", "--hint", hint, *link]


def redis_cli(port):
    return [program("redis-cli", "redis-tools"), "-h", LOOPBACK, "-p", port]


def test_redis_keeps_a_large_value_and_counts_every_pipelined_request(stack):
    port = stack.forward("sv::box", "--hint", "redis").port
    value = noise(3 * MIB)
    run(*redis_cli(port), "-x", "SET", "large", input=value, text=False)
    assert_same(run(*redis_cli(port), "--raw", "GET", "large", text=False).stdout, value + b"\n")

    run(*redis_cli(port), "DEL", "counter")
    benchmark = [program("redis-benchmark", "redis-tools"), "-h", LOOPBACK, "-p", port]
    run(*benchmark, "-c", 50, "-n", 2000, "-q", "INCR", "counter")
    assert run(*redis_cli(port), "GET", "counter").stdout == "2000\n"


def test_ssh_uses_forward_as_its_proxy_command(stack, sshd):
    proxy = shlex.join(forward_command(stack, "-", "ssh"))
    ssh = sshd.client_command(f"-oProxyCommand={proxy}")
    result = run(*ssh, "cat; exit 7", input=noise(4 * MIB), text=False, check=False)
    assert result.returncode == 7, result.stderr
    assert_same(result.stdout, noise(4 * MIB))
    assert b"Traceback" not in result.stderr


def test_stdio_works_with_plain_files(stack, tmp_path):
    source, copy = tmp_path / "source", tmp_path / "copy"
    source.write_bytes(noise(3 * MIB))
    with source.open("rb") as stdin, copy.open("wb") as stdout:
        node = stack.forward(
            "sv::box", "--hint", "echo", listen="-", wait=False, stdin=stdin, stdout=stdout
        )
        assert node.wait() == 0
    assert_same(copy.read_bytes(), noise(3 * MIB))


def test_stdio_exits_non_zero_when_the_backend_resets(stack, manual):
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    node = stack.forward("sv::box", "--hint", "manual", listen="-", wait=False, **pipes)
    with node.popen.stdin as stdin, node.popen.stdout, manual.accept() as server:
        stdin.write(b"hello")
        stdin.flush()
        assert receive_exactly(server, 5) == b"hello"
        abort(server)
        assert node.wait() == 1


def test_forward_listens_on_a_unix_socket_and_removes_it(stack):
    with servers.scratch_directory() as directory, socket.socket(socket.AF_UNIX) as client:
        path = directory / "echo.sock"
        node = stack.forward("sv::box", "--hint", "echo", listen=f"unix://{path}")
        client.settimeout(PATIENCE)
        client.connect(str(path))
        assert_same(transfer(client, client, noise(2 * MIB)), noise(2 * MIB))
        node.stop()
        assert not path.exists()


def test_a_command_starts_once_the_path_is_ready_and_gives_its_exit_status(stack):
    port = free_port()
    script = f"{shlex.join(map(str, redis_cli(port)))} PING; exit 42"
    result = run(*forward_command(stack, port, "redis"), "--", "sh", "-c", script, check=False)
    assert (result.returncode, result.stdout) == (42, "PONG\n"), result.stderr


def test_stopping_forward_stops_its_command(stack):
    script = "import time; print('started', flush=True); time.sleep(100)"
    node = stack.forward(
        "sv::box", "--hint", "echo", "--", sys.executable, "-c", script, wait=False
    )
    node.wait_for(lambda: "started" in node.log.splitlines(), "word from the command")
    (child,) = node.usage.children()
    node.stop()
    assert not child.is_running()


def test_a_command_that_does_not_exist_is_named(stack):
    result = run(*forward_command(stack, 0, "echo"), "--", "no-such-program", check=False)
    assert result.returncode != 0
    assert "no-such-program" in result.stderr
    assert "Traceback" not in result.stderr
