"""A tunnel behaves as the TCP connection that it stands for, whichever pumps carry it."""

import socket
import statistics
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from testbed.metrics import BYPASS, http_get
from testbed.sockets import (
    KIB,
    MIB,
    Listener,
    abort,
    assert_carries,
    assert_same,
    fill,
    noise,
    receive_all,
    receive_exactly,
    transfer,
)
from testbed.stack import PUMP_MIXES, on_pumps

pytestmark = on_pumps(*PUMP_MIXES)


@pytest.fixture(scope="module")
def open_tunnel(shared_stack):
    with Listener() as backend:
        shared_stack.expose("app::one", f"main={backend.url}")
        forward = shared_stack.forward("sv::app", "--hint", "main")
        yield lambda: backend.pair(forward.port)


@pytest.fixture
def ends(open_tunnel):
    with open_tunnel() as pair:
        yield pair


@pytest.fixture(params=["up", "down"])
def direction(request, ends):
    """The two ends as sender and receiver, each way round."""
    return ends if request.param == "up" else ends[::-1]


def test_each_process_runs_the_pump_that_it_was_told_to(shared_stack, open_tunnel, pumps):
    in_order = (pumps.gateway, pumps.service, pumps.caller)
    for node, pump in zip(shared_stack.nodes, in_order, strict=True):
        assert {record["pump"] for record in node.records() if "pump" in record} == {pump}


def test_the_backend_can_speak_first(ends):
    client, server = ends
    server.sendall(b"220 ready\r\n")
    assert receive_exactly(client, 11) == b"220 ready\r\n"


@pytest.mark.parametrize("size", [0, 1, 256 * KIB + 1, 3 * MIB])
def test_a_whole_answer_follows_a_half_close(direction, size):
    asker, answerer = direction
    assert_same(transfer(asker, answerer, noise(size)), noise(size))
    assert_same(transfer(answerer, asker, noise(2 * MIB)), noise(2 * MIB))


def test_many_tunnels_carry_their_own_bytes_both_ways_at_once(open_tunnel):
    with ExitStack() as cleanup, ThreadPoolExecutor(16) as pool:
        pairs = [cleanup.enter_context(open_tunnel()) for _ in range(8)]
        flows = [*pairs, *(pair[::-1] for pair in pairs)]
        payloads = [noise(2 * MIB + number) for number in range(len(flows))]
        results = pool.map(lambda flow, data: transfer(*flow, data), flows, payloads)
        for received, sent in zip(results, payloads, strict=True):
            assert_same(received, sent)


def test_what_was_written_just_before_a_close_arrives(direction):
    sender, receiver = direction
    sender.sendall(noise(50 * KIB))
    sender.close()
    assert_same(receive_all(receiver), noise(50 * KIB))


def test_two_tiny_writes_do_not_wait_for_a_delayed_ack(ends):
    def write_twice(sender, receiver):
        sender.sendall(b"a")
        time.sleep(0.001)  # So that the two are not read as one.
        sender.sendall(b"b")
        assert receive_exactly(receiver, 2) == b"ab"

    def exchange():
        start = time.monotonic()
        write_twice(*ends)
        write_twice(*ends[::-1])
        return time.monotonic() - start

    # Linux acks a connection's first segments at once. After those, Nagle would cost each 40 ms.
    times = [exchange() for _ in range(40)][20:]
    assert statistics.quantiles(times)[0] < 0.04


def test_a_stalled_tunnel_holds_up_no_other_and_loses_nothing(direction, open_tunnel):
    sender, stalled = direction
    sent = fill(sender)
    for order in (1, -1):
        with open_tunnel() as other:
            assert_same(transfer(*other[::order], noise(3 * MIB)), noise(3 * MIB))
    sender.shutdown(socket.SHUT_WR)
    assert_same(receive_all(stalled), bytes(sent))


def test_a_reset_arrives_as_a_reset(direction):
    leaver, other = direction
    assert_carries(leaver, other)
    abort(leaver)
    with pytest.raises(ConnectionResetError):
        receive_all(other)


def test_a_writer_learns_that_its_reader_has_gone(direction):
    writer, reader = direction
    assert_carries(writer, reader)
    reader.close()
    with pytest.raises((ConnectionResetError, BrokenPipeError)):
        for _ in range(256):
            writer.sendall(bytes(MIB))


def test_counters_move_during_a_flow(shared_stack, ends):
    def counts():
        metrics = shared_stack.gateway.metrics()
        kinds = ("tunnel_data", "tunnel_ack")
        frames = [metrics.total(BYPASS, envelope_type=kind, result="hit") for kind in kinds]
        return [*frames, metrics.total("tunnelplane_gateway_bytes_total")]

    client, server = ends
    assert_carries(client, server)
    for _ in range(2):
        before = counts()
        for _ in range(32):
            client.sendall(bytes(64 * KIB))
            receive_exactly(server, 64 * KIB)
        assert all(now > earlier for now, earlier in zip(counts(), before, strict=True))


def test_the_gateway_says_that_it_is_healthy_and_ready(shared_stack):
    for path in ("/healthz", "/readyz"):
        assert http_get(shared_stack.gateway.admin_address, path)[0] == 200


def test_a_tunnel_is_audited_once_at_each_end_of_its_life(shared_stack, ends):
    client, server = ends
    transfer(client, server, bytes(1_234_567))
    transfer(server, client, bytes(76_543))
    closed = shared_stack.wait_for_audit("tunnel_closed", "1234567")
    assert closed["metadata"]["reason"] == "NORMAL"
    assert "76543" in str(closed)
