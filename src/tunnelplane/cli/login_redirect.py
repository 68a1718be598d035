"""The loopback address to which a browser brings an issuer's answer, as in RFC 8252."""

import errno
import queue
import secrets
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler
from socketserver import ThreadingTCPServer
from typing import Any, Final
from urllib.parse import parse_qsl

from tunnelplane.wire.errors import UnavailableError

PATH: Final = "/callback"
BROWSER_SECONDS: Final = 300


class Redirect(ThreadingTCPServer):
    """A listener for one answer. A browser may open idle connections, so each has a thread."""

    daemon_threads = True
    allow_reuse_address = True

    def __init__(self, host: str, port: int) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        super().__init__((host, port), _Handler)
        self.uri = f"http://{f'[{host}]' if ':' in host else host}:{self.server_address[1]}{PATH}"
        self.state = secrets.token_urlsafe(32)
        self.answers: queue.SimpleQueue[dict[str, str]] = queue.SimpleQueue()

    def wait(self) -> dict[str, str]:
        """The query of the first request that has our `state`."""
        try:
            return self.answers.get(timeout=BROWSER_SECONDS)
        except queue.Empty:
            cause = f"the browser did not come back within {BROWSER_SECONDS // 60} minutes"
            remedy = f"check that the issuer lets this client redirect to {self.uri}"
            raise UnavailableError(cause, remedy) from None

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A connection that breaks concerns nobody."""


class _Handler(BaseHTTPRequestHandler):
    server: Redirect
    timeout = 10

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        answer = dict(parse_qsl(query))
        state = answer.get("state", "").encode()
        if path != PATH or not secrets.compare_digest(state, self.server.state.encode()):
            self._reply(400, "This is not the sign-in that tunnelplane is waiting for.")
            return
        with suppress(OSError):
            self._reply(200, "You can close this page. The terminal shows the result.")
        self.server.answers.put(answer)

    def _reply(self, status: int, text: str) -> None:
        self.send_response(status)
        self.send_header("Content-Type", "text/plain; charset=utf-8")
        self.send_header("Content-Length", str(len(text)))
        self.send_header("Cache-Control", "no-store")
        self.end_headers()
        self.wfile.write(text.encode())

    def log_message(self, format: str, *args: Any) -> None:
        """A request's line holds the code, which is a secret."""


def _listen(port: int) -> Redirect:
    try:
        return Redirect("127.0.0.1", port)
    except OSError as error:
        if error.errno not in (errno.EADDRNOTAVAIL, errno.EAFNOSUPPORT):
            raise
    return Redirect("::1", port)


@contextmanager
def open_redirect(port: int) -> Iterator[Redirect]:
    try:
        redirect = _listen(port)
    except OSError as error:
        cause = f"cannot listen on port {port} of loopback: {error.strerror}"
        raise UnavailableError(cause, "free it, or give another --port") from None
    with redirect:
        threading.Thread(target=redirect.serve_forever, args=(0.05,), daemon=True).start()
        try:
            yield redirect
        finally:
            redirect.shutdown()
