"""The proxy's metrics."""

from collections.abc import Iterator

from prometheus_client import Counter, Gauge
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from tunnelplane.connect_proxy.streams import Watcher
from tunnelplane.core.pump import Pipe
from tunnelplane.histogram import Histogram

_PREFIX = "tunnelplane_connect_"
_BUCKETS = (0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 0.75, 1, 2.5, 5, 7.5, 10)


class ProxyMetrics(Collector):
    """The CONNECT proxy's counts, and their Prometheus collector."""

    def __init__(self) -> None:
        self.requests = Counter(
            _PREFIX + "requests", "Requests, by answer.", ["status", "deny_reason"], registry=None
        )
        self.decision_seconds = Histogram(_BUCKETS)
        self.revoked = Counter(_PREFIX + "revoked", "Tunnels that a recheck ended.", registry=None)
        self.links = Gauge(_PREFIX + "connections", "Clients' connections.", registry=None)
        self.tunnels: set[Watcher] = set()
        self._to_client = self._to_destination = 0

    def add_ended(self, pipe: Pipe) -> None:
        sent, delivered = pipe.counts()
        self._to_client += sent
        self._to_destination += delivered

    def collect(self) -> Iterator[Metric]:
        for metric in (self.requests, self.revoked, self.links):
            yield from metric.collect()
        yield self.decision_seconds.collect(
            _PREFIX + "decision_seconds", "Time to authorize a request."
        )
        yield GaugeMetricFamily(_PREFIX + "tunnels", "Open tunnels.", len(self.tunnels))
        live = [watcher.pipe.counts() for watcher in self.tunnels if watcher.pipe]
        moved = CounterMetricFamily(_PREFIX + "bytes", "Payload bytes.", labels=["direction"])
        moved.add_metric(["dest_to_client"], self._to_client + sum(count[0] for count in live))
        moved.add_metric(["client_to_dest"], self._to_destination + sum(count[1] for count in live))
        yield moved
