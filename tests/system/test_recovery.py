"""What opens and tunnels go through while an end or a gateway is replaced."""

import contextlib
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import yaml

from testbed.processes import LOOPBACK
from testbed.relay import Relay
from testbed.sockets import Backend, assert_carries, connect, receive_exactly
from testbed.stack import on_pumps
from tunnelplane.config.keys import hash_key

pytestmark = [on_pumps("native"), pytest.mark.usefixtures("reconnect_wait")]


def assert_echoes(client):
    client.sendall(b"ping")
    assert receive_exactly(client, 4) == b"ping"


def quota(tunnels):
    return {"proxy": {"max_concurrent_tunnels_per_workspace": tunnels}}


@contextlib.contextmanager
def opening_all_the_time(port, tolerated=()):
    """One short connection after another. Gives the list of those that were served."""
    stop, served = threading.Event(), []

    def run():
        while not stop.wait(0.001):
            with contextlib.suppress(*tolerated), connect(port) as client:
                client.settimeout(20)  # Under the 30 s of an open that nobody answers.
                assert_echoes(client)
                served.append(client)

    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(run)
        try:
            yield served
        finally:
            stop.set()
            running.result()


def wait_for_more(node, served):
    count = len(served)
    node.wait_for(lambda: len(served) > count + 2, "opens")


@pytest.fixture
def backend():
    with Backend() as backend:
        yield backend


def test_a_burst_of_opens_during_a_restart_is_served_and_costs_no_idle_tunnel(stack, backend):
    stack.start_restartable_gateway(quotas=quota(12), reconnect_wait_ms=8000)
    service, forward = stack.expose("echo", backend.url), stack.forward("sv::echo")

    def short_connection():
        with connect(forward.port) as client:
            assert_echoes(client)

    with contextlib.ExitStack() as cleanup, ThreadPoolExecutor(20) as pool:
        idle = [cleanup.enter_context(connect(forward.port)) for _ in range(10)]
        for client in idle:
            assert_echoes(client)
        service.popen.send_signal(signal.SIGSTOP)  # So the caller is back first.
        cleanup.callback(service.popen.send_signal, signal.SIGCONT)
        stack.gateway.kill()
        stack.start_gateway_again()
        forward.wait_for_log("connected", count=2)
        burst = [pool.submit(short_connection) for _ in range(20)]
        service.popen.send_signal(signal.SIGCONT)
        for each in burst:
            each.result()
        for client in idle:
            assert_echoes(client)


def test_no_open_hangs_on_a_link_that_is_cut_again_and_again(stack, backend):
    stack.start_gateway()
    stack.expose("echo", backend.url)
    with Relay(stack.gateway.port) as relay:
        forward = stack.forward("sv::echo", gateway=relay.address)
        with opening_all_the_time(forward.port, (ConnectionError, EOFError)) as served:
            for _ in range(10):
                wait_for_more(forward, served)
                relay.cut()


def test_a_connector_is_upgraded_with_no_refused_open(stack, backend):
    stack.start_gateway()
    with Relay(stack.gateway.port, round_trip=0.04) as relay:
        old = stack.expose("echo", backend.url, gateway=relay.address)
        forward = stack.forward("sv::echo")
        with opening_all_the_time(forward.port) as served:
            stack.expose("echo", backend.url)
            wait_for_more(forward, served)
            old.popen.terminate()
            assert old.wait() == 0
            wait_for_more(forward, served)


def test_a_connector_takes_a_new_key_from_its_file_and_loses_no_tunnel(stack, listener):
    stack.start_gateway()
    keys, new_key = yaml.safe_load(stack.gateway.config.read_text())["keys"], "tp_" + "n" * 40
    old_hash = hash_key(stack.service_key.read_text().strip())
    new = {"name": "new", "sha256": hash_key(new_key), "identities": ["sv::*"]}
    service = stack.expose("pg", listener.url)
    resuming, plain = stack.forward("sv::pg"), stack.forward("sv::pg", "--resume-grace", "0")
    with listener.pair(resuming.port) as pair:
        with listener.pair(plain.port) as unresumable:
            stack.gateway.reload(lambda file: file.update(keys=[*keys, new]))
            stack.gateway.wait_for_log("reloaded")
            stack.service_key.write_text(new_key)
            service.wait_for_log("connected", count=2)
            assert_carries(*unresumable)
        stack.gateway.wait_for_log("session ended")
        kept = [key for key in keys if key["sha256"] != old_hash]
        stack.gateway.reload(lambda file: file.update(keys=[*kept, new]))
        stack.gateway.wait_for_log("reloaded", count=2)
        assert_carries(*pair)


def test_a_connector_keeps_its_session_when_the_new_key_is_refused(stack, listener):
    stack.start_gateway()
    service, forward = stack.expose("pg", listener.url), stack.forward("sv::pg")
    stack.service_key.write_text("unknown")
    service.wait_for_log("keeping the old key")
    with listener.pair(forward.port) as pair:
        assert_carries(*pair)


def test_a_tunnel_resumes_over_another_link_of_an_every_gateway_connector(stack, listener):
    first, second = stack.start_gateway(), stack.start_gateway()
    both = f"{first.address},{second.address}"
    with Relay(first.port) as frozen:
        frozen.freeze()
        listed = f"{LOOPBACK}:{frozen.port},{both}"
        service = stack.expose("pg", listener.url, "--every-gateway", gateway=listed)
        service.wait_for_log("connected", count=2)
        with listener.pair(stack.forward("sv::pg", gateway=both).port) as pair:
            assert_carries(*pair)
            first.kill()
            assert_carries(*pair)
    assert len(service.records(event="connected")) == 2


def test_no_open_is_refused_while_its_caller_moves_to_another_gateway(stack, backend):
    old, new = stack.start_gateway(), stack.start_gateway()
    with Relay(old.port, round_trip=0.04) as relay:
        both = f"{old.address},{new.address}"
        service = stack.expose("echo", backend.url, "--every-gateway", gateway=both)
        service.wait_for_log("connected", count=2)
        forward = stack.forward("sv::echo", gateway=f"{relay.address},{new.address}")
        with opening_all_the_time(forward.port) as served:
            wait_for_more(forward, served)
            old.popen.terminate()
            forward.wait_for_log("connected", count=2)
            wait_for_more(forward, served)
