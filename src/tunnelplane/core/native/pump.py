"""Starting the native pump."""

import socket
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import cast

import trio

from tunnelplane.core.native import _pump
from tunnelplane.core.native.events import Engine
from tunnelplane.core.native.link import NativeLink
from tunnelplane.core.native.port import NativePort
from tunnelplane.core.native.tunnel import NativeBudget
from tunnelplane.core.pump import Pump, SourceAddress, Stream, StreamHandler, TlsContext
from tunnelplane.net.tls import (
    TlsError,
    TlsSettings,
)
from tunnelplane.wire.grpc import Headers


class NativePump:
    name = "native"

    def __init__(self, engine: Engine) -> None:
        self._engine = engine

    def tls_context(self, settings: TlsSettings) -> "_pump.Tls":
        try:
            return _pump.tls_new(
                settings.server,
                settings.any_client_certificate,
                settings.certificate,
                settings.key,
                settings.ca,
            )
        except ValueError as error:
            raise TlsError(str(error)) from None

    def client_link(
        self, sock: socket.socket, tls: TlsContext | None, server_name: str, *, raw: bool = False
    ) -> NativeLink:
        context = cast("_pump.Tls | None", tls)
        return NativeLink(
            self._engine, sock, context, server_name=_ascii_name(server_name), raw=raw
        )

    def server_link(
        self,
        sock: socket.socket,
        tls: TlsContext | None,
        on_stream: Callable[[Stream, Headers], StreamHandler],
        *,
        raw: bool = False,
    ) -> NativeLink:
        context = cast("_pump.Tls | None", tls)
        return NativeLink(self._engine, sock, context, on_stream=on_stream, raw=raw)

    def open_budget(self, limit: int, on_exceeded: Callable[[], None]) -> NativeBudget:
        return NativeBudget(self._engine, limit, on_exceeded)

    def report_routes(self) -> None:
        for key in memoryview(_pump.take_moved_routes(self._engine.handle)).cast("Q"):
            if on_moved := self._engine.route_watchers.get(key):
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
    engine = Engine()
    # Users of the pump still have goodbyes to send while they are being cancelled.
    scope = trio.CancelScope(shield=True)

    async def run() -> None:
        with scope:
            await engine.run()

    try:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(run)
            try:
                yield NativePump(engine)
            finally:
                scope.cancel()
    finally:
        engine.stop()
