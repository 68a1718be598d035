"""`make cluster`: RabbitMQ, Redis, two gateways and a web service on loopback, until Ctrl-C."""

import shlex
import signal
from contextlib import ExitStack, suppress
from pathlib import Path

from bench.bypass.site import PAGE, serve_page
from testbed.cluster import Cluster
from testbed.cluster_servers import RabbitMQ, Redis
from testbed.processes import LOOPBACK, TUNNELPLANE
from testbed.servers import scratch_directory
from testbed.sockets import MIB
from testbed.stack import Pumps

TOUR = """
RabbitMQ   {rabbitmq.url}  (pid {rabbitmq.process.popen.pid})
Redis      {redis.url}  (pid {redis.process.popen.pid})
Gateway A  {a.address}, admin http://{a.admin_address}/readyz  (pid {a.popen.pid})
Gateway B  {b.address}, admin http://{b.admin_address}/readyz  (pid {b.popen.pid})
Keys, configs and the audit log are in {directory}

The service sv::web is on A. Fetch 64 MiB from it through A (the bypass), then B (RabbitMQ):
  curl -o /dev/null http://{near.address}/{page}
  curl -o /dev/null http://{far.address}/{page}
Watch the hit rate meanwhile:
  make bench-bypass BENCH_ARGS="--watch {a.admin_address} --watch {b.admin_address}"
Kill a gateway during a slow download, which carries on through the other:
  curl --limit-rate 4M -o /dev/null http://{far.address}/{page} & sleep 2; kill -9 {b.popen.pid}
Add your own service and caller:
  {expose}
  {forward}

Ctrl-C stops everything and removes its files."""


def start(stack: ExitStack, rabbitmq: RabbitMQ, redis: Redis) -> str:
    """Start the gateways and their clients, and return what to try."""
    directory: Path = stack.enter_context(scratch_directory())
    port = stack.enter_context(serve_page(64 * MIB))
    pumps = Pumps("", "", "")  # The best that is installed.
    cluster = stack.enter_context(Cluster(directory / "cluster", pumps, rabbitmq, redis))
    a, b = cluster.add_gateway(), cluster.add_gateway()
    a_first, b_first = f"{a.address},{b.address}", f"{b.address},{a.address}"
    cluster.expose("web", f"tcp://{LOOPBACK}:{port}", gateway=a_first)
    expose = ["expose", "pg", f"tcp://{LOOPBACK}:5432"]
    expose += cluster.link_options(cluster.service_key, a_first)
    forward = ["forward", "15432", "sv::pg", *cluster.link_options(cluster.caller_key, b_first)]
    return TOUR.format(
        rabbitmq=rabbitmq,
        redis=redis,
        page=PAGE,
        a=a,
        b=b,
        directory=cluster.directory,
        near=cluster.forward("sv::web", gateway=a_first),
        far=cluster.forward("sv::web", gateway=b_first),
        expose=shlex.join([TUNNELPLANE, *expose]),
        forward=shlex.join([TUNNELPLANE, *forward]),
    )


def main() -> None:
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    print("Starting RabbitMQ, Redis and two gateways, which takes about 15 s.", flush=True)
    with suppress(KeyboardInterrupt), ExitStack() as stack:
        rabbitmq, redis = stack.enter_context(RabbitMQ()), stack.enter_context(Redis())
        print(start(stack, rabbitmq, redis), flush=True)
        signal.pause()


if __name__ == "__main__":
    main()
