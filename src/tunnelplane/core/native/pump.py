"""Starting the native pump."""

import socket
import ssl
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

import trio

from tunnelplane.core.native import _pump
from tunnelplane.core.native.events import serve_events
from tunnelplane.core.native.link import NativeLink
from tunnelplane.core.native.port import NativePort
from tunnelplane.core.pump import Budget, Pump, SourceAddress, Stream, StreamHandler, TlsContext
from tunnelplane.net.tls import TlsError, TlsSettings
from tunnelplane.wire.grpc import Headers


class NativePump:
    """The `Pump` whose work is done by the C engine."""

    name = "native"

    def __init__(self, engine: _pump.Engine) -> None:
        self._engine = engine

    def open_budget(
        self, limit: int, on_exceeded: Callable[[], None], parent: Budget | None = None
    ) -> Budget:
        if parent is None:
            return self._engine.open_budget(limit, on_exceeded)
        return self._engine.open_budget(limit, on_exceeded, parent)

    def tls_context(self, settings: TlsSettings) -> TlsContext:
        try:
            context = _pump.tls_new(
                settings.server,
                settings.any_client_certificate,
                settings.certificate,
                settings.key,
                settings.ca,
            )
        except ValueError as error:
            raise TlsError(str(error)) from None
        if _pump.OPENSSL_IS_BUNDLED and not settings.server and settings.ca is None:
            # A bundled OpenSSL cannot know where this system keeps its CAs, but Python's does.
            paths = ssl.get_default_verify_paths()
            _pump.tls_trust(context, paths.cafile, paths.capath)
        return context

    def client_link(
        self, sock: socket.socket, tls: TlsContext | None, server_name: str, *, raw: bool = False
    ) -> NativeLink:
        return NativeLink(self._engine, sock, tls, server_name=_ascii_name(server_name), raw=raw)

    def server_link(
        self,
        sock: socket.socket,
        tls: TlsContext | None,
        on_stream: Callable[[Stream, Headers], StreamHandler],
        *,
        raw: bool = False,
    ) -> NativeLink:
        return NativeLink(self._engine, sock, tls, on_stream=on_stream, raw=raw)

    def report_routes(self) -> None:
        for route in self._engine.take_moved_routes():
            if on_moved := route.listener:
                on_moved()

    def open_port(
        self, sock: socket.socket, on_datagram: Callable[[SourceAddress, bytes], None]
    ) -> NativePort:
        return NativePort(self._engine, sock, on_datagram)


def _ascii_name(name: str) -> str:
    """The name as a certificate holds it, or an empty one, which TLS refuses."""
    try:
        return "" if "\0" in name else name.encode("idna").decode()
    except UnicodeError:
        return ""


@asynccontextmanager
async def open_native_pump() -> AsyncIterator[Pump]:
    engine = _pump.Engine()
    trio.lowlevel.add_instrument(engine)
    # Users of the pump still have goodbyes to send while they are being cancelled.
    scope = trio.CancelScope(shield=True)
    try:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(serve_events, engine, scope)
            try:
                yield NativePump(engine)
            finally:
                scope.cancel()
    finally:
        trio.lowlevel.remove_instrument(engine)
        engine.stop()
