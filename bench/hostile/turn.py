"""One turn: some abuses run, and a bystander's figures are taken and judged."""

import math
import multiprocessing
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from dataclasses import dataclass

from bench.hostile import abuses
from bench.hostile.scene import Scene
from testbed.processes import wait_until
from testbed.sockets import MIB

OPEN_SECONDS, ROUND_TRIP_SECONDS, REVOCATION_SECONDS = 0.25, 0.05, 1.0
MEMORY_SLACK = 64 * MIB
# How long a turn waits for each abuse's first pass, and then for memory to return.
PASS_SECONDS, SETTLE_SECONDS = 30, 15
HEADINGS = (
    *("Abuse", "Passes", "Gateway CPU", "Peak MiB", "Lost", "Open ms"),
    *("p99 ms", "Revocation ms", "MiB kept", "Result"),
)


@dataclass
class Turn:
    """The figures of one turn. A probe that failed took forever."""

    round_trips: list[float]
    opens: list[float]
    revocations: list[float]
    passes: int
    cores: float
    peak: int
    kept: float

    @property
    def p99(self) -> float:
        return sorted(self.round_trips)[math.ceil(0.99 * len(self.round_trips)) - 1]

    @property
    def lost(self) -> int:
        return self.round_trips.count(math.inf)

    def failures(self) -> list[str]:
        met = {
            "no pass": self.passes > 0,
            "lost": not self.lost,
            "open": max(self.opens) <= OPEN_SECONDS,
            "p99": self.p99 < ROUND_TRIP_SECONDS,
            "revocation": max(self.revocations) <= REVOCATION_SECONDS,
            "memory": self.kept <= MEMORY_SLACK,
        }
        return [name for name in met if not met[name]]

    def cells(self) -> list[str]:
        times = max(self.opens), self.p99, max(self.revocations)
        return [
            *(str(self.passes), f"{self.cores:.0%}", f"{self.peak / MIB:.0f}", str(self.lost)),
            *("failed" if each == math.inf else f"{1e3 * each:.0f}" for each in times),
            "died" if self.kept == math.inf else f"{self.kept / MIB:.0f}",
            f"FAILED: {', '.join(failed)}" if (failed := self.failures()) else "ok",
        ]


def _sample(probe: Callable[[], float], pause: float, over: threading.Event) -> list[float]:
    samples: list[float] = []
    while not (over.wait(pause) and samples):
        try:
            samples.append(probe())
        except (OSError, EOFError):
            samples.append(math.inf)
    return samples


def take_turn(scene: Scene, names: list[str], seconds: float, memory_at_start: int) -> Turn:
    """It lasts for `seconds`. One abuse alone gets up to PASS_SECONDS to finish a pass."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([abuses.__name__])
    gateway, over, peak = scene.gateway, threading.Event(), 0
    passes = [context.Value("i", 0, lock=False) for _ in names]
    # The abusive side shares our cores, and is not to win by taking those.
    longest, nice = (max(seconds, PASS_SECONDS), 10) if len(names) == 1 else (seconds, 19)
    with scene.prepared_for(names), ThreadPoolExecutor(3) as pool, ExitStack() as ending:
        ending.callback(over.set)
        probes = (scene.round_trip, 0.005), (scene.open, 0.02), (scene.revocation, 0.7)
        samples = [pool.submit(_sample, *probe, over) for probe in probes]
        # The bystander also sees the abusive links end.
        ending.callback(time.sleep, 0.3)
        children = []
        for name, count in zip(names, passes, strict=True):
            arguments = name, scene.target, count, math.ceil(longest) + PASS_SECONDS, nice
            children.append(child := context.Process(target=abuses.repeat, args=arguments))
            child.start()
            ending.callback(child.join)
            ending.callback(child.kill)
        began, cpu = time.monotonic(), gateway.cpu_seconds()
        while gateway.running and (spent := time.monotonic() - began) < longest:
            if spent >= seconds and all(count.value for count in passes):
                break
            if not all(child.is_alive() for child in children):
                raise RuntimeError("an abusive client has failed: see its traceback above")
            peak = max(peak, gateway.resident_bytes())
            time.sleep(0.05)
        cores = (gateway.cpu_seconds() - cpu) / spent if gateway.running else 0
    round_trips, opens, revocations = (each.result() for each in samples)
    total = sum(count.value for count in passes)
    return Turn(round_trips, opens, revocations, total, cores, peak, _kept(scene, memory_at_start))


def _kept(scene: Scene, at_start: int) -> float:
    def kept() -> float:
        return scene.gateway.resident_bytes() - at_start if scene.gateway.running else math.inf

    with suppress(TimeoutError):
        wait_until(lambda: not MEMORY_SLACK < kept() < math.inf, "memory", SETTLE_SECONDS)
    return kept()
