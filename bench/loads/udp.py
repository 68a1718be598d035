"""UDP echo. A fixed number of datagrams stay in flight, so the rate is what the path can carry."""

import socket
import struct
import time
from collections.abc import Iterator
from contextlib import contextmanager

from bench.model import Figure, Load, Route, Site, Target
from testbed.processes import LOOPBACK, free_port, python_process
from testbed.servers import Server

SIZE = 1200
IN_FLIGHT = 64  # As many as a socket's default buffer is sure to hold.
SECONDS = 1.0
GIVE_UP = struct.pack("ll", 0, 200_000)  # After this much silence, what is in flight is lost.

RATE = Figure("UDP echo, 1,200 bytes", "1/s", True, (Target("required", 1.0),), "socat")
LOSS = Figure("UDP echo, lost", "%", False, (Target("required", 1.0),), None)


def run_backend(port: int) -> None:
    with socket.socket(type=socket.SOCK_DGRAM) as server:
        server.bind((LOOPBACK, port))
        while True:
            server.sendto(*server.recvfrom(SIZE))


@contextmanager
def serve() -> Iterator[Server]:
    port = free_port()
    with python_process(run_backend, port) as process:
        process.wait_for_port(port)
        yield Server(process, port)


def echo(route: Route, backend: Server) -> dict[Figure, float]:
    payload, sent, received = bytes(SIZE), 0, 0
    with socket.socket(type=socket.SOCK_DGRAM) as client:
        client.connect((LOOPBACK, route.port))
        client.settimeout(5)
        client.send(payload)  # The path opens.
        client.recv(SIZE)
        client.settimeout(None)  # Python's own timeout would cost a poll for each call.
        client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, GIVE_UP)
        in_flight, start = 0, time.perf_counter()
        last = start
        while (sending := time.perf_counter() < start + SECONDS) or in_flight:
            while sending and in_flight < IN_FLIGHT:
                client.send(payload)
                sent += 1
                in_flight += 1
            try:
                received += len(client.recv(SIZE + 1)) == SIZE
                in_flight -= 1
                last = time.perf_counter()
            except BlockingIOError:
                in_flight = 0
    return {RATE: received / max(SECONDS, last - start), LOSS: 100 * (1 - received / sent)}


LOADS = (Load("udp", Site(serve, "udp"), echo),)
