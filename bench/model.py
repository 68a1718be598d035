"""What a peer, a load or a check must provide. Each is a small module in a folder of its kind."""

import importlib
import pkgutil
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

from testbed.processes import Process
from testbed.servers import Server

RELEASE = "release"  # The peer that is our latest release.


@dataclass(frozen=True)
class Site:
    """A backend and how far away its callers are. Loads with equal sites share their routes."""

    serve: Callable[[], AbstractContextManager[Server]]
    scheme: str = "tcp"
    round_trip: float = 0.0  # Seconds added to the caller's link.


@dataclass(frozen=True)
class Route:
    """A running path to a backend: the loopback port where it starts, and what carries it."""

    port: int
    processes: tuple[Process, ...] = ()

    def cpu_seconds(self) -> float:
        return sum(process.cpu_seconds() for process in self.processes)


@dataclass(frozen=True)
class Target:
    """A bound on one peer's figure: at least `bound` if more is better, else at most."""

    kind: str  # "required" or "goal"
    bound: float
    peer: str = "native"
    baseline: str | None = None  # In place of the figure's.


@dataclass(frozen=True)
class Figure:
    """One line of the report. Its targets are ratios to `baseline`, or with none, absolute."""

    title: str
    unit: str
    more_is_better: bool
    targets: tuple[Target, ...] = ()
    baseline: str | None = "bastion"


@dataclass(frozen=True)
class Load:
    """Traffic to send. `measure` runs one round over a route and gives a value for each figure."""

    name: str
    site: Site
    measure: Callable[[Route, Server], dict[Figure, float]]


@dataclass(frozen=True)
class Peer:
    """One way to reach a backend."""

    name: str
    description: str  # With its processes and encrypted links.
    open_route: Callable[[Site, Server], AbstractContextManager[Route]]
    schemes: tuple[str, ...] = ("tcp",)
    # A relay's delay only acts on a peer with a window of its own: see testbed.relay.
    has_window: bool = False
    loads: tuple[str, ...] = ()  # The only loads that it carries, if not all of its schemes.
    skips: tuple[str, ...] = ()  # Loads that would tell little more about it, left out for time.
    programs: tuple[str, ...] = ()  # It is left out unless these are on PATH.
    # Another peer, and the share by which this one may be worse on each figure with a target.
    within: tuple[str, float] | None = None

    def carries(self, load: Load) -> bool:
        return (
            load.site.scheme in self.schemes
            and (self.has_window or not load.site.round_trip)
            and (not self.loads or load.name in self.loads)
            and load.name not in self.skips
        )


Round = tuple[str, dict[Figure, float]]  # Who was measured, and what one round gave.


@dataclass(frozen=True)
class Check:
    """A measurement that starts its own processes, given the chosen pumps and the rounds."""

    name: str
    run: Callable[[list[str], int], Iterator[Round]]
    # Whether it starts our processes, so that it can run again with the release as its only pump.
    has_release: bool = True
    outsiders: tuple[str, ...] = ()  # Its columns that measure another program than ours.


# Every round's value, by figure and then by peer.
Samples = dict[Figure, dict[str, list[float]]]


def released(name: str) -> str:
    """The column that holds the release's figure for one of ours."""
    return RELEASE if name == "native" else f"{name}, {RELEASE}"


def native_of(pumps: list[str]) -> str | None:
    """What a check that takes only the native pump is to run: ours, the release's, or nothing."""
    return next((pump for pump in pumps if pump in ("native", RELEASE)), None)


def collect(package: str, attribute: str, first: tuple[str, ...]) -> dict[str, Any]:
    """By name, the members of `attribute` in each module of a package. `first` sets the order."""
    path = importlib.import_module(package).__path__
    names = dict.fromkeys([*first, *(module.name for module in pkgutil.iter_modules(path))])
    modules = (importlib.import_module(f"{package}.{name}") for name in names)
    return {each.name: each for module in modules for each in getattr(module, attribute, ())}
