"""Bindings in Redis hold for the callers of every gateway."""

from testbed.processes import wait_until
from testbed.sockets import Listener, assert_carries


def test_a_key_keeps_its_instance_through_another_gateway_until_that_instance_goes(cluster):
    a, b = cluster.add_gateway(), cluster.add_gateway()
    with Listener() as first, Listener() as second:
        bound = cluster.expose("db::first", first.url, gateway=a.address)
        cluster.expose("db::second", second.url, gateway=b.address)
        forwards = [
            cluster.forward("sv::db", "--sticky", "u42", gateway=each.address) for each in (a, b)
        ]

        def assert_both_reach(backend):
            for forward in forwards:
                with backend.pair(forward.port) as ends:
                    assert_carries(*ends)

        # Without its binding, b's caller would get the instance on b.
        assert_both_reach(first)
        bound.kill()
        wait_until(lambda: "session ended" in a.log, "the instance to go")
        assert_both_reach(second)
