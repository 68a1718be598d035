import pytest

from testbed import web
from testbed.sockets import Listener


@pytest.fixture(scope="module")
def reporter():
    with web.reporter() as server:
        yield server


@pytest.fixture(scope="module")
def manual():
    """A backend whose connections the test accepts and answers."""
    with Listener() as listener:
        yield listener
