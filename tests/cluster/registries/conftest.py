import pytest

from testbed.cluster_servers import Redis


@pytest.fixture(scope="module")
def redis():
    with Redis() as server:
        yield server
