"""What the soak runs on one pump: the processes, each kind of load, and each kind of fault."""

import http.client
import http.server
import os
import signal
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from typing import Self

from websockets.exceptions import InvalidHandshake
from websockets.sync.client import connect as connect_websocket
from websockets.sync.server import ServerConnection, serve

from testbed.processes import LOOPBACK, PATIENCE
from testbed.raw import raw_session
from testbed.relay import Relay
from testbed.servers import scratch_directory
from testbed.sockets import (
    KIB,
    MIB,
    Backend,
    abort,
    assert_same,
    closed_port,
    connect,
    datagram_socket,
    is_reset,
    receive_exactly,
    transfer,
    udp_url,
)
from testbed.stack import ANY_PORT, PUMP_MIXES, Stack


class Refused(Exception):
    """A request or datagram that a lost link took with it."""


REFUSALS = (ConnectionError, InvalidHandshake, Refused)
QUICK_KEEPALIVE = ("--keepalive", "3")
PAGE = os.urandom(300 * KIB)


class Page(http.server.BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_GET(self) -> None:
        self.send_response(200)
        self.send_header("Content-Length", str(len(PAGE)))
        self.end_headers()
        self.wfile.write(PAGE)

    def log_message(self, *arguments: object) -> None:
        pass


def echo_messages(websocket: ServerConnection) -> None:
    with suppress(Exception):
        for message in websocket:
            websocket.send(message)


class Scene(ExitStack):
    def __init__(self, pump: str) -> None:
        super().__init__()
        self._pump = pump

    def __str__(self) -> str:
        return f"the scene on the {self._pump} pump"

    def __enter__(self) -> Self:
        enter = self.enter_context
        stack = enter(Stack(enter(scratch_directory()) / "stack", PUMP_MIXES[self._pump]))
        self._stack, self.watched = stack, {"gateway": stack.start_gateway()}
        self._links = [enter(Relay(stack.gateway.port)) for _ in range(2)]
        self._echo, self._udp = enter(Backend()), enter(datagram_socket())
        web = enter(Backend(lambda connection: Page(connection, (LOOPBACK, 0), None)))
        chat = enter(serve(echo_messages, LOOPBACK, 0, ping_interval=None))
        threading.Thread(target=chat.serve_forever, daemon=True).start()
        backends = {
            "tcp": self._echo.url,
            "udp": udp_url(self._udp),
            "ws": f"ws://{LOOPBACK}:{chat.socket.getsockname()[1]}",
            "http": f"http://{LOOPBACK}:{web.port}",
        }
        self.watched["expose"] = stack.expose(
            *("app", *(f"{kind}={url}" for kind, url in backends.items()), *QUICK_KEEPALIVE),
            f"closed=tcp://{LOOPBACK}:{enter(closed_port())}",
            gateway=self._links[0].address,
        )
        self._ports = {}
        for kind in backends:
            self.watched[f"forward {kind}"] = node = stack.forward(
                *("sv::app", "--backend" if kind == "http" else "--hint", kind, *QUICK_KEEPALIVE),
                listen=f"{kind}://{ANY_PORT}",
                gateway=self._links[1].address,
            )
            self._ports[kind] = node.port
        self._ports["closed"] = stack.forward("sv::app", "--hint", "closed").port
        self._lasting = enter(connect(self._ports["tcp"]))
        self._source = enter(datagram_socket(self._ports["udp"]))
        self.lasting_tunnel()
        self.push(self._add_logs)
        return self

    def _add_logs(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, Exception):
            for node in self._stack.nodes:
                error.add_note(node.describe())

    def loads(self) -> list[Callable[[], None]]:
        return [
            *(self.lasting_tunnel, self.short_tunnel, self.aborted_tunnel, self.refused_dial),
            *(self.datagram, self.websocket, self.request, self.session_that_vanishes),
        ]

    def faults(self) -> list[Callable[[], None]]:
        return [
            *(self.cut_service_link, self.cut_caller_links, self.freeze_links),
            *(self.reload_gateway, self.send_garbage),
        ]

    def lasting_tunnel(self) -> None:
        """One connection lives through the whole run."""
        data = os.urandom(32 * KIB)
        try:
            self._lasting.sendall(data)
            assert_same(receive_exactly(self._lasting, len(data)), data)
        except ConnectionError as error:
            raise AssertionError("a tunnel was not resumed") from error

    def short_tunnel(self) -> None:
        data = os.urandom(MIB + KIB)
        with connect(self._ports["tcp"]) as client:
            assert_same(transfer(client, client, data), data)

    def aborted_tunnel(self) -> None:
        with connect(self._ports["tcp"]) as client:
            client.sendall(bytes(64 * KIB))
            client.recv(1)
            abort(client)

    def refused_dial(self) -> None:
        assert is_reset(self._ports["closed"])

    def datagram(self) -> None:
        data = os.urandom(KIB)
        self._source.send(data)
        try:
            for sock in (self._udp, self._source):
                sock.settimeout(1)
                while (arrival := sock.recvfrom(2 * KIB))[0] != data:
                    pass  # An earlier one, which a frozen link held back.
                if sock is self._udp:
                    sock.sendto(*arrival)
        except TimeoutError as error:
            raise Refused from error

    def websocket(self) -> None:
        url, data = f"ws://{LOOPBACK}:{self._ports['ws']}", os.urandom(20 * KIB)
        with connect_websocket(url, proxy=None, open_timeout=PATIENCE) as websocket:
            websocket.send(data)
            assert_same(websocket.recv(PATIENCE), data)

    def request(self) -> None:
        client = http.client.HTTPConnection(LOOPBACK, self._ports["http"], timeout=PATIENCE)
        with closing(client):
            client.request("GET", "/")
            if (response := client.getresponse()).status >= 500:
                raise Refused
            try:
                assert_same(response.read(), PAGE)
            except http.client.IncompleteRead as error:
                raise Refused from error

    def session_that_vanishes(self) -> None:
        with raw_session(self._stack) as link:
            opening = {"tunnel_id": "t", "target_topic": "sv::app", "remote_hint": "tcp"}
            link.send(tunnel_open=opening)
            link.send(tunnel_data={"tunnel_id": "t", "data": bytes(8 * KIB)})

    def cut_service_link(self) -> None:
        self._links[0].cut()

    def cut_caller_links(self) -> None:
        self._links[1].cut()

    def freeze_links(self) -> None:
        for link in self._links:
            link.freeze()
        time.sleep(0.5)
        for link in self._links:
            link.thaw()

    def reload_gateway(self) -> None:
        self._stack.gateway.popen.send_signal(signal.SIGHUP)

    def send_garbage(self) -> None:
        with suppress(ConnectionError), connect(self._stack.gateway.port) as connection:
            connection.sendall(os.urandom(KIB))
