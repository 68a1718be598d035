"""The `tunnelplane_middleware_*` metrics."""

from collections.abc import Iterator, Mapping
from typing import Any, Final

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from tunnelplane.histogram import collect_histograms
from tunnelplane.middleware.runtime import Middlewares

_PREFIX: Final = "tunnelplane_middleware_"


def _counter(name: str, text: str, labels: str, values: Mapping[Any, int]) -> Metric:
    family = CounterMetricFamily(_PREFIX + name, text, labels=labels.split())
    for key, value in values.items():
        family.add_metric(key, value)
    return family


class MiddlewareCollector(Collector):
    """The Prometheus collector of a sidecar's middleware."""

    def __init__(self, middlewares: Middlewares) -> None:
        self._shared = middlewares.shared

    def collect(self) -> Iterator[Metric]:
        shared, counts = self._shared, self._shared.counts
        calls = {(entry,): sum(times.counts) for entry, times in counts.durations.items()}
        for counter in (
            ("requests", "Stages run.", "middleware target_id outcome", counts.requests),
            ("invocations", "Stages run.", "middleware", calls),
            ("errors", "Stages that failed.", "middleware kind", counts.errors),
            ("findings", "What stages found.", "middleware severity", counts.findings),
            ("capture_bypass", "Bodies not captured.", "target_id reason", counts.bypasses),
            ("metadata_rejected", "Pairs refused.", "middleware reason", counts.rejected_metadata),
            ("header_mutation_blocked", "Dropped.", "middleware header", counts.blocked_headers),
            ("admission_refused", "Requests answered 503.", "", {(): counts.admission_refusals}),
            ("tunnels_refused", "Tunnels to covered hosts.", "", {(): counts.tunnel_refusals}),
            ("dropped_events", "OCSF events not written.", "", {(): shared.events.dropped}),
        ):
            yield _counter(*counter)
        for name, text, value in (
            ("budget_bytes", "Memory reserved for bodies.", shared.budget.used),
            ("evaluations_running", "Whole-body evaluations.", shared.admission.running),
            ("evaluations_waiting", "Requests that wait for one.", shared.admission.waiting),
        ):
            yield GaugeMetricFamily(_PREFIX + name, text, value)
        meaning = "The time that a stage took."
        yield collect_histograms(
            _PREFIX + "duration_seconds", meaning, "middleware", counts.durations
        )
