"""How long a sidecar takes to connect, its size then, and the cost of importing the library."""

import sys
import time
from collections.abc import Iterator

from bench.model import Check, Figure, Round, Target, native_of
from bench.peers.product import open_stack
from testbed.processes import LOOPBACK, run
from testbed.release import LATEST, installed
from testbed.sockets import MIB, closed_port

TRIO = "import trio"
SIZE = Figure("A connected sidecar", "MiB", False, (Target("goal", 60),), None)
START = Figure("A sidecar's start, until connected", "ms", False, (Target("goal", 5),), TRIO)
IMPORT = Figure("`import tunnelplane`", "ms", False, (Target("required", 3),), TRIO)


def time_python(python: tuple[object, ...], code: str) -> float:
    start = time.perf_counter()
    run(*python, "-c", code)
    return 1e3 * (time.perf_counter() - start)


def start_up(pumps: list[str], rounds: int) -> Iterator[Round]:
    if not (pump := native_of(pumps)):
        return
    python = (sys.executable,) if pump == "native" else installed(LATEST).python
    with closed_port() as port, open_stack(pump) as stack:
        stack.start_gateway()
        for _ in range(rounds):
            start = time.perf_counter()
            sidecar = stack.sidecar("bench", [{"kind": "tcp", "url": f"{LOOPBACK}:{port}"}])
            elapsed = 1e3 * (time.perf_counter() - start)
            yield "native", {SIZE: sidecar.resident_bytes() / MIB, START: elapsed}
            sidecar.stop()
            yield "native", {IMPORT: time_python(python, "import tunnelplane; tunnelplane.connect")}
            yield TRIO, dict.fromkeys((START, IMPORT), time_python(python, TRIO))


CHECKS = (Check("start-up", start_up, outsiders=(TRIO,)),)
