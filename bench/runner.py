"""Runs loads over peers, interleaved, so that a machine's drift reaches all peers alike."""

import signal
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from bench.model import RELEASE, Check, Load, Peer, Round, Route, released
from bench.peers.product import PUMPS
from testbed.servers import Server

# Far above what they take, so that one that hangs cannot hold up a run that nobody watches.
ROUND_SECONDS, CHECK_SECONDS = 60, 420


@contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    def give_up(*_: object) -> None:
        raise RuntimeError(f"it did not finish within {seconds:g} s")

    handler = signal.signal(signal.SIGALRM, give_up)
    timer = signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, *timer)
        signal.signal(signal.SIGALRM, handler)


def progress(text: str) -> None:
    print(time.strftime("%X"), text, file=sys.stderr, flush=True)


@contextmanager
def noting_failure(what: str, failures: list[str], route: Route | None = None) -> Iterator[None]:
    """One failure costs its own figures, not the run. The report names it."""
    try:
        yield
    except Exception:
        failures.append(what)
        logs = (process.describe() for process in (route.processes if route else ()))
        progress("\n".join([f"{what} failed:", traceback.format_exc(), *logs]))


def run_loads(
    loads: list[Load], peers: list[Peer], rounds: int, failures: list[str]
) -> Iterator[Round]:
    loads = [load for load in loads if any(peer.carries(load) for peer in peers)]
    for site in dict.fromkeys(load.site for load in loads):
        here = [load for load in loads if load.site == site]
        with noting_failure(f"the servers of {here[0].name}", failures), ExitStack() as cleanup:
            backend = cleanup.enter_context(site.serve())
            routes = {}
            for peer in (peer for peer in peers if any(map(peer.carries, here))):
                with noting_failure(f"starting {peer.name} for {here[0].name}", failures):
                    routes[peer] = cleanup.enter_context(peer.open_route(site, backend))
            for load in here:
                carriers = {peer.name: routes[peer] for peer in routes if peer.carries(load)}
                yield from interleave(load, backend, carriers, rounds, failures)


def interleave(
    load: Load, backend: Server, routes: dict[str, Route], rounds: int, failures: list[str]
) -> Iterator[Round]:
    progress(f"{load.name}: {', '.join(routes)}")
    order = list(routes)
    for _ in range(rounds):
        for name in order:
            if (what := f"{load.name} over {name}") not in failures:
                with noting_failure(what, failures, routes[name]), time_limit(ROUND_SECONDS):
                    yield name, load.measure(routes[name], backend)
        order.reverse()  # Neighbours stay together, and take turns at going first.


def run_checks(
    checks: list[Check], peers: list[Peer], rounds: int, failures: list[str]
) -> Iterator[Round]:
    pumps = [peer.name for peer in peers if peer.name in PUMPS]
    for check in checks:
        progress(check.name)
        with noting_failure(check.name, failures), time_limit(CHECK_SECONDS):
            yield from check.run(pumps, rounds)
        if check.has_release and any(peer.name == RELEASE for peer in peers):
            progress(what := f"{check.name} over {RELEASE}")
            with noting_failure(what, failures), time_limit(CHECK_SECONDS):
                for name, values in check.run([RELEASE], rounds):
                    if name not in check.outsiders:
                        yield name if name == RELEASE else released(name), values
