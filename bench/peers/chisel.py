"""chisel: a forward and a reverse remote meet at one server. Its SSH layer does the encrypting."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from bench.model import Peer, Route, Site
from bench.peers.distance import port_for_caller
from testbed.processes import LOOPBACK, Process, free_port
from testbed.servers import Server

AUTH = ("--auth", "bench:bench")


@contextmanager
def open_route(site: Site, backend: Server) -> Iterator[Route]:
    with ExitStack() as cleanup:
        link_port, middle_port, entry_port = free_port(), free_port(), free_port()

        def start(role: str, *arguments: object) -> Process:
            return cleanup.enter_context(Process("chisel", role, *AUTH, *arguments))

        server = start("server", "--host", LOOPBACK, "--port", link_port, "--reverse")
        server.wait_for_port(link_port)
        reverse = f"R:{LOOPBACK}:{middle_port}:{LOOPBACK}:{backend.port}"
        service = start("client", f"{LOOPBACK}:{link_port}", reverse)
        server.wait_for_port(middle_port)
        dial = f"{LOOPBACK}:{port_for_caller(cleanup, site, link_port)}"
        caller = start("client", dial, f"{LOOPBACK}:{entry_port}:{LOOPBACK}:{middle_port}")
        caller.wait_for_text("Connected")
        caller.wait_for_port(entry_port)
        yield Route(entry_port, (caller, server, service))


PEERS = (
    Peer(
        "chisel",
        "chisel, a forward and a reverse remote: 3 processes, 2 encrypted links",
        open_route,
        has_window=True,
        programs=("chisel",),
    ),
)
