"""Small requests beside a bulk upload.

Both enter at one port, so that they share every link of a peer that multiplexes. The backend,
a process of its own, tells them apart by their first byte.
"""

import socket
import socketserver
import statistics
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from bench.model import Figure, Load, Route, Site, Target
from testbed.processes import LOOPBACK, free_port, python_process
from testbed.servers import Server
from testbed.sockets import MIB, connect, echo, receive_all, receive_exactly

P99 = Figure("Round trip beside a bulk flow, p99", "µs", False, (Target("goal", 0.5),))
BULK = Figure("The bulk flow beside it", "MB/s", True)
REQUEST = b"?" * 64
SECONDS = 1.0
FEWEST_REQUESTS = 5  # For a peer that is very slow. Its p99 is then near its worst time.


class EchoOrDiscard(socketserver.BaseRequestHandler):
    def handle(self) -> None:
        self.request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if self.request.recv(1, socket.MSG_PEEK) == REQUEST[:1]:
            echo(self.request)
        else:
            buffer = bytearray(MIB)
            while self.request.recv_into(buffer):
                pass


@contextmanager
def serve() -> Iterator[Server]:
    port = free_port()
    with python_process(run_backend, port) as process:
        process.wait_for_port(port)
        yield Server(process, port)


def run_backend(port: int) -> None:
    socketserver.ForkingTCPServer((LOOPBACK, port), EchoOrDiscard).serve_forever()


def upload(port: int, stop: threading.Event) -> float:
    """Send zeros until told to stop. Returns MB/s, timed to when the backend has read them all."""
    block, sent = bytes(MIB), 0
    with connect(port) as connection:
        start = time.perf_counter()
        while not stop.is_set():
            connection.sendall(block)
            sent += len(block)
        connection.shutdown(socket.SHUT_WR)
        receive_all(connection)
        return sent / 1e6 / (time.perf_counter() - start)


def time_request(connection: socket.socket) -> float:
    start = time.perf_counter()
    connection.sendall(REQUEST)
    receive_exactly(connection, len(REQUEST))
    return time.perf_counter() - start


def measure(route: Route, backend: Server) -> dict[Figure, float]:
    stop, times = threading.Event(), []
    with connect(route.port) as connection, ThreadPoolExecutor(1) as pool:
        time_request(connection)
        uploading = pool.submit(upload, route.port, stop)
        try:
            time.sleep(0.1)  # Let the upload fill its queues.
            deadline = time.perf_counter() + SECONDS
            while time.perf_counter() < deadline or len(times) < FEWEST_REQUESTS:
                times.append(time_request(connection))
        finally:
            stop.set()
        p99 = statistics.quantiles(times, n=100, method="inclusive")[-1]
        return {P99: 1e6 * p99, BULK: uploading.result()}


LOADS = (Load("beside-bulk", Site(serve), measure),)
