"""The CONNECT proxy beside nghttpx, and its rate of CONNECTs as the registry grows.

Both get the same client, `connect forward`. nghttpx passes a CONNECT on to another proxy, so the
backend answers that itself, and nghttpx has no extra hop.
"""

import socket
import socketserver
import sys
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

from bench.model import Check, Figure, Round, Target, native_of
from bench.peers.product import running
from testbed import servers
from testbed.connect_site import Site, tunnel_through
from testbed.processes import LOOPBACK, Process, free_port, program
from testbed.sockets import MIB, connect

PEER, SMALL = "nghttpx", "1,000 rows"
SECONDS = 1.0
CLIENTS, CONNECTS = 4, 250

BULK = Figure("CONNECT proxy, bulk", "MB/s", True, (Target("required", 0.6),), PEER)
ROUND_TRIP = Figure("CONNECT proxy, round trip", "µs", False, (Target("required", 1.5),), PEER)
RATE = Figure("Authorized CONNECTs, 100,000 rows", "1/s", True, (Target("required", 0.84),), SMALL)

# Other clients' rows. A lookup never reads them, so their signatures need not verify.
GROW = """
INSERT INTO permission_registry
SELECT 'filler-' || n, signing_key_id, 'agent-of-' || n, subject_public_key_spki_der, destination,
    signature, not_before, not_after
FROM (SELECT * FROM permission_registry LIMIT 1) first, generate_series(2, {}) n;
ANALYZE
"""


class Backend(socketserver.BaseRequestHandler):
    """Echoes after an `e`, and sends without end after an `s`."""

    def handle(self) -> None:
        self.request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        first = self.request.recv(4096)
        if first.startswith(b"CONNECT"):
            self.request.sendall(b"HTTP/1.1 200 OK\r\n\r\n")
            first = self.request.recv(1)
        block = bytes(MIB)
        try:
            while first == b"e":
                self.request.sendall(first)
                first = self.request.recv(1)
            while first == b"s":
                self.request.sendall(block)
        except ConnectionError:
            pass


def open_tunnel(port: int, destination: str) -> socket.socket:
    sock = connect(port)
    if (status := tunnel_through(sock, destination)) != 200:
        raise RuntimeError(f"the proxy answered {status}")
    return sock


def carry(port: int, destination: str) -> dict[Figure, float]:
    buffer, trips, received = bytearray(MIB), 0, 0
    with open_tunnel(port, destination) as sock:
        start = time.perf_counter()
        while (echoing := time.perf_counter() - start) < SECONDS:
            sock.sendall(b"e")
            trips += len(sock.recv(1))
        sock.sendall(b"s")
        start = time.perf_counter()
        while (receiving := time.perf_counter() - start) < SECONDS:
            received += sock.recv_into(buffer)
    return {ROUND_TRIP: 1e6 * echoing / trips, BULK: received / receiving / 1e6}


def connect_rate(port: int, destination: str) -> dict[Figure, float]:
    def client(_: int) -> None:
        for _ in range(CONNECTS):
            open_tunnel(port, destination).close()

    start = time.perf_counter()
    with ThreadPoolExecutor(CLIENTS) as threads:
        list(threads.map(client, range(CLIENTS)))
    return {RATE: CLIENTS * CONNECTS / (time.perf_counter() - start)}


def start_nghttpx(site: Site, ca: object, port: int, backend_port: int) -> Process:
    return Process(
        *(program("nghttpx", "nghttp2-proxy"), "--conf=/dev/null", "--http2-proxy", "--no-ocsp"),
        *(f"--frontend={LOOPBACK},{port}", f"--backend={LOOPBACK},{backend_port}"),
        *("--single-process", "--verify-client", f"--verify-client-cacert={ca}"),
        *("--frontend-http2-window-size=1M", "--frontend-http2-connection-window-size=16M"),
        *("--tls13-ciphers=TLS_AES_128_GCM_SHA256", "--tls-dyn-rec-warmup-threshold=0"),
        *(site.directory / "server.key", site.directory / "server.pem"),
    )


def connect_proxy(pumps: list[str], rounds: int) -> Iterator[Round]:
    if not (pump := native_of(pumps)):
        return
    with ExitStack() as cleanup:
        start = cleanup.enter_context
        backend_port, peer_port = free_port(), free_port()
        destination = f"{LOOPBACK}:{backend_port}"
        start(Process(sys.executable, "-m", __name__, backend_port)).wait_for_port(backend_port)
        ports = {}
        for name, rows in ((SMALL, 1000), ("native", 100_000)):
            site = Site(start(servers.scratch_directory()), start(servers.postgres()).port)
            client = site.permitted_client(destination)
            site.sql(GROW.format(rows))
            proxy = start(site.serve(running(pump)))
            ports[name] = start(site.forward(running(pump), proxy.port, client)).port
        peer = start(start_nghttpx(site, client.certificate, peer_port, backend_port))
        peer.wait_for_port(peer_port)
        ports[PEER] = start(site.forward(running(pump), peer_port, client)).port
        for number in range(rounds):
            turn = (1, -1)[number % 2]
            for name in ("native", PEER)[::turn]:
                yield name, carry(ports[name], destination)
            for name in ("native", SMALL)[::turn]:
                yield name, connect_rate(ports[name], destination)


CHECKS = (Check("connect", connect_proxy, outsiders=(PEER,)),)

if __name__ == "__main__":
    socketserver.ThreadingTCPServer.request_queue_size = 128
    socketserver.ThreadingTCPServer.daemon_threads = True
    socketserver.ThreadingTCPServer((LOOPBACK, int(sys.argv[1])), Backend).serve_forever()
