"""Links that are silent, slow, frozen or moved, and many that return at once."""

import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from testbed.crowd import idle_sessions
from testbed.processes import free_port, wait_until
from testbed.relay import Relay
from testbed.sockets import MIB, assert_carries, assert_reset, connect, receive_exactly
from testbed.stack import GATEWAY_NAME, on_pumps

QUICK_KEEPALIVE = ("--keepalive", "1")


def test_keepalives_hold_idle_links_through_a_relay_that_cuts_silent_ones(
    shared_stack, relayed_path
):
    with relayed_path(shared_stack, *QUICK_KEEPALIVE, idle_limit=3) as path, path.pair() as ends:
        assert_carries(*ends)
        time.sleep(0.6)  # The last acks pass, so that only pings can outlast the silent link.
        with connect(path.caller_link.port) as silent:
            assert_reset(silent)
        assert_carries(*ends)
        assert [link.idle_cuts for link in path.links] == [1, 0]


def test_a_client_notices_a_frozen_link_and_displaces_its_own_ghost(shared_stack, relayed_path):
    with relayed_path(shared_stack, *QUICK_KEEPALIVE) as path, path.pair() as ends:
        assert_carries(*ends)
        for link in path.links:
            link.lose()
        assert_carries(*ends)
        for node in (path.forward, path.expose):
            assert "already connected" not in node.log


@on_pumps("native")
def test_a_new_process_displaces_a_ghost_but_not_a_living_twin(shared_stack, listener, echo):
    port = shared_stack.forward("sv::twin").port
    with Relay(shared_stack.gateway.port) as link:
        first = shared_stack.expose("twin::one", listener.url, gateway=link.address)
        with shared_stack.expose("twin::one", echo.url, wait=False) as twin:
            twin.wait_for_refusal("already connected")
        with listener.pair(port) as ends:
            assert_carries(*ends)

        link.lose()
        first.kill()
        shared_stack.expose("twin::one", echo.url)
        with connect(port) as client:
            assert_carries(client, client)


def test_the_window_grows_on_a_long_link(shared_stack, relayed_path):
    def send_for_ever(connection):
        with suppress(OSError):
            while True:
                connection.sendall(bytes(MIB))

    with (
        relayed_path(shared_stack, round_trip=0.05) as path,  # On each of the two links.
        ThreadPoolExecutor(1) as pool,
        path.pair() as (client, server),
    ):
        pool.submit(send_for_ever, server)
        # With its first window of 1 MiB, a sender could never have this much on its way.
        for _ in range(50):
            if path.service_link.most_held > 2 * MIB:
                break
            receive_exactly(client, 8 * MIB)
            path.service_link.freeze()
            time.sleep(0.1)  # A sender on a busy machine gets time to use its credit.
            path.service_link.thaw()
        assert path.service_link.most_held > 2 * MIB


@on_pumps("native")
def test_200_clients_return_to_a_restarted_gateway_at_scattered_times(stack):
    gateway = stack.start_restartable_gateway()
    with Relay(gateway.port) as link, idle_sessions(stack, 200, link.address):
        gateway.kill()
        wait_until(lambda: len(link.arrivals) >= 3 * 200, "two failed tries by each")
        stack.start_gateway_again()
        back = time.monotonic()
        stack.gateway.wait_for_log("session started", count=200)
        arrivals = [at for at in link.arrivals if at > back]
    first, _, third = statistics.quantiles(arrivals)
    assert third - first > 0.1


def nss_wrapper():
    for library in Path("/usr/lib").glob("*/libnss_wrapper.so"):
        return str(library)
    raise FileNotFoundError("nss_wrapper is not installed: apt-get install libnss-wrapper")


@on_pumps("native")
def test_a_name_that_has_moved_is_looked_up_again(shared_stack, listener, tmp_path):
    hosts = tmp_path / "hosts"

    def move_name(address):
        (tmp_path / "new").write_text(f"{address} {GATEWAY_NAME}\n")
        (tmp_path / "new").replace(hosts)

    gateway_port = shared_stack.gateway.port
    with (
        Relay(gateway_port, at=("127.0.0.2", free_port())) as old,
        Relay(gateway_port, at=("127.0.0.3", old.port)) as new,
    ):
        move_name("127.0.0.2")
        shared_stack.expose("moved", listener.url, env={"SHUTDOWN_DRAIN_TIMEOUT_SECS": "1"})
        forward = shared_stack.forward(
            "sv::moved",
            gateway=f"{GATEWAY_NAME}:{old.port}",
            env={"LD_PRELOAD": nss_wrapper(), "NSS_WRAPPER_HOSTS": str(hosts)},
        )
        with listener.pair(forward.port) as ends:
            assert_carries(*ends)
            move_name("127.0.0.3")
            old.cut()
            assert_carries(*ends)
        assert (len(old.arrivals), len(new.arrivals)) == (1, 1)
