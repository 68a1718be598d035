"""The cluster under test: two gateways, with every caller on the first."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass

from bench.loads import beside_bulk
from testbed.cluster import Cluster
from testbed.cluster_servers import RabbitMQ, Redis
from testbed.processes import LOOPBACK, Process, free_port
from testbed.servers import scratch_directory
from testbed.stack import ANY_PORT, Pumps
from tunnelplane.wire.limits import MAX_FRAME_BYTES

NEAR, FAR = "sv::both::near", "sv::both::far"
ANY_OF_BOTH, ANY_FAR = "sv::both", "sv::away"
# The shortest body that is sent in chunks. A longer one is cut up more as timing has it.
PAGE, PAGE_BYTES = "page", MAX_FRAME_BYTES + 1


@dataclass(frozen=True)
class Site:
    cluster: Cluster
    rabbitmq: RabbitMQ
    # By target: the ports of its forwards.
    tcp: dict[str, int]
    http: dict[str, int]


@contextmanager
def serve_page(size: int) -> Iterator[int]:
    """The port of a web server that has PAGE."""
    port = free_port()
    with scratch_directory() as pages:
        (pages / PAGE).write_bytes(bytes(size))
        with Process(sys.executable, "-m", "http.server", "-b", LOOPBACK, "-d", pages, port) as web:
            web.wait_for_port(port)
            yield port


@contextmanager
def open_site(pump: str, rabbitmq: RabbitMQ, redis: Redis) -> Iterator[Site]:
    with ExitStack() as stack:
        directory = stack.enter_context(scratch_directory())
        echo = stack.enter_context(beside_bulk.serve())
        web_port = stack.enter_context(serve_page(PAGE_BYTES))

        cluster = Cluster(directory / "cluster", Pumps(pump, pump, pump), rabbitmq, redis)
        stack.enter_context(cluster)
        near, far = cluster.add_gateway(), cluster.add_gateway()
        for name, gateway in (("both::near", near), ("both::far", far), ("away::far", far)):
            cluster.expose(name, echo.url, f"http://{LOOPBACK}:{web_port}", gateway=gateway.address)

        def forwards(scheme: str) -> dict[str, int]:
            listen = f"{scheme}://{ANY_PORT}"
            return {
                target: cluster.forward(target, listen=listen, gateway=near.address).port
                for target in (NEAR, FAR, ANY_OF_BOTH, ANY_FAR)
            }

        yield Site(cluster, rabbitmq, forwards("tcp"), forwards("http"))
