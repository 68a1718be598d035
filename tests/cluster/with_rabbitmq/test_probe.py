"""`tunnelplane probe` on a cluster."""

import pytest

from testbed.probes import probe, results_of


def test_the_hit_rate_agrees_with_the_counters_on_one_gateway_and_across_two(cluster, listener):
    near, far = cluster.add_gateway(), cluster.add_gateway()
    cluster.expose("pg::one", listener.url, gateway=near.address)
    for gateway, target, expected in [(near, "pg", 1), (far, "pg", 0), (far, "sv::pg::one", 0)]:
        before = results_of(near, far)
        report = probe(cluster, target, gateway=gateway.address)
        counted = results_of(near, far) - before
        assert report["hit_rate"] == expected
        assert counted["hit"] / counted.total() == pytest.approx(expected, abs=0.01)
        assert ("--every-gateway" in str(report["advice"])) == (gateway is far)
    listener.assert_no_connection()
