"""A keystroke that shares a slow link with downloads."""

import socket
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, nullcontext, suppress

from bench.model import Check, Figure, Round, Site, Target
from bench.peers.product import HINT, PUMPS, TARGET, open_service
from testbed.processes import LOOPBACK
from testbed.slow_link import SlowLink
from testbed.sockets import KIB, Listener, receive_exactly

KEYSTROKE = Figure(
    "A keystroke beside 4 downloads on a 1 Mbit/s link",
    "s",
    False,
    tuple(Target("required", 0.6, pump) for pump in PUMPS),
    baseline=None,
)
DOWNLOADS = 4
WARM_UP_SECONDS = 4
SECONDS = 3


def send_zeros(connection: socket.socket) -> None:
    with suppress(OSError):
        while True:
            connection.sendall(bytes(256 * KIB))


def discard(connection: socket.socket) -> None:
    with suppress(OSError):
        while connection.recv(256 * KIB):
            pass


def shut_down(connection: socket.socket) -> None:
    with suppress(OSError):
        connection.shutdown(socket.SHUT_RDWR)


def time_keystroke(client: socket.socket, server: socket.socket) -> float:
    start = time.perf_counter()
    client.sendall(b"k")
    server.sendall(receive_exactly(server, 1))
    receive_exactly(client, 1)
    return time.perf_counter() - start


def slow_link(pumps: list[str], rounds: int) -> Iterator[Round]:
    for pump in pumps:
        with ExitStack() as cleanup:
            enter = cleanup.enter_context
            backend = enter(Listener())
            stack = enter(open_service(pump, Site(nullcontext), backend))
            link = enter(SlowLink(stack.gateway.port, 1e6))
            port = stack.forward(TARGET, "--hint", HINT, gateway=f"{LOOPBACK}:{link.port}").port
            terminal, *downloads = (enter(backend.pair(port)) for _ in range(1 + DOWNLOADS))
            pool = enter(ThreadPoolExecutor(2 * DOWNLOADS))
            for client, server in downloads:
                pool.submit(send_zeros, server)
                pool.submit(discard, client)
                cleanup.callback(shut_down, client)
                cleanup.callback(shut_down, server)
            time.sleep(WARM_UP_SECONDS)
            times, deadline = [], time.perf_counter() + SECONDS
            while time.perf_counter() < deadline:
                times.append(time_keystroke(*terminal))
        yield pump, {KEYSTROKE: max(times)}


CHECKS = (Check("slow-link", slow_link),)
