"""What 10,000 idle tunnels and 1,000 idle sessions cost, and what they take from an active flow."""

import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack

from bench.checks.memory import for_each_role
from bench.loads import redis
from bench.model import Check, Figure, Round, Route, Target, native_of
from bench.peers.product import NO_RESUME, PUMPS, open_route, open_service, start_forward
from testbed import servers
from testbed.crowd import idle_sessions
from testbed.processes import raise_descriptor_limit
from testbed.sockets import KIB, connect, receive_exactly

FEW_TUNNELS, TUNNELS, SESSIONS = 1_000, 10_000, 1_000
OPENS_AT_ONCE = 100
IDLE_SECONDS = 8  # Long enough for each link's keepalive to come round.
QUOTAS = {"proxy": {"max_concurrent_tunnels_per_workspace": 2 * TUNNELS}}

MEMORY = for_each_role(f"Each of {TUNNELS:,} idle tunnels", "KiB", 16)
IDLE_CPU = for_each_role("CPU in the idle crowd", "% of a core", 1, "goal")
# A cost that is linear in the number of tunnels gives 1. The margin is for noise.
LINEAR = tuple(Target("goal", 1.25, pump) for pump in PUMPS)
CPU_GROWTH, MEMORY_GROWTH = (
    Figure(f"{cost} a tunnel, {TUNNELS:,} over {FEW_TUNNELS:,}", "ratio", False, LINEAR, None)
    for cost in ("CPU to open", "Memory for")
)
ACTIVE = {
    figure: Figure(title, unit, True, (Target("goal", 0.9, "crowded"),), "alone")
    for figure, title, unit in (
        (redis.SERIAL_RATE, "In the crowd: requests, 1 client", "1/s"),
        (redis.RATE, "In the crowd: requests, 50 clients", "1/s"),
        (redis.LARGE_VALUES, "In the crowd: 1 MB values, 1 client", "MB/s"),
    )
}


def ping_all(connections: list[socket.socket]) -> None:
    for start in range(0, len(connections), OPENS_AT_ONCE):
        batch = connections[start : start + OPENS_AT_ONCE]
        for connection in batch:
            connection.sendall(b"PING\r\n")
        for connection in batch:
            if (reply := receive_exactly(connection, 7)) != b"+PONG\r\n":
                raise RuntimeError(f"Redis answered {reply!r}")


def open_tunnels(
    route: Route, connections: list[socket.socket], cleanup: ExitStack
) -> dict[Figure, float]:
    """Opens all the tunnels, and measures them at both counts."""

    def grow_to(count: int) -> tuple[float, list[int]]:
        while len(connections) < count:
            batch = [cleanup.enter_context(connect(route.port)) for _ in range(OPENS_AT_ONCE)]
            ping_all(batch)
            connections.extend(batch)
        return route.cpu_seconds(), [process.resident_bytes() for process in route.processes]

    start_cpu, start_memory = grow_to(OPENS_AT_ONCE)  # The first ones pay for imports and pools.
    cpu, memory = [], []
    for count in (FEW_TUNNELS, TUNNELS):
        seconds, sizes = grow_to(OPENS_AT_ONCE + count)
        cpu.append((seconds - start_cpu) / count)
        memory.append([(a - b) / KIB / count for a, b in zip(sizes, start_memory, strict=True)])
    growth = {CPU_GROWTH: cpu[1] / cpu[0], MEMORY_GROWTH: sum(memory[1]) / sum(memory[0])}
    return dict(zip(MEMORY, memory[1], strict=True)) | growth


def idle_cpu(route: Route) -> dict[Figure, float]:
    time.sleep(1)  # The last acks leave.
    before = [process.cpu_seconds() for process in route.processes]
    time.sleep(IDLE_SECONDS)
    return {
        figure: 100 * (process.cpu_seconds() - start) / IDLE_SECONDS
        for figure, process, start in zip(IDLE_CPU, route.processes, before, strict=True)
    }


def active_flows(
    pump: str, crowded: Route, backend: servers.Server, rounds: int
) -> Iterator[Round]:
    with open_route(pump, redis.SITE, backend) as alone:
        routes = [("crowded", crowded), ("alone", alone)]
        for _ in range(rounds):
            for measure in (redis.serial_requests, redis.requests, redis.large_values):
                for name, route in routes:
                    values = measure(route, backend)
                    yield name, {ACTIVE[figure]: value for figure, value in values.items()}
            routes.reverse()


def crowd(pumps: list[str], rounds: int) -> Iterator[Round]:
    raise_descriptor_limit(TUNNELS + SESSIONS + 500)
    kinds = {pump: (pump, ()) for pump in pumps}
    if native := native_of(pumps):
        kinds["no-resume"] = (native, NO_RESUME)
    for name, (pump, options) in kinds.items():
        with (
            servers.redis("--maxclients", TUNNELS + 500) as backend,
            open_service(pump, redis.SITE, backend, *options, quotas=QUOTAS) as stack,
            ExitStack() as cleanup,
        ):
            route, connections = start_forward(stack, redis.SITE, *options), list[socket.socket]()
            yield name, open_tunnels(route, connections, cleanup)
            if name == native:
                cleanup.enter_context(idle_sessions(stack, SESSIONS))
                yield pump, idle_cpu(route)
                yield from active_flows(pump, route, backend, rounds)
            ping_all(connections)  # They were all open at once, to the end.


CHECKS = (Check("crowd", crowd),)
