"""How long a sidecar takes to connect, its size then, and the cost of importing the library."""

import sys
import time
from collections.abc import Iterator

from bench.model import Check, Figure, Round, Target
from testbed.processes import LOOPBACK, run
from testbed.servers import scratch_directory
from testbed.sockets import MIB, closed_port
from testbed.stack import PUMP_MIXES, Stack

TRIO = "import trio"
SIZE = Figure("A connected sidecar", "MiB", False, (Target("goal", 60),), None)
START = Figure("A sidecar's start, until connected", "ms", False, (Target("goal", 5),), TRIO)
IMPORT = Figure("`import tunnelplane`", "ms", False, (Target("required", 3),), TRIO)


def time_python(code: str) -> float:
    start = time.perf_counter()
    run(sys.executable, "-c", code)
    return 1e3 * (time.perf_counter() - start)


def start_up(pumps: list[str], rounds: int) -> Iterator[Round]:
    if "native" not in pumps:
        return
    with (
        scratch_directory() as directory,
        closed_port() as port,
        Stack(directory / "stack", PUMP_MIXES["native"]) as stack,
    ):
        stack.start_gateway()
        for _ in range(rounds):
            start = time.perf_counter()
            sidecar = stack.sidecar("bench", [{"kind": "tcp", "url": f"{LOOPBACK}:{port}"}])
            elapsed = 1e3 * (time.perf_counter() - start)
            yield "native", {SIZE: sidecar.resident_bytes() / MIB, START: elapsed}
            sidecar.stop()
            yield "native", {IMPORT: time_python("import tunnelplane; tunnelplane.connect")}
            yield TRIO, dict.fromkeys((START, IMPORT), time_python(TRIO))


CHECKS = (Check("start-up", start_up),)
