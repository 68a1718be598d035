"""Simple TCP backends, and blocking helpers for the two ends of a connection."""

import contextlib
import os
import random
import selectors
import socket
import socketserver
import struct
import threading
from concurrent.futures import ThreadPoolExecutor

from testbed.processes import LOOPBACK, PATIENCE

KIB = 1024
MIB = 1024 * KIB


def connect(port):
    connection = socket.create_connection((LOOPBACK, port), timeout=PATIENCE)
    connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return connection


def set_reset_on_close(connection):
    connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))


def abort(connection):
    set_reset_on_close(connection)
    connection.close()


def receive_exactly(connection, size):
    data = bytearray()
    while len(data) < size:
        chunk = connection.recv(min(size - len(data), MIB))
        if not chunk:
            raise EOFError(f"the stream ended after {len(data)} of {size} bytes")
        data += chunk
    return bytes(data)


def receive_all(connection):
    """Everything up to a clean end. A reset raises ConnectionResetError."""
    return b"".join(iter(lambda: connection.recv(MIB), b""))


def is_reset(port, request=b""):
    """Whether a new connection ends in a reset, with no data and no clean end before it."""
    try:
        with connect(port) as connection:
            connection.sendall(request)
            connection.recv(1)
    except ConnectionResetError:
        return True
    return False


def assert_reset(*ends):
    for end in ends:
        try:
            receive_all(end)
        except ConnectionResetError:
            continue
        raise AssertionError("the connection ended cleanly, where a reset was due")


def assert_carries(client, server):
    """A few bytes pass each way between two ends."""
    for sender, receiver in ((client, server), (server, client)):
        sender.sendall(b"still here")
        assert receive_exactly(receiver, 10) == b"still here"


def send_and_finish(connection, data):
    connection.sendall(data)
    connection.shutdown(socket.SHUT_WR)


def transfer(sender, receiver, data):
    """Send `data` and half-close, while reading the other socket to its end."""
    with ThreadPoolExecutor(1) as pool:
        sending = pool.submit(send_and_finish, sender, data)
        received = receive_all(receiver)
        sending.result()
    return received


def fill(connection, limit=256 * MIB):
    """Send zeros until nothing more is taken for half a second. Returns how many were."""
    block, sent = bytes(MIB), 0
    connection.settimeout(0.5)
    with contextlib.suppress(TimeoutError):
        while sent < limit:
            sent += connection.send(block)
    connection.settimeout(PATIENCE)
    assert sent < limit, "a reader who has stalled did not hold the sender back"
    return sent


def noise(size):
    """Bytes that are the same in every run, and in which any loss or reordering shows."""
    return random.Random(size).randbytes(size)


def assert_same(received, sent):
    """Compares large values without the diff that pytest would take minutes to print."""
    if received != sent:
        matching = len(os.path.commonprefix([received, sent]))  # noqa: RUF071 - not paths
        raise AssertionError(f"got {len(received)} of {len(sent)} bytes; {matching} match")


def echo(connection):
    while data := connection.recv(MIB):
        connection.sendall(data)


class Listener(contextlib.AbstractContextManager):
    """A backend whose connections the test accepts itself, so that it holds both ends."""

    def __init__(self):
        self._socket = socket.create_server((LOOPBACK, 0), backlog=1024)
        self._socket.settimeout(PATIENCE)
        self.port = self._socket.getsockname()[1]
        self.url = f"tcp://{LOOPBACK}:{self.port}"

    def __exit__(self, *exc_info):
        self._socket.close()

    def accept(self):
        connection, _ = self._socket.accept()
        connection.settimeout(PATIENCE)
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        return connection

    def assert_no_connection(self):
        with selectors.DefaultSelector() as selector:
            selector.register(self._socket, selectors.EVENT_READ)
            assert not selector.select(0), "the backend was dialled"

    @contextlib.contextmanager
    def pair(self, port):
        """The client's and the backend's ends of a new connection that enters at `port`."""
        with connect(port) as client, self.accept() as server:
            yield client, server


class Backend(socketserver.ThreadingTCPServer):
    """Calls `handler(connection)` in a thread for each connection. A context manager."""

    daemon_threads = True
    request_queue_size = 1024

    def __init__(self, handler=echo):
        super().__init__((LOOPBACK, 0), None)
        self._handler = handler
        self.port = self.server_address[1]
        self.url = f"tcp://{LOOPBACK}:{self.port}"

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()
        return self

    def __exit__(self, *exc_info):
        self.shutdown()
        self.server_close()

    def finish_request(self, request, client_address):
        request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with contextlib.suppress(ConnectionError):
            self._handler(request)


@contextlib.contextmanager
def closed_port():
    """A port that refuses connections, and that nothing else can take meanwhile."""
    with socket.socket() as holder:
        holder.bind((LOOPBACK, 0))
        yield holder.getsockname()[1]


def datagram_socket(port=None):
    """A UDP socket on loopback, connected to `port` if one is given."""
    sock = socket.socket(type=socket.SOCK_DGRAM)
    sock.settimeout(PATIENCE)
    sock.bind((LOOPBACK, 0))
    if port:
        sock.connect((LOOPBACK, port))
    return sock


def udp_url(sock):
    return f"udp://{LOOPBACK}:{sock.getsockname()[1]}"


@contextlib.contextmanager
def black_hole(port=0):
    """A port that leaves each dial unanswered, since its backlog is full."""
    with (
        socket.create_server((LOOPBACK, port), backlog=0) as listener,
        socket.create_connection(listener.getsockname()),
    ):
        yield listener.getsockname()[1]
