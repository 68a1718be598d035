"""Bulk transfers, from iperf3. Rates are those that the receiver saw."""

from bench.model import Figure, Load, Route, Site, Target
from testbed.servers import Server, iperf3, iperf3_client

DOWN = ("bulk-down", "bulk-down-8")  # For peers that treat both directions alike to skip.
REQUIRED = Target("required", 0.75)
FROM_WHEEL = (Target("required", 1.45, "wheel"), Target("goal", 1.8, "wheel"))
IN_WEBSOCKET = Target("required", 0.4, "ws-link", "native")
CPU = Figure("CPU of all relay processes, 1 flow up", "s/GB", False, (Target("goal", 0.85),))


def flows(
    name: str,
    title: str,
    options: str,
    *targets: Target,
    round_trip: float = 0.0,
    with_cpu: bool = False,
) -> Load:
    rate = Figure(title, "MB/s", True, targets)

    def measure(route: Route, backend: Server) -> dict[Figure, float]:
        cpu_before = route.cpu_seconds()
        received = iperf3_client(backend, route.port, *options.split())["sum_received"]
        values = {rate: received["bits_per_second"] / 8e6}
        if with_cpu and route.processes:
            values[CPU] = (route.cpu_seconds() - cpu_before) / (received["bytes"] / 1e9)
        return values

    return Load(name, Site(iperf3, round_trip=round_trip), measure)


LOADS = (
    flows("bulk-up", "Bulk, 1 flow up", "-t 1", REQUIRED, *FROM_WHEEL, IN_WEBSOCKET, with_cpu=True),
    flows("bulk-down", "Bulk, 1 flow down", "-t 1 -R", REQUIRED, *FROM_WHEEL),
    flows("bulk-up-8", "Bulk, 8 flows up", "-t 1 -P 8", *FROM_WHEEL),
    flows("bulk-down-8", "Bulk, 8 flows down", "-t 1 -P 8 -R", *FROM_WHEEL),
    flows("long-link", "Bulk down, 100 ms link", "-t 3 -R", Target("goal", 3), round_trip=0.1),
)
