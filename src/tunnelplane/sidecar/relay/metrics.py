"""The `tunnelplane_relay_*` metrics."""

from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily, Metric
from prometheus_client.registry import Collector

from tunnelplane.sidecar.relay.upstream import Upstream


class RelayCollector(Collector):
    """The Prometheus collector of a sidecar's relay."""

    def __init__(self, upstream: Upstream) -> None:
        self._upstream = upstream

    def collect(self) -> Iterator[Metric]:
        name, meaning = "tunnelplane_relay_refusals", "What the relay refused or ended."
        family = CounterMetricFamily(name, meaning, labels=["code"])
        for code, count in self._upstream.refusals.items():
            family.add_metric([code], count)
        yield family
