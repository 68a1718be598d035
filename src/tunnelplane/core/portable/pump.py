"""Starting the portable pump."""

import selectors
import socket
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import cast

import trio

from tunnelplane.core.portable.attachments import PortablePort
from tunnelplane.core.portable.budget import PortableBudget
from tunnelplane.core.portable.link import PortableLink
from tunnelplane.core.portable.scheduler import Scheduler
from tunnelplane.core.portable.tls import Context, StandardContext
from tunnelplane.core.pump import Budget, Pump, SourceAddress, Stream, StreamHandler, TlsContext
from tunnelplane.net.tls import TlsSettings
from tunnelplane.wire.grpc import Headers


class PortablePump:
    """The `Pump` that is written in Python and runs in Trio's thread."""

    name = "portable"

    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler

    def tls_context(self, settings: TlsSettings) -> Context:
        if not settings.any_client_certificate:
            return StandardContext(settings)
        from tunnelplane.core.portable.any_client_tls import AnyClientContext

        return AnyClientContext(settings)

    def client_link(
        self, sock: socket.socket, tls: TlsContext | None, server_name: str, *, raw: bool = False
    ) -> PortableLink:
        context = cast(Context | None, tls)
        return PortableLink(self._scheduler, sock, context, server_name=server_name, raw=raw)

    def server_link(
        self,
        sock: socket.socket,
        tls: TlsContext | None,
        on_stream: Callable[[Stream, Headers], StreamHandler],
        *,
        raw: bool = False,
    ) -> PortableLink:
        context = cast(Context | None, tls)
        return PortableLink(self._scheduler, sock, context, on_stream=on_stream, raw=raw)

    def open_budget(
        self, limit: int, on_exceeded: Callable[[], None], parent: Budget | None = None
    ) -> PortableBudget:
        assert parent is None or isinstance(parent, PortableBudget)
        return PortableBudget(self._scheduler, limit, on_exceeded, parent)

    def report_routes(self) -> None:
        moved = self._scheduler.moved_routes
        while moved:
            moved.popitem()[1]()

    def open_port(
        self, sock: socket.socket, on_datagram: Callable[[SourceAddress, bytes], None]
    ) -> PortablePort:
        return PortablePort(self._scheduler, sock, on_datagram)


@asynccontextmanager
async def open_portable_pump() -> AsyncIterator[Pump]:
    async with trio.open_nursery() as nursery:
        scheduler: Scheduler = await nursery.start(_run)
        try:
            yield PortablePump(scheduler)
        finally:
            scheduler.nursery.cancel_scope.cancel()


async def _run(task_status: trio.TaskStatus[Scheduler]) -> None:
    with selectors.DefaultSelector() as selector:
        async with trio.open_nursery() as nursery:
            task_status.started(Scheduler(nursery, selector))
            # Users of the pump still have goodbyes to send while they are being cancelled.
            nursery.cancel_scope.shield = True
