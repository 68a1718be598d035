"""The loads. Each gives every tunnel the same work, so a placement has an expected hit rate."""

import http.client
import socket
import statistics
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager

from bench.bypass.site import PAGE, PAGE_BYTES
from bench.loads.beside_bulk import REQUEST
from testbed.processes import LOOPBACK, PATIENCE
from testbed.sockets import KIB, MIB, connect, receive_all, receive_exactly

ECHO = REQUEST[:1]  # The backend echoes a connection that starts with this, and discards others.
SLOW_READER_RATE = 20e6

Tunnels = list[socket.socket]


@contextmanager
def open_tunnels(ports: list[int], first_byte: bytes = ECHO) -> Iterator[Tunnels]:
    with ExitStack() as stack:
        tunnels = []
        for port in ports:
            tunnels.append(tunnel := stack.enter_context(connect(port)))
            tunnel.sendall(first_byte)
            if first_byte == ECHO:
                receive_exactly(tunnel, 1)
        yield tunnels


def finish(tunnels: Tunnels) -> None:
    """Return once the backend has read everything."""
    for tunnel in tunnels:
        tunnel.shutdown(socket.SHUT_WR)
    for tunnel in tunnels:
        receive_all(tunnel)


def laps(seconds: float) -> Iterator[None]:
    deadline = time.perf_counter() + seconds
    yield
    while time.perf_counter() < deadline:
        yield


def round_trips(tunnels: Tunnels, size: int, seconds: float) -> tuple[float, float]:
    """p50 and p99 in µs, of one message at a time."""
    message, times = bytes(size), []
    for _ in laps(seconds):
        for tunnel in tunnels:
            start = time.perf_counter()
            tunnel.sendall(message)
            receive_exactly(tunnel, size)
            times.append(1e6 * (time.perf_counter() - start))
    return statistics.median(times), statistics.quantiles(times, n=100, method="inclusive")[-1]


def exchange(tunnels: Tunnels, size: int, seconds: float) -> float:
    """MB/s echoed, with one message in flight on each tunnel, so that none merge into a frame."""
    message, moved, start = bytes(size), 0, time.perf_counter()
    for _ in laps(seconds):
        for tunnel in tunnels:
            tunnel.sendall(message)
        for tunnel in tunnels:
            moved += len(receive_exactly(tunnel, size))
    return moved / 1e6 / (time.perf_counter() - start)


def upload(tunnels: Tunnels, seconds: float) -> int:
    """Write as fast as the slowest tunnel allows. Returns the bytes written."""
    block, sent = bytes(MIB), 0
    for _ in laps(seconds):
        for tunnel in tunnels:
            tunnel.sendall(block)
            sent += len(block)
    return sent


def read_slowly(tunnels: Tunnels, seconds: float) -> int:
    """Have a fixed amount echoed, written at full speed and read at SLOW_READER_RATE."""
    step = 64 * KIB
    steps = max(1, int(SLOW_READER_RATE * seconds / len(tunnels) / step))
    with ThreadPoolExecutor(len(tunnels)) as pool:
        writers = [pool.submit(tunnel.sendall, bytes(steps * step)) for tunnel in tunnels]
        start, read = time.perf_counter(), 0
        for tunnel in tunnels * steps:
            read += len(receive_exactly(tunnel, step))
            time.sleep(max(0, start + read / SLOW_READER_RATE - time.perf_counter()))
        for writer in writers:
            writer.result()
    return read


def download_pages(ports: list[int], seconds: float) -> None:
    for _ in laps(seconds):
        for port in ports:
            with closing(http.client.HTTPConnection(LOOPBACK, port, timeout=PATIENCE)) as client:
                client.request("GET", f"/{PAGE}")
                if len(body := client.getresponse().read()) != PAGE_BYTES:
                    raise RuntimeError(f"the page did not arrive: {body[:200]!r}")
