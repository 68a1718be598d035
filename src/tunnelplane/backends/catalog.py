"""Telling the gateway what a terminator offers."""

from typing import Final, NoReturn

import trio

from tunnelplane.backends.terminator import Terminator
from tunnelplane.core.connection import Connection
from tunnelplane.logs import Throttle, get_logger
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.catalog import why_too_large

log = get_logger(__name__)

# Changes that come faster are sent together, which keeps within the gateway's limit.
MIN_INTERVAL_SECONDS: Final = 0.1


class CatalogAnnouncer:
    """What keeps a connection's catalog in step with a terminator's backends and their health."""

    def __init__(self, connection: Connection, terminator: Terminator) -> None:
        self._connection = connection
        self._terminator = terminator
        self._changed = trio.Event()
        self._throttle = Throttle(interval=60)
        terminator.on_health_change = terminator.on_backends_change = self._on_change
        self._announce()

    async def run(self) -> NoReturn:
        try:
            while True:
                await self._changed.wait()
                self._changed = trio.Event()
                self._announce()
                await trio.sleep(MIN_INTERVAL_SECONDS)
        finally:
            self._connection.announce_catalog(pb.Catalog(complete=True))

    def _on_change(self) -> None:
        self._changed.set()

    def _announce(self) -> None:
        catalog = pb.Catalog(complete=True, echo=True)
        for backend in self._terminator.backends:
            catalog.backends.add(
                name=backend.name,
                kind=backend.kind,
                protocol=backend.protocol,
                hints=() if backend.kind == "http" else backend.allow_remote_hints,
                healthy=self._terminator.backend_health(backend.name, backend.kind),
            )
        if cause := why_too_large(catalog):
            remedy = "split the backends among services, so that hints and health steer opens"
            self._throttle(log.warning, "catalog not sent", cause=cause, remedy=remedy)
            catalog = pb.Catalog()
        self._connection.announce_catalog(catalog)
