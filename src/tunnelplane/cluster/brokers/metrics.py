"""The metrics that every broker has."""

from collections.abc import Iterator

from prometheus_client import Counter, Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from tunnelplane.histogram import Histogram

_BUCKETS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1, 5)
_ERROR_KINDS = ("connection", "blocked", "full", "rejected", "unroutable", "unreadable")


class BrokerMetrics:
    def __init__(self) -> None:
        # Plain integers, since these count every envelope.
        self.envelopes = 0
        self.bytes = 0
        self.latency = Histogram(_BUCKETS)
        self.errors = Counter(
            "tunnelplane_broker_errors", "Broker failures, by kind.", ["kind"], registry=None
        )
        for kind in _ERROR_KINDS:
            self.errors.labels(kind)

    def collect(self, up: bool, queued_bytes: int) -> Iterator[Metric]:
        yield GaugeMetricFamily("tunnelplane_broker_up", "1 while the broker takes messages.", up)
        yield GaugeMetricFamily(
            "tunnelplane_broker_queued_bytes", "Bytes that wait to be published.", queued_bytes
        )
        yield CounterMetricFamily(
            "tunnelplane_broker_envelopes", "Envelopes given to the broker.", self.envelopes
        )
        yield CounterMetricFamily(
            "tunnelplane_broker_bytes", "Bytes given to the broker.", self.bytes
        )
        yield self.latency.collect(
            "tunnelplane_broker_latency_seconds",
            "Time from publishing a message to the broker's confirmation.",
        )
        yield from self.errors.collect()
