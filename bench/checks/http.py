"""How late a server-sent event arrives, and what a 1 GB body costs in each of our processes."""

import socket
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext
from statistics import median

from bench.checks.memory import STALL_SECONDS, discard, for_each_role, send_zeros
from bench.model import Check, Figure, Round, Site, Target, native_of
from bench.peers.product import open_route
from testbed import web
from testbed.sockets import MIB, Listener, connect, receive_exactly

HTTP = Site(nullcontext, "http")
EVENT = web.chunk(b"data: " + b"x" * 50 + b"\n\n")
EVENTS = 500
PAUSE_SECONDS = 0.001
BODY_BYTES = 10**9

ROUND_TRIP = "native, a TCP tunnel's round trip"
LATENESS = Figure(
    "HTTP, an SSE event's lateness, p50", "µs", False, (Target("required", 3),), ROUND_TRIP
)
GROWTH = {
    way: for_each_role(f"Growth during a 1 GB HTTP {way}", "MiB", 64)
    for way in ("upload", "download")
}


def median_delay(*hops: tuple[socket.socket, socket.socket]) -> float:
    """The time that EVENT takes over `hops`, in µs. One thread holds every end, and the clock."""
    delays = []
    for _ in range(EVENTS):
        time.sleep(PAUSE_SECONDS)
        start = time.perf_counter()
        for sender, receiver in hops:
            sender.sendall(EVENT)
            receive_exactly(receiver, len(EVENT))
        delays.append(time.perf_counter() - start)
    return 1e6 * median(delays)


def sse_lateness(pumps: list[str], rounds: int) -> Iterator[Round]:
    if not (pump := native_of(pumps)):
        return
    with (
        Listener() as backend,
        open_route(pump, Site(nullcontext), backend) as tcp,
        open_route(pump, HTTP, backend) as http,
        backend.pair(tcp.port) as (caller, service),
        connect(http.port) as client,
    ):
        client.sendall(web.request_bytes("/events"))
        with backend.accept() as server:
            web.read_head(server)
            server.sendall(web.CHUNKED[:-2] + b"Content-Type: text/event-stream\r\n\r\n")
            web.read_head(client)
            for _ in range(rounds):
                yield "native", {LATENESS: median_delay((server, client))}
                yield ROUND_TRIP, {LATENESS: median_delay((caller, service), (service, caller))}


def carry_body(sender: socket.socket, reader: socket.socket) -> None:
    """The reader stalls midway, when its window may have grown."""
    with ThreadPoolExecutor(1) as pool:
        sending = pool.submit(send_zeros, sender, BODY_BYTES)
        discard(reader, BODY_BYTES // 2)
        time.sleep(STALL_SECONDS)
        discard(reader, BODY_BYTES // 2)
        sending.result()


def large_bodies(pumps: list[str], rounds: int) -> Iterator[Round]:
    length = f"Content-Length: {BODY_BYTES}"
    for pump in pumps:
        for way, figures in GROWTH.items():
            with (
                Listener() as backend,
                open_route(pump, HTTP, backend) as route,
                connect(route.port) as client,
            ):
                before = [process.resident_bytes() for process in route.processes]
                upload = web.request_bytes("/", length, method="PUT")
                client.sendall(upload if way == "upload" else web.request_bytes("/"))
                with backend.accept() as server:
                    web.read_head(server)
                    if way == "upload":
                        carry_body(client, server)
                    else:
                        server.sendall(f"HTTP/1.1 200 OK\r\n{length}\r\n\r\n".encode())
                        web.read_head(client)
                        carry_body(server, client)
                peaks = [process.peak_resident_bytes() for process in route.processes]
            growth = ((peak - start) / MIB for start, peak in zip(before, peaks, strict=True))
            yield pump, dict(zip(figures, growth, strict=True))


CHECKS = (Check("http-events", sse_lateness), Check("http-bodies", large_bodies))
