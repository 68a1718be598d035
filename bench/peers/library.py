"""`client.forward` inside a blocking program, in place of the `forward` command."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager

import tunnelplane
from bench.model import Peer, Route, Site
from bench.peers.product import HINT, TARGET, open_service
from testbed.processes import python_process
from testbed.servers import Server
from tunnelplane import logs


def forward(gateway: str, ca: str, key_file: str) -> None:
    logs.configure()
    with (
        tunnelplane.sync.connect(gateway, ca=ca, api_key_file=key_file) as client,
        client.forward(TARGET, remote_hint=HINT) as (_, port),
    ):
        logs.get_logger("bench").info("listening", port=port)
        signal.pause()


@contextmanager
def open_route(site: Site, backend: Server) -> Iterator[Route]:
    with open_service("native", site, backend) as stack:
        link = stack.gateway.address, str(stack.ca), str(stack.caller_key)
        with python_process(forward, *link, env={"TUNNELPLANE_PUMP": "native"}) as program:
            yield Route(program.wait_for_log("listening")["port"], (program, *stack.nodes))


PEERS = (
    Peer(
        "library",
        "native, with `tunnelplane.sync`'s `client.forward` in place of the `forward` command",
        open_route,
        loads=("round-trip", "requests", "bulk-up"),
        within=("native", 0.10),
    ),
)
