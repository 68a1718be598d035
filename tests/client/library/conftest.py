"""The library in the test's own process, with a gateway and a terminator in theirs."""

import threading
from contextlib import suppress

import pytest
from websockets.exceptions import ConnectionClosed
from websockets.sync.server import serve

from testbed.processes import LOOPBACK
from testbed.sockets import Backend, Listener, closed_port, datagram_socket, udp_url


@pytest.fixture(scope="module")
def far_end():
    """The backend of the hint `manual`, whose connections the test accepts."""
    with Listener() as listener:
        yield listener


@pytest.fixture(scope="module")
def far_port():
    """The UDP backend, whose datagrams the test answers."""
    with datagram_socket() as sock:
        yield sock


@pytest.fixture(scope="module")
def web_address():
    """Echoes WebSocket messages, closes when told `close CODE`, and has a page at /page."""

    def echo(websocket):
        with suppress(ConnectionClosed):
            for message in websocket:
                if message[:6] == "close ":
                    websocket.close(int(message[6:]), "as told")
                websocket.send(message)

    def show_page(connection, request):
        return connection.respond(200, "a page") if request.path == "/page" else None

    def choose_last(connection, offered):
        return offered[-1] if offered else None

    options = {"process_request": show_page, "select_subprotocol": choose_last}
    with serve(echo, LOOPBACK, 0, **options) as server:
        thread = threading.Thread(target=server.serve_forever)
        thread.start()
        yield f"{LOOPBACK}:{server.socket.getsockname()[1]}"
    thread.join()


@pytest.fixture(scope="module")
def service(shared_stack, far_end, far_port, web_address):
    with Backend() as echo, closed_port() as closed:
        yield shared_stack.expose(
            *("lab", f"echo={echo.url}", f"manual={far_end.url}", udp_url(far_port)),
            *(f"ws://{web_address}", f"http://{web_address}"),
            f"closed=tcp://127.0.0.1:{closed}",
        )


@pytest.fixture
def link(shared_stack, monkeypatch):
    """The arguments with which a caller connects."""
    monkeypatch.setenv("TUNNELPLANE_PUMP", shared_stack.pumps.caller)
    return {
        "gateway": shared_stack.gateway.address,
        "ca": shared_stack.ca,
        "api_key_file": shared_stack.caller_key,
    }
