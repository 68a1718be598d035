"""What an end counts. `core.metrics` turns it into Prometheus metrics."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Final, NamedTuple, Protocol

from tunnelplane.core.faults import Faults
from tunnelplane.core.pump import Endpoint, EndpointCounts
from tunnelplane.histogram import Histogram
from tunnelplane.wire.closes import Close

_OPEN_BUCKETS: Final = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10)


class Labels(NamedTuple):
    """The labels of a tunnel's metrics.

    All are chosen by this end's own configuration, so that no peer can create a series.
    """

    role: str  # initiator or terminator
    protocol: str
    service: str = ""  # what an initiator calls
    backend: str = ""  # what a terminator dials


class Counted(Protocol):
    """A tunnel, as far as counting needs it."""

    @property
    def labels(self) -> Labels: ...

    @property
    def endpoint(self) -> Endpoint: ...


@dataclass(slots=True)
class Totals:
    """The sums over the tunnels that have the same labels."""

    live: int = 0
    queued: int = 0
    sent: int = 0
    delivered: int = 0
    dropped_too_large: int = 0
    dropped_no_room: int = 0
    stalled_seconds: float = 0.0

    def add(self, counts: EndpointCounts) -> None:
        self.sent += counts.sent
        self.delivered += counts.delivered
        self.dropped_too_large += counts.dropped_too_large
        self.dropped_no_room += counts.dropped_no_room
        self.stalled_seconds += counts.stalled_seconds


class Stats:
    """All that one end counts."""

    def __init__(self) -> None:
        self.reconnects = 0
        self.resumes = 0
        self.faults = Faults()
        # By role, protocol and result.
        self.opens: Counter[tuple[str, str, str]] = Counter()
        # By role, protocol and reason.
        self.closes: Counter[tuple[str, str, str]] = Counter()
        self.open_seconds = Histogram(_OPEN_BUCKETS)
        # Of a terminator's backends, by protocol and name.
        self.backend_health: dict[tuple[str, str], bool] = {}
        self._live: set[Counted] = set()
        self._ended: defaultdict[Labels, Totals] = defaultdict(Totals)

    def add(self, tunnel: Counted) -> None:
        self._live.add(tunnel)

    def remove(self, tunnel: Counted, close: Close) -> None:
        labels = tunnel.labels
        self._live.remove(tunnel)
        self._ended[labels].add(tunnel.endpoint.counts())
        self.closes[labels.role, labels.protocol, close.reason_name.lower()] += 1

    def count_open(self, labels: Labels, result: str) -> None:
        self.opens[labels.role, labels.protocol, result] += 1

    def count_dropped(self, labels: Labels, datagrams: int) -> None:
        """Datagrams that no tunnel took."""
        self._ended[labels].dropped_no_room += datagrams

    def totals(self) -> Iterator[tuple[Labels, Totals]]:
        totals = defaultdict(Totals, {key: replace(value) for key, value in self._ended.items()})
        for tunnel in self._live:
            total = totals[tunnel.labels]
            total.live += 1
            total.queued += tunnel.endpoint.queued
            total.add(tunnel.endpoint.counts())
        return iter(totals.items())
