"""The connector on the caller's own gateway loses its route to the database."""

import pytest

from testbed.lost_route import lose_a_route
from testbed.servers import postgres


@pytest.fixture(scope="module")
def database():
    with postgres() as server:
        yield server


@pytest.mark.parametrize("how", ["reset", "silence"])
def test_no_psql_run_fails(cluster, database, how):
    far, near = cluster.add_gateway(), cluster.add_gateway()
    lose_a_route(cluster, database, how, 10, near, far)
