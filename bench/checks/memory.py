"""What a reader who stalls costs in each of our processes."""

import socket
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

from bench.model import Check, Figure, Round, Site, Target
from bench.peers.product import PUMPS, open_route
from testbed.sockets import MIB, Listener, receive_exactly

ROLES = ("forward", "gateway", "expose")
TRANSFER_BYTES = 2 * 10**9
STALL_SECONDS = 1


def for_each_role(title: str, unit: str, most: float, kind: str = "required") -> list[Figure]:
    targets = tuple(Target(kind, most, pump) for pump in PUMPS)
    return [Figure(f"{title}, in {role}", unit, False, targets, baseline=None) for role in ROLES]


STALLED = for_each_role("Growth during 2 GB to a reader who stalls", "MiB", 64)


def send_zeros(connection: socket.socket, size: int) -> None:
    block = memoryview(bytes(MIB))
    for offset in range(0, size, MIB):
        connection.sendall(block[: size - offset])


def discard(connection: socket.socket, size: int) -> None:
    for offset in range(0, size, MIB):
        receive_exactly(connection, min(MIB, size - offset))


def stalled_reader(pumps: list[str], rounds: int) -> Iterator[Round]:
    """The reader stalls at the start, and again midway, when its window may have grown."""
    for pump in pumps:
        with (
            Listener() as backend,
            open_route(pump, Site(nullcontext), backend) as route,
            backend.pair(route.port) as (client, server),
            ThreadPoolExecutor(1) as pool,
        ):
            before = [process.resident_bytes() for process in route.processes]
            sending = pool.submit(send_zeros, server, TRANSFER_BYTES)
            for _ in range(2):
                time.sleep(STALL_SECONDS)
                discard(client, TRANSFER_BYTES // 2)
            sending.result()
            peaks = [process.peak_resident_bytes() for process in route.processes]
        growth = ((peak - start) / MIB for start, peak in zip(before, peaks, strict=True))
        yield pump, dict(zip(STALLED, growth, strict=True))


CHECKS = (Check("stalled-reader", stalled_reader),)
