"""SIGHUP changes what new tunnels get, and ends only those that are no longer allowed."""

from testbed.sockets import assert_carries, assert_reset, connect
from testbed.stack import on_pumps

pytestmark = on_pumps("native")


def test_a_tunnel_finishes_on_its_old_backend_after_a_reload(shared_stack, listener, echo):
    sidecar = shared_stack.sidecar("app", [{"kind": "tcp", "url": listener.url}])
    port = shared_stack.forward("sv::app").port
    with listener.pair(port) as old_ends:
        sidecar.reload(lambda file: file["terminator"]["backends"][0].update(url=echo.url))
        sidecar.wait_for_log("reloaded")
        with connect(port) as new:
            assert_carries(new, new)
        assert_carries(*old_ends)


def test_removing_a_rule_or_a_key_resets_its_tunnels_and_no_others(stack, listener):
    rules = [{"from": f"ag::default::app::{name}", "to": "sv::*"} for name in ("one", "two")]
    gateway = stack.start_gateway(acl=rules)
    stack.expose("app", listener.url)
    one, two = (stack.forward("sv::app", "--identity", rule["from"]) for rule in rules)
    with listener.pair(one.port) as first, listener.pair(two.port) as second:
        for ends in (first, second):
            assert_carries(*ends)
        gateway.reload(lambda file: file["acl"].pop(0))
        assert_reset(*first)
        assert_carries(*second)

        gateway.reload(lambda file: file["keys"].pop())  # The callers' key.
        assert_reset(*second)
