"""The metrics that every registry has."""

from collections.abc import Iterator

from prometheus_client import Counter, Metric
from prometheus_client.core import GaugeMetricFamily

from tunnelplane.histogram import Histogram

_BUCKETS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1, 5)
_ERROR_KINDS = ("connection", "data_lost")


class RegistryMetrics:
    def __init__(self) -> None:
        self.latency = Histogram(_BUCKETS)
        self.errors = Counter(
            "tunnelplane_registry_errors", "Registry failures, by kind.", ["kind"], registry=None
        )
        for kind in _ERROR_KINDS:
            self.errors.labels(kind)

    def collect(self, up: bool, pins: int, gateways: int) -> Iterator[Metric]:
        yield GaugeMetricFamily("tunnelplane_registry_up", "1 while the registry answers.", up)
        yield GaugeMetricFamily("tunnelplane_registry_pins", "Pins that this gateway holds.", pins)
        yield GaugeMetricFamily(
            "tunnelplane_registry_gateways", "Live gateways, this one included.", gateways
        )
        yield self.latency.collect(
            "tunnelplane_registry_latency_seconds", "Time of one round trip to the registry."
        )
        yield from self.errors.collect()
