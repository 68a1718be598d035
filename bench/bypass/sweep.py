"""The points of the sweep, and one round's measurement of a point."""

import time
from dataclasses import dataclass

from bench.bypass import traffic
from bench.bypass.rates import ACK, CHUNK, DATA, Frames, hit_percent, scrape
from bench.bypass.site import ANY_FAR, ANY_OF_BOTH, FAR, NEAR, Site
from testbed.cluster import set_bypass
from testbed.cluster_servers import RabbitMQ
from testbed.processes import wait_until
from testbed.sockets import KIB

LANES = 4
TUNNELS_PER_LANE = 4

Sample = dict[str, float | None]


@dataclass(frozen=True)
class Point:
    name: str
    targets: tuple[str, ...]  # One for each lane.
    frame_bytes: int = 8 * KIB
    slow_reader: bool = False
    bypass: bool = True

    @property
    def expected_percent(self) -> float:
        """A wildcard is local whenever its service has an instance on the caller's gateway."""
        local = sum(target in (NEAR, ANY_OF_BOTH) for target in self.targets)
        return 100 * local / len(self.targets) if self.bypass else 0


def placed(local: int) -> tuple[str, ...]:
    return (NEAR,) * local + (FAR,) * (LANES - local)


SHARES = [Point(f"{100 * local // LANES}% co-located", placed(local)) for local in range(LANES + 1)]
ACROSS, TOGETHER = SHARES[0], SHARES[-1]
OFF = Point("100% co-located, bypass off", placed(LANES), bypass=False)
POINTS = (
    *SHARES,
    Point("Wildcard, an instance on each gateway", (ANY_OF_BOTH,) * LANES),
    Point("Wildcard, no local instance", (ANY_FAR,) * LANES),
    Point("100% co-located, 64 B frames", placed(LANES), 64),
    Point("100% co-located, 256 KiB frames", placed(LANES), 256 * KIB),
    Point("0% co-located, 64 B frames", placed(0), 64),
    Point("0% co-located, 256 KiB frames", placed(0), 256 * KIB),
    Point("100% co-located, slow reader", placed(LANES), slow_reader=True),
    OFF,
)


def measure(site: Site, point: Point, seconds: float) -> Sample:
    """`seconds` is the length of the bulk load. The others take half as long."""
    if not point.bypass:
        set_bypass(site.cluster.gateways[0], False)
    try:
        ports = [site.tcp[target] for target in point.targets]
        sample = measure_messages(site, point, ports, seconds / 2)
        bulk = measure_bulk(site, point, ports, seconds)
        messages = (sample["rabbitmq_messages"] or 0) + (bulk["rabbitmq_messages"] or 0)
        before = count_frames(site)
        traffic.download_pages([site.http[target] for target in point.targets], seconds / 2)
        chunks = hit_percent(count_frames(site) - before, CHUNK)
        return sample | bulk | {CHUNK: chunks, "rabbitmq_messages": messages}
    finally:
        if not point.bypass:
            set_bypass(site.cluster.gateways[0], True)


def count_frames(site: Site) -> Frames:
    return scrape(gateway.admin_address for gateway in site.cluster.gateways)


def settled_messages(rabbitmq: RabbitMQ) -> int:
    """RabbitMQ's count, once all that was under way has passed."""
    counts = [rabbitmq.messages()]

    def is_still() -> bool:
        time.sleep(0.1)
        counts.append(rabbitmq.messages())
        return counts[-1] == counts[-2]

    wait_until(is_still, "RabbitMQ to fall quiet")
    return counts[-1]


def measure_messages(site: Site, point: Point, ports: list[int], seconds: float) -> Sample:
    with traffic.open_tunnels(ports * TUNNELS_PER_LANE) as tunnels:
        messages, before = settled_messages(site.rabbitmq), count_frames(site)
        p50, p99 = traffic.round_trips(tunnels, point.frame_bytes, seconds)
        rate = traffic.exchange(tunnels, point.frame_bytes, seconds)
        messages = site.rabbitmq.messages() - messages
        traffic.finish(tunnels)
    frames = count_frames(site) - before
    return {
        DATA: hit_percent(frames, DATA),
        ACK: hit_percent(frames, ACK),
        "p50_us": p50,
        "p99_us": p99,
        "echo_mb_s": rate,
        "rabbitmq_messages": messages,
    }


def measure_bulk(site: Site, point: Point, ports: list[int], seconds: float) -> Sample:
    load = traffic.read_slowly if point.slow_reader else traffic.upload
    gateways = site.cluster.gateways
    parts = {
        "gateway_cpu_s_gb": gateways,
        "rabbitmq_cpu_s_gb": [site.rabbitmq.process],
        "client_cpu_s_gb": [node for node in site.cluster.nodes if node not in gateways],
    }

    def cpu_seconds() -> dict[str, float]:
        return {key: sum(each.cpu_seconds() for each in part) for key, part in parts.items()}

    with traffic.open_tunnels(ports, traffic.ECHO if point.slow_reader else b"\0") as tunnels:
        messages, before = settled_messages(site.rabbitmq), count_frames(site)
        # RabbitMQ's count comes from a lap of its own: asking is too slow to be inside the timed
        # one, and that ends with the closes, which always cross RabbitMQ.
        load(tunnels, seconds / 2)
        messages = settled_messages(site.rabbitmq) - messages
        cpu, start = cpu_seconds(), time.perf_counter()
        moved = load(tunnels, seconds)
        traffic.finish(tunnels)
        elapsed = time.perf_counter() - start
        cpu = {key: after - cpu[key] for key, after in cpu_seconds().items()}
    return {
        "bulk_tunnel_data": hit_percent(count_frames(site) - before, DATA),
        "bulk_mb_s": moved / 1e6 / elapsed,
        **{key: spent / (moved / 1e9) for key, spent in cpu.items()},
        "busy_cores": sum(cpu.values()) / elapsed,
        "rabbitmq_messages": messages,
    }
