"""Read-only transactions, from pgbench."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from bench.model import Figure, Load, Route, Site, Target
from testbed.servers import Server, postgres, postgres_client

RATE = Figure("pgbench -S, 16 clients", "1/s", True, (Target("goal", 1.3),))


@contextmanager
def serve() -> Iterator[Server]:
    with postgres() as server:
        postgres_client("pgbench", server.port, "--initialize", "--quiet")
        yield server


def select_only(route: Route, backend: Server) -> dict[Figure, float]:
    output = postgres_client("pgbench", route.port, "-S", "-n", "-c", 16, "-T", 1).stdout
    (rate,) = re.findall(r"^tps = ([\d.]+) \(without", output, re.MULTILINE)
    return {RATE: float(rate)}


LOADS = (Load("pgbench", Site(serve), select_only),)
