"""Descriptors, memory and quota come back, and running out of them is survived."""

import operator
import resource
import time
from contextlib import ExitStack, suppress

from testbed.processes import program, wait_until
from testbed.sockets import (
    KIB,
    MIB,
    Backend,
    abort,
    assert_carries,
    connect,
    receive_exactly,
)

QUOTA = 64
AT_ONCE = 25


def endless_download(connection):
    # Paced at first, so that an abort finds data under way without costing a whole window.
    connection.sendall(bytes(64 * KIB))
    connection.recv(1)


def test_aborted_downloads_leave_nothing_behind(stack):
    gateway = stack.start_gateway(quotas={"proxy": {"max_concurrent_tunnels_per_workspace": QUOTA}})
    with Backend(endless_download) as backend:
        stack.expose("files", backend.url)
        port = stack.forward("sv::files").port

        def descriptors():
            return [node.descriptors() for node in stack.nodes]

        idle, closed = descriptors(), 0

        def abort_downloads(count, at_once=AT_ONCE):
            nonlocal closed
            for _ in range(count // at_once):
                clients = [connect(port) for _ in range(at_once)]
                for client in clients:
                    receive_exactly(client, 1)
                for client in clients:
                    abort(client)
            closed += count
            wait_until(lambda: len(stack.audit(operation="tunnel_closed")) == closed, "closes")
            wait_until(lambda: all(map(operator.le, descriptors(), idle)), "descriptors to close")

        abort_downloads(200)  # Allocators reach their working size.
        before = [node.resident_bytes() for node in stack.nodes]
        abort_downloads(1000)
        for node, start in zip(stack.nodes, before, strict=True):
            assert node.resident_bytes() - start < 8 * MIB, node.command  # 64 MiB passed through.
        wait_until(lambda: not gateway.metrics().total("tunnelplane_registry_pins"), "no pins")
        abort_downloads(QUOTA, at_once=QUOTA)  # Every slot of the quota is free.


def limited_to(soft, hard):
    return [program("prlimit", "util-linux"), f"--nofile={soft}:{hard}"]


def assert_quiet(node):
    """A process that spins takes most of a core, or fills its log."""
    cpu, lines = node.cpu_seconds(), len(node.records())
    time.sleep(0.5)
    assert node.cpu_seconds() - cpu < 0.15
    assert len(node.records()) - lines < 20


def echoes(port):
    with suppress(ConnectionError), connect(port) as client:
        client.sendall(b"x")
        return client.recv(1) == b"x"


def test_each_process_survives_running_out_of_descriptors(stack, echo):
    limit = 64
    prefix = limited_to(limit // 2, limit)
    gateway = stack.start_gateway(prefix=prefix)
    expose = stack.expose("echo", echo.url, prefix=prefix)
    forward = stack.forward("sv::echo", prefix=prefix)
    unlimited = stack.forward("sv::echo")
    stack.expose("roomy", echo.url)
    to_roomy = stack.forward("sv::roomy", prefix=prefix)

    for node, port in (
        (gateway, gateway.port),
        (expose, unlimited.port),
        (to_roomy, to_roomy.port),
    ):
        assert node.usage.rlimit(resource.RLIMIT_NOFILE) == (limit, limit), "soft limit not raised"
        idle = node.descriptors()
        with ExitStack() as crowd:
            survivor = crowd.enter_context(connect(forward.port if node is gateway else port))
            assert_carries(survivor, survivor)
            for _ in range(limit):
                with suppress(ConnectionResetError):
                    crowd.enter_context(connect(port))
            node.wait_for_refusal("ulimit")
            assert_quiet(node)
            assert_carries(survivor, survivor)
        wait_until(lambda n=node, i=idle: n.descriptors() <= i, "descriptors to close")

    assert echoes(to_roomy.port)
    assert echoes(stack.forward("sv::echo").port)
