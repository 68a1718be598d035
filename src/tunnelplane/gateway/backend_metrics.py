"""The metrics for each service and backend. No label holds a caller's text."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Final

from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from tunnelplane.gateway.tallies import Tally
from tunnelplane.gateway.views import OTHER, ServiceView

# Pairs of a service and a backend. Those past this many share one label.
MAX_BACKEND_LABELS: Final = 1000
_PREFIX: Final = "tunnelplane_gateway_"
_UNKNOWN: Final = "(unknown)"
_WHERE: Final = ("service", "backend")

_Counts = Counter[tuple[str, ...]]


class BackendMetrics:
    """The maker of those metrics. A pair keeps its labels, so that no counter ever falls."""

    def __init__(self) -> None:
        self._named: set[tuple[str, str]] = set()

    def _labels(self, service: str, backend: str) -> tuple[str, str]:
        pair = service, backend or _UNKNOWN
        if len(self._named) < MAX_BACKEND_LABELS:
            self._named.add(pair)
        return pair if pair in self._named else (OTHER, OTHER)

    def collect(
        self, tallies: Iterable[Tally], outcomes: Mapping[str, int], offered: Iterable[ServiceView]
    ) -> Iterator[Metric]:
        live, moved, frames, opens, ends = (_Counts() for _ in range(5))
        untallied = Counter(outcomes)
        for tally in tallies:
            where = self._labels(tally.service, tally.backend)
            live[where] += tally.live
            moved[*where, "to_service"] += tally.to_service
            moved[*where, "to_caller"] += tally.to_caller
            for counts, by_name in (
                (frames, tally.frames),
                (opens, tally.outcomes),
                (ends, tally.ends),
            ):
                for name, count in by_name.items():
                    counts[*where, name] += count
            untallied -= tally.outcomes
        for name, count in untallied.items():
            opens[OTHER, _UNKNOWN, name] += count
        offers = [self._labels(each.name, one.name) for each in offered for one in each.backends]
        # A rate misses all that a series has counted before its first scrape.
        for pair in {*offers, *live}:
            opens[*pair, "opened"] += 0
            opens[*pair, "dial_failed"] += 0
            ends[*pair, "normal"] += 0

        meaning = "Live tunnels and requests of our callers."
        gauge = GaugeMetricFamily(_PREFIX + "backend_tunnels", meaning, labels=_WHERE)
        yield _filled(gauge, live)
        for name, meaning, label, counts in (
            ("bytes", "Our callers' payload.", "direction", moved),
            ("frames", "Data frames, by their path.", "result", frames),
            ("opens", "Opens and requests, by how they ended.", "outcome", opens),
            ("closes", "The ends of those that had opened.", "end", ends),
        ):
            labels = (*_WHERE, label)
            family = CounterMetricFamily(f"{_PREFIX}backend_{name}", meaning, labels=labels)
            yield _filled(family, counts)


def backend_health(services: Iterable[ServiceView]) -> Metric:
    counts = _Counts()
    for service in services:
        for backend in service.backends:
            has_room = len(counts) < 2 * MAX_BACKEND_LABELS
            labels = (service.name, backend.name) if has_room else (OTHER, OTHER)
            counts[*labels, "healthy"] += backend.healthy
            counts[*labels, "unhealthy"] += backend.unhealthy
    meaning = "This gateway's instances, by the health of each of their backends."
    family = GaugeMetricFamily(_PREFIX + "backends", meaning, labels=(*_WHERE, "health"))
    return _filled(family, counts)


def instances(services: Iterable[str]) -> Metric:
    """`services` has one name for each instance."""
    counts = _Counts()
    for name in services:
        has_room = (name,) in counts or len(counts) < MAX_BACKEND_LABELS
        counts[name if has_room else OTHER,] += 1
    meaning = "This gateway's instances."
    return _filled(GaugeMetricFamily(_PREFIX + "instances", meaning, labels=("service",)), counts)


def _filled(family: CounterMetricFamily | GaugeMetricFamily, counts: _Counts) -> Metric:
    for labels, count in counts.items():
        family.add_metric(labels, count)
    return family
