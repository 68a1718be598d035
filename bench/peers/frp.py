"""frp's stcp: a visitor and a service both dial out to frps, over TLS. Needs frp 0.52 or later."""

import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from bench.model import Peer, Route, Site
from bench.peers.distance import port_for_caller
from testbed.processes import LOOPBACK, Process, free_port
from testbed.servers import Server, scratch_directory

COMMON = {"auth": {"token": "bench"}}
SERVICE = {"name": "bench", "type": "stcp", "secretKey": "bench"}
POOL = 16  # Streams that are opened ahead of need, which shortens each new connection.


@contextmanager
def open_route(site: Site, backend: Server) -> Iterator[Route]:
    with ExitStack() as cleanup:
        directory = cleanup.enter_context(scratch_directory())
        link_port, entry_port = free_port(), free_port()

        def start(program: str, name: str, **settings: object) -> Process:
            config = directory / f"{name}.json"
            config.write_text(json.dumps(COMMON | settings))
            return cleanup.enter_context(Process(program, "-c", config))

        def start_client(name: str, port: int, **settings: object) -> Process:
            transport = {"tls": {"enable": True}, "poolCount": POOL}
            link = {"serverAddr": LOOPBACK, "serverPort": port, "transport": transport}
            return start("frpc", name, **link, **settings)

        transport = {"tls": {"force": True}, "maxPoolCount": POOL}
        server = start("frps", "frps", bindAddr=LOOPBACK, bindPort=link_port, transport=transport)
        server.wait_for_port(link_port)
        proxy = SERVICE | {"localIP": LOOPBACK, "localPort": backend.port}
        service = start_client("service", link_port, proxies=[proxy])
        service.wait_for_text("start proxy success")
        visitor = SERVICE | {"serverName": "bench", "bindAddr": LOOPBACK, "bindPort": entry_port}
        dial = port_for_caller(cleanup, site, link_port)
        caller = start_client("caller", dial, visitors=[visitor])
        caller.wait_for_port(entry_port)
        yield Route(entry_port, (caller, server, service))


PEERS = (
    Peer(
        "frp",
        "frp, stcp over TLS: 3 processes, 2 encrypted links",
        open_route,
        has_window=True,
        programs=("frps", "frpc"),
    ),
)
