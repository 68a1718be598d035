"""Three socat relays in a row, with no encryption."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from bench.model import Peer, Route, Site
from testbed.processes import LOOPBACK, Process, free_port, program
from testbed.servers import Server

# Each kind's addresses. socat forks a child for each connection or source.
STREAM = ("TCP4-LISTEN:{port},bind={host},fork,nodelay,backlog=128", "TCP4:{host}:{port},nodelay")
DATAGRAM = (
    "UDP4-LISTEN:{port},bind={host},fork,reuseaddr,rcvbuf=4194304",
    "UDP4:{host}:{port},rcvbuf=4194304",
)


@contextmanager
def open_route(site: Site, backend: Server) -> Iterator[Route]:
    listen, dial = DATAGRAM if site.scheme == "udp" else STREAM
    with ExitStack() as cleanup:
        hops, next_port = [], backend.port
        for _ in range(3):
            port = free_port()
            hop = Process(
                *(program("socat", "socat"), "-b", 256 * 1024),
                listen.format(host=LOOPBACK, port=port),
                dial.format(host=LOOPBACK, port=next_port),
                with_children=True,
            )
            hops.append(cleanup.enter_context(hop))
            hop.wait_for_port(port)
            next_port = port
        yield Route(next_port, tuple(hops))


PEERS = (Peer("socat", "socat: 3 processes, no encryption", open_route, schemes=("udp", "ws")),)
