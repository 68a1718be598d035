"""Every test that needs RabbitMQ is in this folder, and one worker runs them all."""

import pytest

from testbed.cluster import Cluster
from testbed.cluster_servers import RabbitMQ, Redis
from testbed.stack import PUMP_MIXES


@pytest.fixture(scope="package")
def rabbitmq():
    with RabbitMQ() as server:
        yield server


@pytest.fixture(scope="package")
def redis():
    with Redis() as server:
        yield server


@pytest.fixture
def cluster(tmp_path, rabbitmq, redis):
    """A cluster of the test's own, with no process started yet."""
    with Cluster(tmp_path / "cluster", PUMP_MIXES["native"], rabbitmq, redis) as cluster:
        yield cluster
