"""`python -m bench.soak`: mixed load and faults, under which memory must stay flat."""

import random
import statistics
import threading
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import click

from bench.peers.product import PUMPS
from bench.report import table
from bench.soak_scene import REFUSALS, Scene
from testbed.sockets import MIB

LOAD_PAUSE, FAULT_PAUSE = 0.1, 3.0  # Seconds, on average.
# The first part warms up. The second and the last are compared.
PARTS = 5
MEMORY_SLACK, DESCRIPTOR_SLACK = 4 * MIB, 5
LEAST_SUCCESS = 0.9  # What starts while a link is down may be refused.

Usage = list[tuple[int, int]]  # Resident bytes and descriptors, once a second.


def repeat(
    steps: list[Callable[[], None]], pause: float, over: threading.Event, seed: int
) -> tuple[Counter[str], Counter[str]]:
    """Run random steps. Returns how often each was tried and refused; any other error is fatal."""
    chance, tried, refused = random.Random(seed), Counter[str](), Counter[str]()
    try:
        while not over.wait(chance.uniform(0, 2 * pause)):
            step = chance.choice(steps)
            tried[step.__name__] += 1
            try:
                step()
            except REFUSALS:
                refused[step.__name__] += 1
            except Exception as error:
                error.add_note(f"at {time.strftime('%H:%M:%S')}, in a step of {step.__self__}")
                raise
    finally:
        over.set()
    return tried, refused


def judge_usage(name: str, usage: Usage) -> list[str]:
    part = len(usage) // PARTS
    windows = usage[part : 2 * part], usage[-part:]
    early, late = (statistics.median(size for size, _ in window) for window in windows)
    few, many = (min(count for _, count in window) for window in windows)
    flat = late - early <= MEMORY_SLACK and many - few <= DESCRIPTOR_SLACK
    sizes = f"{early / MIB:.1f} to {late / MIB:.1f}"
    return [name, sizes, f"{few} to {many}", "ok" if flat else "FAILED"]


def judge_steps(pump: str, tried: Counter[str], refused: Counter[str]) -> list[list[str]]:
    rows = []
    for step, count in sorted(tried.items()):
        verdict = "ok" if refused[step] <= count * (1 - LEAST_SUCCESS) else "FAILED"
        rows.append([f"{pump} {step}", str(count), str(refused[step]), verdict])
    return rows


@click.command(context_settings={"show_default": True})
@click.option("--minutes", type=click.FloatRange(0.5, 24 * 60), default=30)
@click.option("--seed", default=1)
def main(minutes: float, seed: int) -> None:
    """Run gentle mixed load and faults on both pumps, and watch memory and descriptors."""
    over = threading.Event()
    with ExitStack() as cleanup:
        scenes = {pump: cleanup.enter_context(Scene(pump)) for pump in PUMPS}
        pool = cleanup.enter_context(ThreadPoolExecutor(2 * len(scenes)))
        cleanup.callback(over.set)
        workers = [
            (pump, pool.submit(repeat, steps, pause, over, seed))
            for pump, scene in scenes.items()
            for steps, pause in ((scene.loads(), LOAD_PAUSE), (scene.faults(), FAULT_PAUSE))
        ]
        usage: dict[str, Usage] = {}
        end = time.monotonic() + 60 * minutes
        while time.monotonic() < end and not over.wait(1):
            for pump, scene in scenes.items():
                for role, node in scene.watched.items():
                    sample = (node.resident_bytes(), node.descriptors())
                    usage.setdefault(f"{pump} {role}", []).append(sample)
        over.set()
        steps = [row for pump, worker in workers for row in judge_steps(pump, *worker.result())]
    processes = [judge_usage(name, samples) for name, samples in usage.items()]
    click.echo(table([["Step", "Tried", "Refused", "Result"], *steps]) + "\n")
    click.echo(table([["Process", "MiB", "Descriptors", "Result"], *processes]))
    if any(row[-1] != "ok" for row in steps + processes):
        raise click.ClickException("the soak failed: see the rows above")


if __name__ == "__main__":
    main()
