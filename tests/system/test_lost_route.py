"""One of two connectors loses its route to the database."""

import pytest

from testbed.lost_route import PREFER_BROKEN, lose_a_route
from testbed.servers import postgres
from testbed.stack import on_pumps


@pytest.fixture(scope="module")
def database():
    with postgres() as server:
        yield server


@on_pumps("native")
@pytest.mark.parametrize("how", ["reset", "silence"])
def test_no_psql_run_fails(stack, database, how):
    gateway = stack.start_gateway(services=PREFER_BROKEN)
    lose_a_route(stack, database, how, 10, gateway, gateway)
