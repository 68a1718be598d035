"""The connections to one backend."""

import ssl
from collections import deque
from functools import cached_property
from typing import Final

import trio

from tunnelplane.backends.http.connection import BackendConnection, explain
from tunnelplane.config.backend import Backend
from tunnelplane.core.context import Context
from tunnelplane.core.timers import Timer
from tunnelplane.net import sockets
from tunnelplane.net.socket_stream import EagerStream
from tunnelplane.net.tls import TlsSettings, ssl_context
from tunnelplane.wire.http.errors import Kind, failure

DIAL_SECONDS: Final = 10.0
MAX_IDLE_CONNECTIONS: Final = 256
# A request that crosses the backend's close is lost, and is never sent twice. So we close first:
# application servers keep an idle connection for only a few seconds.
IDLE_SECONDS: Final = 1.5


class Pool:
    """The idle connections to one HTTP backend, and the way to dial more."""

    def __init__(self, backend: Backend, context: Context) -> None:
        self._backend = backend
        self._context = context
        # With the time at which each expires, soonest first.
        self._idle: deque[tuple[float, BackendConnection]] = deque()
        self._timer: Timer | None = None
        self._closed = False

    async def take(self) -> BackendConnection:
        while self._idle:
            _, connection = self._idle.pop()
            if connection.is_quiet:
                return connection
            connection.close()
        name, remedy = self._backend.name, "start the backend, or correct its URL"
        try:
            with trio.move_on_after(DIAL_SECONDS):
                return await self._dial()
            cause = f"no answer within {DIAL_SECONDS:g} s"
        except (OSError, trio.BrokenResourceError) as error:
            cause, remedy = explain(error), sockets.dial_remedy(error, remedy)
        if "certificate" in cause:
            remedy = "use the name in the certificate, and trust its CA with SSL_CERT_FILE"
        raise failure(Kind.DIAL_FAILED, f"cannot connect to backend {name}: {cause}", remedy)

    def give_back(self, connection: BackendConnection) -> None:
        if self._closed or len(self._idle) >= MAX_IDLE_CONNECTIONS or not connection.recycle():
            connection.close()
            return
        self._idle.append((trio.current_time() + IDLE_SECONDS, connection))
        if self._timer is None:
            self._expire()

    def close(self) -> None:
        """Connections in use are closed when they come back."""
        self._closed = True
        if self._timer:
            self._timer.cancel()
        while self._idle:
            self._idle.pop()[1].close()

    def _expire(self) -> None:
        while self._idle and self._idle[0][0] <= trio.current_time():
            self._idle.popleft()[1].close()
        timers = self._context.timers
        self._timer = timers.call_at(self._idle[0][0], self._expire) if self._idle else None

    @cached_property
    def _tls(self) -> ssl.SSLContext | None:
        if not self._backend.url.startswith("https:"):
            return None
        return ssl_context(TlsSettings(server=False), "http/1.1")

    async def _dial(self) -> BackendConnection:
        url, tls = self._backend.url, self._tls
        if url.startswith("unix:"):
            host, sock = "", await sockets.dial_unix(url.removeprefix("unix://"))
        else:
            host, sock = self._backend.address.host, await self._context.dialler.dial(self._backend)
        connection = BackendConnection(EagerStream(sock), tls, host)
        try:
            await connection.shake_hands()
        except BaseException:
            connection.close()
            raise
        return connection
