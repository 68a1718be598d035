"""The program as an ordinary Unix process: signals, standard streams, PID 1 and systemd."""

import http.client
import os
import signal
import socket
import time

import psutil
import pytest

from testbed.processes import PATIENCE, TUNNELPLANE, Process, run, wait_until
from testbed.relay import Relay
from testbed.sockets import assert_carries, connect, is_reset, receive_exactly
from testbed.stack import ANY_PORT, on_pumps

pytestmark = on_pumps("native")
LONG_DRAIN = {"SHUTDOWN_DRAIN_TIMEOUT_SECS": "600"}


@pytest.fixture(scope="module")
def site(shared_stack, manual):
    shared_stack.expose("app", manual.url, f"web=http://127.0.0.1:{manual.port}")
    return shared_stack


def signals_of(pid, kind):
    with open(f"/proc/{pid}/status") as status:
        mask = int(status.read().partition(f"Sig{kind}:")[2].split()[0], 16)
    return {number for number in signal.Signals if mask >> (number - 1) & 1}


def test_what_was_ignored_at_the_start_stays_ignored(site, manual):
    forward = site.forward("app", prefix=["sh", "-c", 'trap "" HUP INT; exec "$@"', "-"])
    assert signals_of(forward.popen.pid, "Ign") >= {signal.SIGHUP, signal.SIGINT}
    forward.popen.send_signal(signal.SIGHUP)
    with manual.pair(forward.port) as pair:
        assert_carries(*pair)


def test_a_gateway_under_nohup_holds_an_early_sighup_and_tells_systemd(stack, tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.settimeout(PATIENCE)
        systemd.bind(f"\0tunnelplane-test-{os.getpid()}")
        os.mkfifo(file := tmp_path / "gateway.yaml")
        env = {"NOTIFY_SOCKET": f"@tunnelplane-test-{os.getpid()}"}
        gateway = stack.start("gateway", "--config", file, pump="", prefix=["nohup"], env=env)
        with file.open("w") as pipe:  # This returns once the gateway is reading its file.
            gateway.popen.send_signal(signal.SIGHUP)
            pipe.write(f"{{listen: '{ANY_PORT}', admin: {{listen: off}}, tls: {{insecure: true}}}}")
        assert systemd.recv(100) == b"READY=1"
        connect(gateway.port).close()
        gateway.wait_for_text("reloaded")
        assert gateway.stop() == 0
        assert systemd.recv(100) == b"STOPPING=1"


def test_a_stop_lets_a_reply_finish_and_does_not_wait_for_an_idle_tunnel(site, manual):
    forward = site.forward("app", env=LONG_DRAIN)
    with manual.pair(forward.port), manual.pair(forward.port) as (client, server):
        forward.popen.terminate()
        for _ in range(30):
            server.sendall(b"x")
            assert receive_exactly(client, 1) == b"x"
            time.sleep(0.05)
        forward.wait_for_log("draining")
        assert is_reset(forward.port)
        assert forward.wait() == 0


def test_a_stop_waits_for_the_answer_to_a_request(site, manual):
    forward = site.forward("app", listen=f"http://{ANY_PORT}", env=LONG_DRAIN)
    client = http.client.HTTPConnection("127.0.0.1", forward.port, timeout=PATIENCE)
    client.request("GET", "/")
    with manual.accept() as server:
        server.recv(65536)
        forward.popen.terminate()
        time.sleep(1.5)  # Longer than a quiet tunnel is given.
        server.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok")
        assert client.getresponse().read() == b"ok"
    client.close()
    assert forward.wait() == 0


def test_a_reader_that_has_left_ends_the_demo_quietly(pumps):
    reader, writer = os.pipe()
    os.close(reader)
    with Process(TUNNELPLANE, "demo", stdout=writer) as demo:
        os.close(writer)
        assert (demo.wait(), demo.log) == (1, "")


@pytest.mark.parametrize(
    ("redirection", "status", "said"),
    [("<&- >&- 2>&-", 0, ""), (">/dev/full", 1, "No space left"), (">/dev/full 2>&1", 1, "")],
)
def test_a_closed_or_full_stream_gives_no_traceback(pumps, redirection, status, said):
    result = run("sh", "-c", f'"$0" key new {redirection}', TUNNELPLANE, check=False)
    assert result.returncode == status
    assert said in result.stderr and "Traceback" not in result.stderr


def test_the_first_process_reaps_orphans_and_passes_signals_on(site):
    script = "trap 'exit 7' USR1; (sleep 0 &); echo orphaned; while sleep 0.1; do :; done"
    prefix = ["unshare", "--user", "--map-root-user", "--pid", "--kill-child"]
    node = site.forward("app", "--", "sh", "-c", script, prefix=prefix, wait=False)
    node.wait_for_text("orphaned")
    (first,) = node.usage.children()
    wait_until(lambda: len(first.children()) == 1, "the orphan to be reaped")
    forward = first.children()[0].pid
    wait_until(lambda: signal.SIGUSR1 in signals_of(forward, "Cgt"), "its handler")
    first.send_signal(signal.SIGUSR1)
    assert node.wait() == 7


def test_running_out_of_descriptors_at_a_reconnect_is_no_refusal(site):
    with Relay(site.gateway.port) as link:
        forward = site.forward("app", gateway=link.address)
        limits = forward.usage.rlimit(psutil.RLIMIT_NOFILE)
        forward.usage.rlimit(psutil.RLIMIT_NOFILE, (3, limits[1]))
        link.cut()
        assert "cannot reach" in forward.wait_for_refusal("ulimit -n")["cause"]
        forward.usage.rlimit(psutil.RLIMIT_NOFILE, limits)
        forward.wait_for_log("connected", 2)


@pytest.mark.parametrize(
    "line",
    [
        '"$0" ls --ca <(cat ca.pem) --api-key-file <(cat caller.key)',
        'TUNNELPLANE_API_KEY=$(cat caller.key) "$0" ls --ca ca.pem',
    ],
)
def test_a_key_may_come_from_a_pipe_or_a_variable(site, line):
    env = {"TUNNELPLANE_GATEWAY": site.gateway.address}
    assert "app" in run("bash", "-c", line, TUNNELPLANE, env=env, cwd=site.directory).stdout
