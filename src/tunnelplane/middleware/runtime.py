"""A sidecar's middleware: its current table, and all that the surfaces ask of it."""

import itertools
import re
import secrets
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from typing import Final

import trio

from tunnelplane.config.middleware import Entry, MiddlewareSettings
from tunnelplane.line_file import LineFile
from tunnelplane.middleware import ocsf
from tunnelplane.middleware.chain_run import ChainRun, Place
from tunnelplane.middleware.errors import SettingError
from tunnelplane.middleware.reports import SharedState
from tunnelplane.middleware.stages import Stage
from tunnelplane.middleware.table import StageTable
from tunnelplane.net.nurseries import open_background
from tunnelplane.wire import closes
from tunnelplane.wire.hosts import MAX_HOST_CHARACTERS
from tunnelplane.wire.http.errors import Kind, failure
from tunnelplane.wire.http.headers import field_value
from tunnelplane.wire.http.messages import Body, RequestHead

_HOST: Final = re.compile(rb"(?:\[([0-9a-f:.]+)\]|((?:[\w-]+\.)*[\w-]+)\.?|)(?::(\d{0,5}))?")


class Middlewares:
    """A sidecar's middleware. It starts a `ChainRun` for each request that an entry covers."""

    def __init__(self, nursery: trio.Nursery) -> None:
        self.shared = SharedState()
        # Whether the file has any entry.
        self.active = False
        self._nursery = nursery
        self._table = StageTable((), MiddlewareSettings())
        self._loaded = False
        self._in_flight = 0
        # `settle` waits here for a request to end.
        self._endings = trio.lowlevel.ParkingLot()
        self._ids = map(f"{secrets.token_hex(8)}-{{:x}}".format, itertools.count(1))

    async def load(
        self,
        entries: Sequence[Entry],
        settings: MiddlewareSettings,
        together: Callable[[], None] = lambda: None,
    ) -> None:
        """Swap in a new table, or raise ConfigError and change nothing.

        No request starts between `together` and the swap. It may raise ConfigError too.
        """
        old, table, events = self._table, StageTable(entries, settings), self.shared.events

        def may_be_down(entry: Entry) -> bool:
            """A service that is down must not block the reload of something else."""
            unchanged = entry in old.entries and settings.services == old.settings.services
            return unchanged or not self._loaded

        await table.load(self._nursery, may_be_down, self._on_resolved)
        file = None
        try:
            file = _open_events(settings)
            together()
        except BaseException:
            if file:
                file.close()
            await table.aclose()
            raise
        self._table, self._loaded, self.active = table, True, bool(entries)
        for entry in entries:
            self.shared.counts.introduce(entry.name)
        events.use(file)
        events.write(ocsf.registry_change("loaded", table.stages))
        self._nursery.start_soon(old.retire)

    def begin_at_backend(
        self,
        name: str,
        scheme: str,
        address: tuple[str, int],
        caller: str,
        head: RequestHead,
        body: Body,
    ) -> ChainRun | None:
        """In a terminator. None if no entry covers the host."""
        return self._begin(Place(name, scheme, *address, dials=True), caller, head, body)

    def selects_requests(self, backend: str, host: str) -> bool:
        """Whether a request's path or method decides which of a backend's stages it passes."""
        return self._table.chain_for(host, backend).is_selective

    def begin_at_listener(
        self, topic: str, caller: str, head: RequestHead, body: Body
    ) -> ChainRun | None:
        """In a caller. None if no entry covers the request's Host. Raises ProxyError."""
        return self._begin(Place(topic, "http", *_read_host(head), dials=False), caller, head, body)

    def _begin(self, place: Place, caller: str, head: RequestHead, body: Body) -> ChainRun | None:
        table = self._table
        chain = table.chain_for(place.host, place.target if place.dials else None).for_request(head)
        if not chain.stages:
            if body:
                self.shared.counts.bypasses[place.target, "no_middlewares"] += 1
            return None

        def on_end() -> None:
            table.leave()
            self._in_flight -= 1
            self._endings.unpark_all()

        table.enter()
        self._in_flight += 1
        id = next(self._ids)
        return ChainRun(self.shared, self._nursery, chain, place, id, caller, head, on_end)

    def check_tunnel(
        self, backend: str, host: str, caller: str, head: RequestHead | None = None
    ) -> closes.Close | None:
        """A tunnel's bytes cannot be inspected, so each entry that covers it has failed.

        Without the `head` of an upgrade, it may carry any path and method.
        """
        chain = self._table.chain_for(host, backend)
        stages = (chain.for_request(head) if head else chain).stages
        strict = next((stage for stage in stages if stage.entry.fails_closed), None)
        if stages:
            self.shared.uninspectable(strict or stages[0], caller, host, strict is not None)
        if strict is None:
            return None
        return closes.denied(
            f"middleware {strict.name} covers this backend, and cannot inspect a tunnel",
            "send HTTP requests, or leave the backend out of that entry, or make it fail_open",
        )

    async def settle(self) -> None:
        """Wait for the requests that are still inspected, and for the last stages of all."""
        while self._in_flight:
            await self._endings.park()

    def _on_resolved(self, stage: Stage) -> None:
        self._table.chain_for.cache_clear()
        self.shared.events.write(ocsf.registry_change("resolved", [stage]))


def _read_host(head: RequestHead) -> tuple[str, int]:
    """Refuse an ambiguous Host, which could pass for a host that no entry covers."""
    given = field_value(head.fields, b"host") or b""
    found = _HOST.fullmatch(given.lower()) if len(given) <= MAX_HOST_CHARACTERS + 7 else None
    if found is None:
        raise failure(Kind.DECODE_FAILED, "the Host header is malformed", "send HOST or HOST:PORT")
    return (found[1] or found[2] or b"").decode(), int(found[3] or 80)


def _open_events(settings: MiddlewareSettings) -> LineFile | None:
    try:
        return LineFile(settings.events_path) if settings.events_path else None
    except OSError as error:
        cause, remedy = f"cannot be written ({error.strerror})", "name a file that this user can"
        raise SettingError(("middleware", "events_path"), cause, remedy) from None


@asynccontextmanager
async def open_middlewares(
    entries: Sequence[Entry], settings: MiddlewareSettings
) -> AsyncIterator[Middlewares]:
    """Raises ConfigError."""
    middlewares = None
    try:
        async with open_background() as nursery:
            middlewares = Middlewares(nursery)
            nursery.start_soon(middlewares.shared.events.run)
            await middlewares.load(entries, settings)
            yield middlewares
    finally:
        if middlewares:
            await middlewares.shared.events.aclose()
            await middlewares._table.aclose()
