"""Small GETs, from wrk to nginx."""

import re
from functools import partial

from bench.model import RELEASE, Figure, Load, Route, Site, Target
from testbed import web
from testbed.processes import LOOPBACK, program, run
from testbed.servers import Server

SITE = Site(web.nginx, "http")


def requests_a_second(port: int, clients: int) -> float:
    if (body := web.fetch(port, "/hello").body) != b"hello\n":
        raise RuntimeError(f"the answer is not nginx's: {body!r}")
    url = f"http://{LOOPBACK}:{port}/hello"
    output = run(program("wrk", "wrk"), "-t1", f"-c{clients}", "-d1s", url).stdout
    if "Non-2xx" in output or "Socket errors" in output:
        raise RuntimeError(f"some requests failed:\n{output}")
    return float(re.findall(r"Requests/sec:\s*([\d.]+)", output)[0])


# By the number of clients: what is required, and the goal, as ratios to the release.
TARGETS = {1: (2.0, 3.0), 16: (2.6, 5.0)}


def small_gets(clients: int, route: Route, backend: Server) -> dict[Figure, float]:
    title = f"HTTP, small GETs, {clients} client{'s' * (clients > 1)}"
    required, goal = TARGETS[clients]
    targets = Target("required", required), Target("goal", goal)
    return {Figure(title, "1/s", True, targets, RELEASE): requests_a_second(route.port, clients)}


LOADS = tuple(Load(f"http-{clients}", SITE, partial(small_gets, clients)) for clients in TARGETS)
