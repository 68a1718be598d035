"""Fixtures for the tests of the gateway and of the bypass."""

import logging

import pytest
import pytest_trio
import trio.testing
import yaml

from tests.gateway.rig import SERVICE, open_rig
from tunnelplane.config.gateway import load_gateway_config
from tunnelplane.config.keys import hash_key
from tunnelplane.gateway.policy import Policy

on_both_pumps = pytest.mark.parametrize("pump_name", ["portable", "native"])


@pytest.fixture
def pump_name():
    return "portable"


@pytest.fixture
def clock():
    """Real time, for the sockets' sake, in which a test can also jump ahead."""
    return trio.testing.MockClock(rate=1)


@pytest_trio.trio_fixture
async def rig(pump_name, tmp_path):
    """No test may make the gateway log a traceback."""
    failures = []
    handler = logging.Handler()
    handler.emit = lambda record: record.exc_info and failures.append(record.exc_info[1])
    logging.getLogger("tunnelplane").addHandler(handler)
    try:
        async with open_rig(pump_name, tmp_path) as rig:
            yield rig
    finally:
        logging.getLogger("tunnelplane").removeHandler(handler)
    if failures:
        raise failures[0]


@pytest_trio.trio_fixture
async def node(rig):
    return await rig.start()


@pytest_trio.trio_fixture
async def caller(node):
    return await node.connect()


@pytest_trio.trio_fixture
async def service(node):
    return await node.connect(SERVICE)


@pytest.fixture
def make_policy(tmp_path):
    """A policy from a file with these sections. The key `any` may claim every identity."""

    def make_policy(dev=False, **sections):
        keys = [{"name": "any", "sha256": hash_key("any"), "identities": ["*"]}]
        path = tmp_path / "gateway.yaml"
        path.write_text(yaml.safe_dump({"tls": {"insecure": True}, "keys": keys} | sections))
        return Policy(load_gateway_config(path), dev=dev)

    return make_policy
