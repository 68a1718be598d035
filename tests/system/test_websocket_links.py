"""Links inside WebSockets, with no front: each kind of end, other clients, and addresses."""

import pytest
from websockets.exceptions import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect

from testbed.flows import Flow
from testbed.fronts import websocket_address
from testbed.processes import PATIENCE
from testbed.relay import Relay
from testbed.stack import ANY_PORT, on_pumps
from tests.net.proxies.rig import proxy
from tunnelplane.core.websocket.link import MAX_LINK_MESSAGE_BYTES


@pytest.fixture(scope="module")
def gateway_settings():
    return {"websocket": {"listen": ANY_PORT, "path": "/link"}}


@pytest.fixture
def url(shared_stack):
    return f"ws://{websocket_address(shared_stack.gateway)}/link"


def test_ends_go_through_a_proxy_and_resume(shared_stack, listener):
    port = int(websocket_address(shared_stack.gateway).rpartition(":")[2])
    with Relay(port) as relay, proxy("http") as office:
        link = {"gateway": f"ws://{relay.address}/link", "env": {"HTTPS_PROXY": office.url}}
        with (
            shared_stack.expose("far", listener.url, **link) as expose,
            shared_stack.forward("sv::far", **link) as forward,
            Flow(forward.port, listener) as flow,
        ):
            flow.assert_moves()
            relay.cut()
            for node in (expose, forward):
                node.wait_for_log("using a proxy", 2)
            flow.assert_moves()
            assert flow.finish() == "whole"


@on_pumps("native")
@pytest.mark.parametrize("sent", ["text", bytes(MAX_LINK_MESSAGE_BYTES + 1)], ids=["text", "large"])
def test_another_client_is_answered_until_it_sends_what_no_link_holds(url, sent):
    with connect(url, proxy=None) as websocket:
        assert websocket.ping().wait(PATIENCE)
        with pytest.raises(ConnectionClosed):
            websocket.send(sent)
            websocket.recv(PATIENCE)


@on_pumps("native")
def test_another_path_is_not_found(url):
    with pytest.raises(InvalidStatus, match="404"):
        connect(url + "s", proxy=None)
