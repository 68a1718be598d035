"""Small requests, from redis-benchmark."""

import csv

from bench.model import RELEASE, Figure, Load, Route, Site, Target
from testbed import servers
from testbed.processes import LOOPBACK, program, run
from testbed.servers import Server

SITE = Site(servers.redis)
SECONDS = 1.0
TRIALS = 2
_COUNTS: dict[tuple[Route, tuple[object, ...]], int] = {}

MEAN = Figure(
    "Round trip, 1 client, mean",
    "µs",
    False,
    (Target("required", 1.0), Target("required", 1.5, "ws-link", "native")),
)
P50 = Figure("Round trip, 1 client, p50", "µs", False, (Target("goal", 0.7),))
P99 = Figure("Round trip, 1 client, p99", "µs", False, (Target("goal", 0.7),))
RATE = Figure(
    "Requests, 50 clients",
    "1/s",
    True,
    (
        Target("required", 1.5),
        Target("goal", 2.2),
        Target("goal", 0.5, peer="portable"),
        Target("required", 0.6, "ws-link", "native"),
    ),
)
CONNECTIONS = Figure(
    "New connections, 8 clients",
    "1/s",
    True,
    (Target("goal", 0.5), Target("required", 1.3, baseline=RELEASE)),
)
SERIAL_RATE = Figure("Requests, 1 client", "1/s", True)
LARGE_VALUES = Figure("1 MB values, 1 client", "MB/s", True)


def benchmark(route: Route, trial: int, *options: object, most: int = 10**6) -> dict[str, float]:
    """redis-benchmark stops at a count, so each run is sized by the last, and the first by trials.

    Its clock includes opening the connections, so a run that is too short measures mostly that.
    """

    def send(requests: int) -> dict[str, float]:
        output = run(
            *(program("redis-benchmark", "redis-tools"), "-h", LOOPBACK, "-p", route.port),
            *("-t", "get", "--csv", "-n", requests, *options),
        ).stdout
        (row,) = csv.DictReader(line for line in output.splitlines() if line.startswith('"'))
        return {name: float(value) for name, value in row.items() if name != "test"}

    key = route, options
    for _ in range(1 if key in _COUNTS else 1 + TRIALS):
        result = send(_COUNTS.get(key, trial))
        _COUNTS[key] = max(trial, int(min(most, result["rps"] * SECONDS)))
    return result


def round_trip(route: Route, backend: Server) -> dict[Figure, float]:
    result = benchmark(route, 300, "-c", 1)
    return {
        MEAN: 1e6 / result["rps"],
        P50: 1e3 * result["p50_latency_ms"],
        P99: 1e3 * result["p99_latency_ms"],
    }


def requests(route: Route, backend: Server) -> dict[Figure, float]:
    return {RATE: benchmark(route, 3000, "-c", 50)["rps"]}


def serial_requests(route: Route, backend: Server) -> dict[Figure, float]:
    return {SERIAL_RATE: benchmark(route, 300, "-c", 1)["rps"]}


def large_values(route: Route, backend: Server) -> dict[Figure, float]:
    cli = [program("redis-cli", "redis-tools"), "-h", LOOPBACK, "-p", backend.port]
    run(*cli, "-x", "SET", "large", input="x" * 10**6)
    return {LARGE_VALUES: benchmark(route, 20, "-c", 1, "GET", "large")["rps"]}


def connections(route: Route, backend: Server) -> dict[Figure, float]:
    # Capped, since sockets in TIME_WAIT would use up the ports and slow whichever peer is next.
    return {CONNECTIONS: benchmark(route, 100, "-c", 8, "-k", 0, most=1000)["rps"]}


LOADS = (
    Load("round-trip", SITE, round_trip),
    Load("requests", SITE, requests),
    Load("connections", SITE, connections),
)
