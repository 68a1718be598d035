"""WebSocket programs that we did not write, for both ends of a tunnel."""

import contextlib
import queue
import socket
import threading

import pytest
from websockets.exceptions import ConnectionClosed
from websockets.sync import client, server

from testbed import sockets
from testbed.processes import LOOPBACK, PATIENCE

OPTIONS = {"max_size": None, "compression": None, "ping_interval": None}
UPGRADE = (
    "GET {} HTTP/1.1\r\nHost: x\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
    "Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n"
)


class Backend(contextlib.AbstractContextManager):
    """It echoes below /echo and refuses /refuse/STATUS. The test takes other connections."""

    def __init__(self, tls=None):
        self._arrivals = queue.Queue()
        self._ending = threading.Event()
        self._server = server.serve(
            self._handle,
            LOOPBACK,
            0,
            ssl=tls,
            select_subprotocol=lambda _, offered: offered[1] if len(offered) > 1 else None,
            process_request=self._refuse,
            process_response=self._add_cookies,
            **OPTIONS,
        )
        self.port = self._server.socket.getsockname()[1]
        self.url = f"{'wss' if tls else 'ws'}://{LOOPBACK}:{self.port}"
        self._thread = threading.Thread(target=self._server.serve_forever, daemon=True)
        self._thread.start()

    def __exit__(self, *exc_info):
        self._ending.set()
        self._server.shutdown()
        self._thread.join()

    def accept(self, timeout=PATIENCE):
        return self._arrivals.get(timeout=timeout)

    def _refuse(self, connection, request):
        if request.path.startswith("/refuse/"):
            return connection.respond(int(request.path.removeprefix("/refuse/")), "no")
        return None

    def _add_cookies(self, connection, request, response):
        response.headers["Set-Cookie"] = "a=1"
        response.headers["Set-Cookie"] = "b=2; Path=/"

    def _handle(self, connection):
        if not connection.request.path.startswith("/echo"):
            self._arrivals.put(connection)
            self._ending.wait()
            return
        with contextlib.suppress(ConnectionClosed):
            for message in connection:
                connection.send(message)


def connect(port, path="/", **options):
    url = f"ws://{LOOPBACK}:{port}{path}"
    return client.connect(url, proxy=None, open_timeout=PATIENCE, **OPTIONS, **options)


def raw_upgrade(port, path="/"):
    """A socket that has asked for the upgrade, and the head of the answer."""
    sock, head = sockets.connect(port), b""
    sock.sendall(UPGRADE.format(path).encode())
    while not head.endswith(b"\r\n\r\n"):
        head += sockets.receive_exactly(sock, 1)
    return sock, head


def receive(connection):
    return connection.recv(PATIENCE)


def close_frame(connection):
    """The code and reason that arrive next, or None if the connection ends without any."""
    with pytest.raises(ConnectionClosed) as raised:
        receive(connection)
    return (frame := raised.value.rcvd) and (frame.code, frame.reason)


def drop(connection):
    connection.socket.shutdown(socket.SHUT_RDWR)


def record(body):
    return len(body).to_bytes(4) + body
