"""Each flood meets a limit, within 512 MiB, while a good tunnel keeps flowing."""

import itertools
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import pytest

from testbed import raw
from testbed.processes import LOOPBACK, PATIENCE, program, raise_descriptor_limit
from testbed.raw import RawLink, frame, raw_session
from testbed.sockets import (
    KIB,
    MIB,
    Listener,
    assert_reset,
    assert_same,
    connect,
    noise,
    receive_exactly,
)
from testbed.stack import Stack
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.grpc import Code

MEMORY_CAP = 512 * MIB
QUOTA = 256
FLOOD_FRAMES = 20_000


@pytest.fixture(scope="module")
def manual():
    with Listener() as backend:
        yield backend


@pytest.fixture(scope="module")
def stack(tmp_path_factory, pumps, echo, manual):
    capped = [program("prlimit", "util-linux"), f"--data={MEMORY_CAP}"]
    with Stack(tmp_path_factory.mktemp("floods") / "stack", pumps) as stack:
        stack.start_gateway(prefix=capped)
        stack.expose("app", f"echo={echo.url}", f"manual={manual.url}", prefix=capped)
        stack.forward("sv::app", "--hint", "echo", "--resume-grace", "0", prefix=capped)
        yield stack


@pytest.fixture(autouse=True)
def good_tunnel(stack):
    """It shares the gateway and the terminator's link with the flood, and must never break."""
    over = threading.Event()

    def keep_flowing():
        while not over.wait(0.01):
            exchange()

    def exchange():
        client.sendall(noise(16 * KIB))
        assert_same(receive_exactly(client, 16 * KIB), noise(16 * KIB))

    with connect(stack.nodes[2].port) as client, ThreadPoolExecutor(1) as pool:
        exchange()
        flowing = pool.submit(keep_flowing)
        yield
        over.set()
        flowing.result()
        exchange()
    for node in stack.nodes[:3]:
        assert node.peak_resident_bytes() < MEMORY_CAP


def rapid_resets():
    for stream in itertools.count(3, 2):
        opening = frame(raw.HEADERS, raw.END_HEADERS, stream, raw.REQUEST)
        yield opening + frame(raw.RST_STREAM, 0, stream, (8).to_bytes(4))


FLOODS = {
    "ping": lambda: itertools.repeat(frame(raw.PING, payload=bytes(8))),
    "settings": lambda: itertools.repeat(raw.settings({raw.HEADER_TABLE_SIZE: 4096})),
    "empty-data": lambda: itertools.repeat(frame(raw.DATA, 0, 1)),
    "window-update": lambda: itertools.repeat(frame(raw.WINDOW_UPDATE, 0, 0, (1).to_bytes(4))),
    "continuation": lambda: itertools.chain(
        [frame(raw.HEADERS, 0, 3, raw.REQUEST)], itertools.repeat(frame(raw.CONTINUATION, 0, 3))
    ),
    "rapid-reset": rapid_resets,
}


@pytest.mark.parametrize("kind", FLOODS)
def test_a_flood_of_frames_ends_its_link(stack, kind):
    with raw_session(stack) as link:
        with suppress(ConnectionError):
            link.write(b"".join(itertools.islice(FLOODS[kind](), FLOOD_FRAMES)))
        link.wait_for_end()


def open_tunnel(link, tunnel_id, hint):
    link.send(tunnel_open={"tunnel_id": tunnel_id, "target_topic": "sv::app", "remote_hint": hint})


def test_a_flood_of_opens_stops_at_the_quota(stack):
    with raw_session(stack) as link:
        for number in range(2000):
            open_tunnel(link, f"t{number}", "echo")
        for _ in range(2000 - QUOTA):
            assert link.receive("tunnel_close").reason == pb.TunnelClose.QUOTA
    name = "tunnelplane_gateway_tunnels"
    stack.gateway.wait_for(lambda: stack.gateway.metrics().total(name) == 1, "free quota")


def test_links_that_never_log_in_keep_no_good_client_out(stack):
    raise_descriptor_limit(4000)
    gateway, before = (LOOPBACK, stack.gateway.port), stack.gateway.descriptors()
    with ExitStack() as crowd:
        for _ in range(3000):
            with suppress(ConnectionError):
                crowd.enter_context(socket.create_connection(gateway, PATIENCE, ("127.0.0.2", 0)))
        with raw_session(stack):
            assert stack.gateway.descriptors() < before + 1500


def test_wrong_keys_are_slowed_down_without_locking_out_a_good_one(stack):
    def guess(number):
        with RawLink(stack.gateway.port, context) as link:
            start = time.monotonic()
            link.start_call()
            agent = {"workspace": "default", "implementation": "raw", "specifier": "guess"}
            link.send(init={"agent": agent, "credentials": {"api_key": f"guess-{number}"}})
            assert link.wait_for_end().code == Code.UNAUTHENTICATED
            return time.monotonic() - start

    context = raw.tls_context(stack.ca)
    with ThreadPoolExecutor(20) as pool:
        delayed = [seconds for seconds in pool.map(guess, range(20)) if seconds >= 1]
    assert len(delayed) >= 15
    with raw_session(stack):
        pass


def test_a_sender_who_ignores_credit_loses_its_tunnel(stack, manual):
    with raw_session(stack) as link:
        open_tunnel(link, "t", "manual")
        with manual.accept() as stalled:
            for _ in range(160):
                link.send(tunnel_data={"tunnel_id": "t", "data": bytes(256 * KIB)})
            assert link.receive("tunnel_close").reason != pb.TunnelClose.NORMAL
            assert_reset(stalled)


def test_a_peer_who_grants_credit_and_never_reads_loses_its_tunnel(stack, manual):
    with raw_session(stack) as link:
        open_tunnel(link, "t", "manual")
        with manual.accept() as server, pytest.raises(ConnectionError):
            link.send(tunnel_ack={"tunnel_id": "t", "credits": 2**31})
            for _ in range(2 * MEMORY_CAP // MIB):
                server.sendall(bytes(MIB))
