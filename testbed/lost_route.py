"""Two connectors of one PostgreSQL server, of which the preferred one loses its route."""

import contextlib
import time

from testbed.processes import LOOPBACK, free_port
from testbed.relay import Relay
from testbed.servers import query
from testbed.sockets import black_hole

PREFER_BROKEN = [
    {"name": "pg", "strategy": "priority", "priorities": [{"instance": "broken", "priority": 1}]}
]


def lose_a_route(stack, database, how, runs, near, far):
    """Run psql that often after the loss, by `reset` or `silence`. Returns how long each took.

    The caller and the broken connector are on the gateway `near`, and the other one on `far`.
    """
    route = free_port()
    for name, port, gateway in (("broken", route, near), ("whole", database.port, far)):
        url = f"db=postgres://{LOOPBACK}:{port}"
        stack.expose(f"pg::{name}", url, gateway=gateway.address)
    port = stack.forward("sv::pg", "--hint", "db", gateway=near.address).port
    with Relay(database.port, at=(LOOPBACK, route)):
        assert query(port, "SELECT 1") == "1"
    seconds = []
    with black_hole(route) if how == "silence" else contextlib.nullcontext():
        for _ in range(runs):
            start = time.monotonic()
            assert query(port, "SELECT 1", sslmode="prefer") == "1"
            seconds.append(time.monotonic() - start)
        labels = {"service": "pg", "backend": "db", "health": "unhealthy"}
        assert near.metrics().total("tunnelplane_gateway_backends", **labels) == 1
    # Only the first run after the loss met the broken one, and it did not wait out the whole dial.
    failure = stack.wait_for_audit("tunnel_open_failed", "sv::pg::broken")
    assert stack.audit(operation="tunnel_open_failed") == [failure]
    assert "within 10 s" not in str(failure)
    return seconds
