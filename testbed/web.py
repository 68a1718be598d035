"""HTTP for tests: a real nginx, a server that reports what it gets, and sockets played by hand."""

import contextlib
import http.client
import json
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

from testbed.certificates import make_certificate
from testbed.processes import LOOPBACK, Process, free_port, program, run
from testbed.servers import Server, scratch_directory
from testbed.sockets import connect, receive_exactly

CHUNKED = b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n"
LAST_CHUNK = b"0\r\n\r\n"

NGINX_CONFIG = """
daemon off; master_process off; pid nginx.pid; error_log stderr warn;
events { worker_connections 1024; }
http {
  access_log off; sendfile on; keepalive_requests 1000000000; client_max_body_size 0;
  client_body_temp_path temp; proxy_temp_path temp; fastcgi_temp_path temp;
  uwsgi_temp_path temp; scgi_temp_path temp;
  server {
    listen %(host)s:%(port)d; listen %(host)s:%(tls_port)d ssl; listen unix:%(socket)s;
    ssl_certificate server.pem; ssl_certificate_key server.key;
    root www; dav_methods PUT DELETE;
    location = /hello { return 200 "hello\\n"; }
    location = /connection { return 200 "$connection"; }
    location = /nothing { return 204; }
    location /zipped/ { gzip_static on; }
    location /limited/ { client_max_body_size 1k; }
  }
}
"""


@dataclass(frozen=True)
class Nginx(Server):
    root: Path
    tls_port: int
    ca: Path
    socket: Path


@contextlib.contextmanager
def nginx():
    """It serves and stores the files under `root`, over TCP, TLS and a Unix socket."""
    with scratch_directory() as directory:
        authority = make_certificate(directory, "ca")
        make_certificate(directory, "server", issuer=authority)
        root, path = directory / "www", directory / "nginx.sock"
        root.mkdir()
        port, tls_port = free_port(), free_port()
        values = {"host": LOOPBACK, "port": port, "tls_port": tls_port, "socket": path}
        (directory / "nginx.conf").write_text(NGINX_CONFIG % values)
        command = (
            program("nginx", "nginx-light"),
            "-p",
            directory,
            "-c",
            "nginx.conf",
            "-e",
            "stderr",
        )
        with Process(*command) as process:
            process.wait_for_port(tls_port)
            process.wait_for(path.exists, "Unix socket")
            yield Nginx(process, port, root, tls_port, authority[0], path)


def curl(port, path, *options, check=True):
    url = f"http://{LOOPBACK}:{port}{path}"
    command = program("curl", "curl"), "-q", "-sS", "--noproxy", "*", "--path-as-is"
    return run(*command, *options, url, text=False, check=check)


def url_of(server):
    return f"http://{LOOPBACK}:{server.port}"


def chunk(data):
    return b"%x\r\n%b\r\n" % (len(data), data)


def read_head(connection):
    """The next head on a socket, as text. Nothing after it is read."""
    head = b""
    while not head.endswith(b"\r\n\r\n"):
        head += receive_exactly(connection, 1)
    return head.decode("latin-1")


def read_response(connection, method="GET"):
    """The next response on a socket, with its `body` read."""
    with http.client.HTTPResponse(connection, method=method) as response:
        response.begin()
        response.body = response.read()
    return response


def request_bytes(path, *fields, method="GET"):
    lines = (f"{method} {path} HTTP/1.1", "Host: initiator", *fields, "", "")
    return "\r\n".join(lines).encode("latin-1")


def fetch(port, path, *fields, method="GET", body=b""):
    """One request, sent exactly as it is given."""
    if body:
        fields += (f"Content-Length: {len(body)}",)
    with connect(port) as connection:
        connection.sendall(request_bytes(path, *fields, method=method) + body)
        return read_response(connection, method)


def outcome(response):
    """The status and the kind of an initiator's own answer."""
    assert response.getheader("Content-Type") == "application/json"
    return response.status, json.loads(response.body)["kind"]


def wait_closed(connection):
    with contextlib.suppress(ConnectionResetError):
        while connection.recv(65536):
            pass


class _Reporter(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def answer(self):
        body = self.read_body()
        status, fields = 200, []
        if "/redirect?" in self.path:
            status, _, location = self.path.partition("?")[2].partition("=")
            status, fields = int(status), [("Location", location or self.path)]
        elif self.path.endswith("/cookies"):
            fields = [("Set-Cookie", "a=1"), ("Set-Cookie", "b=2")]
        if not self.path.endswith("/echo"):
            report = {"method": self.command, "path": self.path, "size": len(body)}
            body = json.dumps(report | {"headers": self.headers.items()}).encode()
        self.send_response(status)
        for field in (*fields, ("Content-Length", len(body))):
            self.send_header(*field)
        self.end_headers()
        self.wfile.write(body)

    do_GET = do_POST = do_PUT = do_DELETE = answer

    def read_body(self):
        if not self.headers["Transfer-Encoding"]:
            return self.rfile.read(int(self.headers["Content-Length"] or 0))
        pieces = []
        while size := int(self.rfile.readline() or b"0", 16):
            pieces.append(self.rfile.read(size + 2)[:-2])
        self.rfile.readline()
        return b"".join(pieces)

    def handle(self):
        with contextlib.suppress(ConnectionError):
            super().handle()

    def log_message(self, *arguments):
        pass


@contextlib.contextmanager
def reporter():
    """Answers with the request's method, path, size and headers as JSON, but for these paths:

    `/echo` returns the body, `/cookies` sets two, and `/redirect?302=/there` redirects.
    """
    with ThreadingHTTPServer((LOOPBACK, 0), _Reporter) as server:
        server.socket.listen(socket.SOMAXCONN)
        server.port = server.server_port
        thread = threading.Thread(target=server.serve_forever, args=(0.02,))
        thread.start()
        try:
            yield server
        finally:
            server.shutdown()
            thread.join()


@contextlib.contextmanager
def answering(listener, answer, *, close=False):
    """In the background, meet one request's head with `answer`.

    Unless it is to `close`, the block ends only once the other side has closed the connection.
    """

    def serve():
        with listener.accept() as connection:
            read_head(connection)
            connection.sendall(answer)
            if not close:
                wait_closed(connection)

    with ThreadPoolExecutor(1) as pool:
        serving = pool.submit(serve)
        yield
        serving.result()
