import pytest

from testbed.websocket import Backend


@pytest.fixture(scope="module")
def backend():
    with Backend() as backend:
        yield backend
