import contextlib
from dataclasses import dataclass

import pytest

from testbed.relay import Relay
from testbed.sockets import Backend, Listener
from testbed.stack import Node


@pytest.fixture(scope="module")
def echo():
    with Backend() as backend:
        yield backend


@dataclass
class Path:
    """A backend, expose and forward, with a relay on each of the two links."""

    backend: Listener
    expose: Node
    forward: Node
    service_link: Relay
    caller_link: Relay

    @property
    def links(self):
        return (self.caller_link, self.service_link)

    def pair(self):
        return self.backend.pair(self.forward.port)


@pytest.fixture(scope="session")
def relayed_path():
    """Opens a Path through a stack's gateway. `options` go to both expose and forward."""

    @contextlib.contextmanager
    def relayed_path(stack, *options, **relay_options):
        port = stack.gateway.port
        with (
            Listener() as backend,
            Relay(port, **relay_options) as service_link,
            Relay(port, **relay_options) as caller_link,
            stack.expose("app::one", backend.url, *options, gateway=service_link.address) as expose,
            stack.forward("sv::app", *options, gateway=caller_link.address) as forward,
        ):
            yield Path(backend, expose, forward, service_link, caller_link)

    return relayed_path
