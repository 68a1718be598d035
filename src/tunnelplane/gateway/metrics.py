"""The gateway's counts. They are plain numbers until a scrape, and every label is bounded."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Final

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from tunnelplane.core.faults import Faults
from tunnelplane.gateway.backend_metrics import BackendMetrics, backend_health, instances
from tunnelplane.gateway.policy import Principal
from tunnelplane.gateway.tallies import Tallies
from tunnelplane.gateway.views import OTHER, ServiceView
from tunnelplane.histogram import Histogram, collect_histograms

_PREFIX: Final = "tunnelplane_gateway_"
_PROTOCOLS: Final = ("tcp", "udp", "ws", "http")
_OPEN_RESULTS: Final = ("opened", "resumed", "denied", "unavailable", "quota", "invalid")
_CLOSE_REASONS: Final = ("normal", "peer_reset", "idle_timeout", "quota", "error", "path_lost")
_OPEN_BUCKETS: Final = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1, 2.5, 10)
# Services and workspaces are named by clients. Those past this many share one label.
MAX_NAMES: Final = 200
_ROUND_TRIP_BUCKETS: Final = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.2, 0.4, 1, 2.5)


class _Names(set[str]):
    def label(self, name: str) -> str:
        if len(self) < MAX_NAMES:
            self.add(name)
        return name if name in self else OTHER


class GatewayMetrics:
    """The counters of one gateway."""

    def __init__(self) -> None:
        self.opens = Counter(dict.fromkeys(product(_PROTOCOLS, _OPEN_RESULTS), 0))
        self.closes = Counter(dict.fromkeys(product(_PROTOCOLS, _CLOSE_REASONS), 0))
        self.dropped = {"unknown_id": 0, "no_room": 0}
        self.reloads = {"applied": 0, "failed": 0}
        self.links_dropped = {"no_login": 0, "too_many": 0, "silent": 0}
        self.reconnects = self.unaudited_refusals = 0
        self.faults = Faults()
        self.open_seconds = {name: Histogram(_OPEN_BUCKETS) for name in _PROTOCOLS}
        self.round_trip_seconds = Histogram(_ROUND_TRIP_BUCKETS)
        self.tallies = Tallies()
        # Of all opens, those to services without a tally too.
        self.outcomes: Counter[str] = Counter()
        self._logins: Counter[tuple[str, str, str]] = Counter()
        self._backends = BackendMetrics()
        self._services = _Names()
        self._workspaces = _Names()

    def count_login(self, principal: Principal | None, status: str) -> None:
        workspace, kind = self._labels_of(principal) if principal else ("", "")
        self._logins[workspace, kind, status] += 1

    def _labels_of(self, principal: Principal) -> tuple[str, str]:
        return self._workspaces.label(principal.workspace), principal.topic.principal_type

    def collect(
        self, connected: Sequence[Principal], offered: Sequence[ServiceView]
    ) -> Iterator[Metric]:
        active = Counter(
            {labels[:2]: 0 for labels in self._logins if labels[2] == "success"},
        )
        active.update(map(self._labels_of, connected))
        who = ("workspace", "principal_type")
        yield _gauge("aether_active_connections", "Sessions.", who, active)
        yield _counter("aether_connection_attempts", "Logins.", (*who, "status"), self._logins)

        where = ("protocol", "service")
        live: Counter[tuple[str, str]] = Counter()
        moved: Counter[tuple[str, str, str]] = Counter()
        for tally in self.tallies:
            labels = tally.protocol, self._services.label(tally.service)
            live[labels] += tally.live
            moved[*labels, "to_service"] += tally.to_service
            moved[*labels, "to_caller"] += tally.to_caller
        yield _gauge(_PREFIX + "tunnels", "Live tunnels and requests of our callers.", where, live)
        yield _counter(_PREFIX + "bytes", "Our callers' payload.", (*where, "direction"), moved)
        yield _counter(_PREFIX + "opens", "Opens and requests.", ("protocol", "result"), self.opens)
        yield _counter(_PREFIX + "closes", "Their ends.", ("protocol", "reason"), self.closes)
        waited = "From an open or request to the terminator's accept or response head."
        yield collect_histograms(_PREFIX + "open_seconds", waited, "protocol", self.open_seconds)
        yield self.round_trip_seconds.collect(
            _PREFIX + "link_round_trip_seconds", "From a ping on a client's link to its ack."
        )
        yield instances(each.topic.segments[0] for each in connected if each.topic.prefix == "sv")
        yield backend_health(offered)
        yield from self._backends.collect(self.tallies, self.outcomes, offered)
        for name, meaning, label, counts in (
            ("dropped_frames", "Frames that were not passed on.", "reason", self.dropped),
            ("dropped_links", "Links that the gateway gave up.", "reason", self.links_dropped),
            ("reloads", "Reloads of the file.", "result", self.reloads),
        ):
            yield _counter(_PREFIX + name, meaning, (label,), {(k,): counts[k] for k in counts})
        yield CounterMetricFamily(
            _PREFIX + "faults",
            "Exceptions that each reset one tunnel or request.",
            self.faults.count,
        )
        yield CounterMetricFamily(
            _PREFIX + "reconnects", "Logins that named an earlier session.", self.reconnects
        )
        yield CounterMetricFamily(
            _PREFIX + "unaudited_refusals",
            "Refusals that came too fast to be audited one by one.",
            self.unaudited_refusals,
        )


_Series = Mapping[tuple[str, str], int] | Mapping[tuple[str, str, str], int]


def _counter(
    name: str, meaning: str, labels: tuple[str, ...], series: _Series | Mapping[tuple[str], int]
) -> Metric:
    family = CounterMetricFamily(name, meaning, labels=labels)
    for values, count in series.items():
        family.add_metric(values, count)
    return family


def _gauge(name: str, meaning: str, labels: tuple[str, ...], series: _Series) -> Metric:
    family = GaugeMetricFamily(name, meaning, labels=labels)
    for values, count in series.items():
        family.add_metric(values, count)
    return family
