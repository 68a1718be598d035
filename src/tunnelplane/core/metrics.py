"""The metrics of `expose`, `forward` and `sidecar`."""

from collections.abc import Iterator
from typing import Final

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from tunnelplane.core.connection import Connection
from tunnelplane.core.stats import Labels, Stats
from tunnelplane.net.proxies.pool import Dialler
from tunnelplane.process_metrics import collect_process_metrics

_PREFIX: Final = "tunnelplane_sidecar_"


def _gauge(name: str, text: str, *labels: str) -> GaugeMetricFamily:
    return GaugeMetricFamily(_PREFIX + name, text, labels=labels)


def _counter(name: str, text: str, *labels: str) -> CounterMetricFamily:
    return CounterMetricFamily(_PREFIX + name, text, labels=labels)


class EndCollector(Collector):
    """The Prometheus collector of an end's counts."""

    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def collect(self) -> Iterator[Metric]:
        context = self._connection.context
        pump = GaugeMetricFamily("tunnelplane_pump_info", "The pump in use.", labels=["pump"])
        pump.add_metric([context.pump.name], 1)
        connected = _gauge("connected", "1 while there is a session with a gateway.")
        connected.add_metric([], self._connection.session is not None)
        reconnects = _counter("reconnects", "Sessions after the first.")
        reconnects.add_metric([], context.stats.reconnects)
        resumes = _counter("resumes", "Times that a tunnel carried on after a lost path.")
        resumes.add_metric([], context.stats.resumes)
        faults = _counter("faults", "Exceptions that each reset one tunnel or request.")
        faults.add_metric([], context.stats.faults.count)
        healthy = _gauge("backend_healthy", "1 while it has a host to dial.", "protocol", "backend")
        for labels, is_healthy in context.stats.backend_health.items():
            healthy.add_metric(labels, is_healthy)
        yield from (pump, connected, reconnects, resumes, faults, healthy)
        yield from collect_process_metrics()
        yield from _outcomes(context.stats)
        yield from _traffic(context.stats)
        yield from _proxies(context.dialler)


def _outcomes(stats: Stats) -> Iterator[Metric]:
    opens = _counter("opens", "Opens, by result.", "role", "protocol", "result")
    closes = _counter("closes", "Closed tunnels, by reason.", "role", "protocol", "reason")
    for family, counts in ((opens, stats.opens), (closes, stats.closes)):
        for labels, count in counts.items():
            family.add_metric(labels, count)
    meaning = "From a caller's open to its answer."
    latency = stats.open_seconds.collect(_PREFIX + "open_seconds", meaning)
    yield from (opens, closes, latency)


def _proxies(dialler: Dialler) -> Iterator[Metric]:
    healthy = _gauge("proxy_healthy", "1 unless its last dial or probe failed.", "proxy")
    live = _gauge("proxy_connections", "Connections to backends through it.", "proxy")
    for name, member in dialler.named_members():
        healthy.add_metric([name], member.healthy)
        live.add_metric([name], member.live_connections())
    fallbacks = _counter("proxy_fallbacks", "Dials with no proxy of their own.", "result")
    fallbacks.add_metric(["shared"], dialler.shared_fallback_selections)
    fallbacks.add_metric(["direct"], dialler.direct_fallbacks)
    fallbacks.add_metric(["refused"], dialler.strict_rejections)
    yield from (healthy, live, fallbacks)


def _traffic(stats: Stats) -> Iterator[Metric]:
    names = Labels._fields
    live = _gauge("tunnels", "Open tunnels.", *names)
    queued = _gauge("queued_bytes", "Bytes that wait for a local socket or the link.", *names)
    moved = _counter("bytes", "Payload bytes, sent or delivered.", *names, "direction")
    stalled = _counter("credit_stall_seconds", "Time that senders had no credit.", *names)
    dropped = _counter("dropped_datagrams", "Datagrams dropped.", *names, "reason")
    for labels, totals in stats.totals():
        live.add_metric(labels, totals.live)
        queued.add_metric(labels, totals.queued)
        moved.add_metric([*labels, "sent"], totals.sent)
        moved.add_metric([*labels, "delivered"], totals.delivered)
        stalled.add_metric(labels, totals.stalled_seconds)
        if labels.protocol == "udp":
            dropped.add_metric([*labels, "too_large"], totals.dropped_too_large)
            dropped.add_metric([*labels, "no_room"], totals.dropped_no_room)
    yield from (live, queued, moved, stalled, dropped)
