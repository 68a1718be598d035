import pytest

from testbed import servers
from testbed.connect_site import Site
from testbed.processes import LOOPBACK
from testbed.sockets import Backend


@pytest.fixture(scope="session")
def site(tmp_path_factory):
    with servers.postgres() as server:
        yield Site(tmp_path_factory.mktemp("connect"), server.port)


@pytest.fixture(scope="module")
def echo():
    """The destination of a backend that echoes."""
    with Backend() as backend:
        yield f"{LOOPBACK}:{backend.port}"
