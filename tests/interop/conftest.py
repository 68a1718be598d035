"""A terminator behind our gateway, for clients that we did not write to call."""

import pytest

from testbed.sockets import Backend, Listener


@pytest.fixture(scope="module")
def echo_service(shared_stack):
    with Backend() as backend:
        shared_stack.expose("echo", backend.url)
        yield "sv::echo"


@pytest.fixture(scope="module")
def manual_service(shared_stack):
    """The backend of sv::manual, whose connections the test accepts."""
    with Listener() as backend:
        shared_stack.expose("manual", backend.url)
        yield backend
