"""Three gateways, one terminator with a link to each, and callers placed at random."""

import random
from contextlib import ExitStack

from bench.bypass import traffic
from bench.bypass.rates import DATA, Frames, hit_percent, scrape
from bench.bypass.report import Verdict
from bench.bypass.sweep import settled_messages
from bench.loads import beside_bulk
from testbed.cluster import Cluster
from testbed.cluster_servers import RabbitMQ, Redis
from testbed.servers import scratch_directory
from testbed.sockets import KIB
from testbed.stack import Pumps

GATEWAYS, CALLERS, TUNNELS_PER_CALLER = 3, 6, 4


def measure(pump: str, rabbitmq: RabbitMQ, redis: Redis, seconds: float) -> list[Verdict]:
    with ExitStack() as stack:
        directory = stack.enter_context(scratch_directory())
        echo = stack.enter_context(beside_bulk.serve())
        cluster = Cluster(directory / "cluster", Pumps(pump, pump, pump), rabbitmq, redis)
        stack.enter_context(cluster)
        addresses = [cluster.add_gateway().address for _ in range(GATEWAYS)]
        service = cluster.expose("echo", echo.url, "--every-gateway", gateway=",".join(addresses))
        service.wait_for_log("connected", count=GATEWAYS)
        ports = [
            cluster.forward("sv::echo", gateway=",".join(random.sample(addresses, GATEWAYS))).port
            for _ in range(CALLERS)
        ]
        tunnels = stack.enter_context(traffic.open_tunnels(ports * TUNNELS_PER_CALLER))
        opened = len(tunnels)

        def exchange() -> Frames:
            """Load the tunnels that live, and count the frames."""
            admins = [gateway.admin_address for gateway in cluster.gateways]
            before = scrape(admins)
            for tunnel in list(tunnels):
                try:
                    traffic.exchange([tunnel], 8 * KIB, seconds / opened)
                except (OSError, EOFError):
                    tunnels.remove(tunnel)
            return scrape(admins) - before

        messages = settled_messages(rabbitmq)
        steady = exchange()
        messages = settled_messages(rabbitmq) - messages
        rolling = Frames()
        for number, gateway in enumerate(list(cluster.gateways), 1):
            port = gateway.port
            gateway.stop()
            cluster.gateways.remove(gateway)
            rolling += exchange()
            cluster.add_gateway(port)
            service.wait_for_log("connected", count=GATEWAYS + number)
            rolling += exchange()
    name = "`--every-gateway`"
    return [
        (
            f"{name}: hit rate of callers placed at random, %",
            hit_percent(steady, DATA) or 0,
            "≥",
            100,
        ),
        (f"{name}: RabbitMQ messages while data flows", messages, "≤", 0),
        (
            f"{name}: hit rate through a rolling restart, %",
            hit_percent(rolling, DATA) or 0,
            "≥",
            99,
        ),
        (f"{name}: tunnels lost in it", opened - len(tunnels), "≤", 0),
    ]
