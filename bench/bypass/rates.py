"""Hit rates, from the gateways' /metrics."""

from collections import Counter
from collections.abc import Iterable

from testbed.metrics import BYPASS, Metrics

DATA, ACK, CHUNK = TYPES = ("tunnel_data", "tunnel_ack", "proxy_http_body_chunk")
RESULTS = ("hit", "rmq_fallback", "full_buffer", "disabled")

# By envelope type and result.
Frames = Counter[tuple[str, str]]


def scrape(addresses: Iterable[str]) -> Frames:
    frames = Frames()
    for metrics in map(Metrics, addresses):
        for kind in TYPES:
            for result in RESULTS:
                frames[kind, result] += int(
                    metrics.total(BYPASS, envelope_type=kind, result=result)
                )
    return frames


def hit_percent(frames: Frames, kind: str) -> float | None:
    """None if there was no frame of that type."""
    total = sum(frames[kind, result] for result in RESULTS)
    return 100 * frames[kind, "hit"] / total if total else None
