"""tunnelplane with its links inside WebSockets."""

from collections.abc import Iterator
from contextlib import contextmanager

from bench.model import Peer, Route, Site
from bench.peers.product import ADMIN, HINT, RULE, TARGET, open_stack
from testbed.fronts import websocket_address
from testbed.servers import Server
from testbed.stack import ANY_PORT


@contextmanager
def open_route(site: Site, backend: Server) -> Iterator[Route]:
    with open_stack("native") as stack:
        gateway = stack.start_gateway(acl=[RULE], websocket={"listen": ANY_PORT})
        url = f"ws://{websocket_address(gateway)}/"
        expose = stack.expose("bench", f"{HINT}={backend.url}", *ADMIN, gateway=url)
        forward = stack.forward(TARGET, "--hint", HINT, *ADMIN, gateway=url)
        yield Route(forward.port, (forward, gateway, expose))


PEERS = (
    Peer(
        "ws-link",
        "native with both links inside `ws://` WebSockets, and no front",
        open_route,
        loads=("round-trip", "requests", "bulk-up"),
    ),
)
