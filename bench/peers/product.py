"""tunnelplane: forward, gateway and expose, with TLS, keys, the ACL, audit and metrics on."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from bench.loads.bulk import DOWN
from bench.model import RELEASE, Peer, Route, Site
from bench.peers.distance import port_for_caller
from testbed.processes import LOOPBACK
from testbed.release import LATEST
from testbed.servers import Server, scratch_directory
from testbed.stack import ANY_PORT, Pumps, Stack
from testbed.wheel import WHEEL

PUMPS = ("native", "portable")
TARGET, HINT = "sv::bench", "backend"
RULE = {
    "from": "ag::default::*",
    "to": f"{TARGET}::*",
    "tunnel_target": [f"*::* {HINT}"],
    "proxy_path": ["*"],
}
NO_RESUME = ("--resume-grace", "0")
ADMIN = ("--admin", ANY_PORT)


def running(pump: str) -> str:
    """The testbed's name for one of our pumps, or for the peer `release`."""
    return LATEST if pump == RELEASE else pump


@contextmanager
def open_stack(pump: str) -> Iterator[Stack]:
    """Every process runs this pump, or the latest release."""
    pumps = Pumps(*[running(pump)] * 3)
    with scratch_directory() as directory, Stack(directory / "stack", pumps) as stack:
        yield stack


@contextmanager
def open_service(
    pump: str, site: Site, backend: Server, *options: str, **settings: object
) -> Iterator[Stack]:
    """A gateway with these `settings`, and the backend exposed as TARGET with these `options`."""
    with open_stack(pump) as stack:
        stack.start_gateway(acl=[RULE], **settings)
        url = f"{site.scheme}://{LOOPBACK}:{backend.port}"
        stack.expose("bench", f"{HINT}={url}", *ADMIN, *options)
        yield stack


def start_forward(stack: Stack, site: Site, *options: str) -> Route:
    """The route's processes are forward, gateway and expose, in that order."""
    gateway, expose = stack.nodes[:2]
    forward = stack.forward(
        *(TARGET, "--backend" if site.scheme == "http" else "--hint", HINT, *ADMIN, *options),
        listen=f"{site.scheme}://{ANY_PORT}",
        gateway=f"{LOOPBACK}:{port_for_caller(stack, site, gateway.port)}",
    )
    return Route(forward.port, (forward, gateway, expose))


@contextmanager
def open_route(
    pump: str, site: Site, backend: Server, options: tuple[str, ...] = (), **settings: object
) -> Iterator[Route]:
    with open_service(pump, site, backend, *options, **settings) as stack:
        yield start_forward(stack, site, *options)


def pump_peer(pump: str, **options: Any) -> Peer:
    return Peer(
        pump,
        f"tunnelplane on its {pump} pump, default settings: 3 processes, 2 encrypted links",
        partial(open_route, pump),
        schemes=("tcp", "udp", "ws", "http"),
        has_window=True,
        **options,
    )


# In this order, native is measured close to the peers that it is judged against.
PEERS = (
    pump_peer("portable", skips=DOWN),
    Peer(
        "no-resume",
        "native with `--resume-grace 0`, which shows what resume costs",
        partial(open_route, "native", options=NO_RESUME),
        schemes=("tcp", "udp", "ws"),
        has_window=True,
    ),
    pump_peer("native", within=("no-resume", 0.05)),
    Peer(
        WHEEL,
        "native from `make wheel`, with a current OpenSSL in place of the system's",
        partial(open_route, WHEEL),
        skips=("long-link",),
        programs=("micromamba",),
    ),
    Peer(
        RELEASE,
        f"native as released in {LATEST}",
        partial(open_route, RELEASE),
        schemes=("tcp", "udp", "ws", "http"),
        has_window=True,
    ),
)
