"""What a service's catalog can add to a failed open: the nearest hints, and the protocol."""

import difflib
import math
from contextlib import suppress
from typing import Final

import trio

from tunnelplane.core.connection import Connection
from tunnelplane.core.services import list_services
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.catalog import Catalog, Wanted, is_address
from tunnelplane.wire.errors import DeniedError, TunnelplaneError
from tunnelplane.wire.features import Feature

# How long a failure waits for the catalog, and how long that then serves for the next ones.
LOOKUP_SECONDS: Final = 1.0
MAX_NEAREST_HINTS: Final = 3
# Comparing takes time in the square of this.
_COMPARED_CHARACTERS: Final = 64


class Explainer:
    """What this caller may use of one service, as last seen. It outlasts the service."""

    def __init__(self, connection: Connection, request: pb.TunnelOpen) -> None:
        # What the backend speaks, if that is known.
        self.protocol = ""
        # False until the service has been seen, or the gateway has shown that it cannot tell.
        self.is_informed = False
        self._connection = connection
        self._service = "::".join(request.target_topic.split("::")[:2])
        self._authorization = request.authorization if request.authorization.grant_id else None
        kind = closes.PROTOCOL_NAMES[request.protocol]
        self._wanted = Wanted(kind, request.remote_hint, request.backend_name)
        self._nearest: list[str] = []
        self._asking = trio.Lock()
        self._asked_at = -math.inf

    async def explain(self, close: closes.Close) -> closes.Close:
        """For a denial of a hint that the service lacks, name those that are nearest."""
        if close.kind.error_type is not DeniedError:
            return close
        await self.look_up()
        if not self._nearest:
            return close
        remedy = "use a hint such as " + " or ".join(map(repr, self._nearest))
        return close._replace(remedy=f"{remedy}; else {close.remedy}" if close.remedy else remedy)

    async def look_up(self) -> None:
        """If there is no answer, what was known before stands."""
        async with self._asking:
            session = self._connection.session
            if session is None or trio.current_time() < self._asked_at + LOOKUP_SECONDS:
                return
            if Feature.CATALOG not in session.features or not self._service.startswith("sv::"):
                self.is_informed = True
                return
            with trio.move_on_after(LOOKUP_SECONDS), suppress(TunnelplaneError):
                answer = await list_services(self._connection, self._service, self._authorization)
                if not answer.services:
                    self._nearest = []
                    return  # It may be starting, so the next failure asks again.
                self._learn(answer.services[0].catalog)
            self._asked_at = trio.current_time()

    def _learn(self, catalog: pb.Catalog) -> None:
        self.is_informed, self._nearest = True, []
        kind, hint, _ = self._wanted
        entries = [entry for entry in catalog.backends if entry.kind == kind]
        if offer := Catalog(catalog).offer(self._wanted):
            reached = (entry for entry in entries if entry.name == offer.backend.backend)
            self.protocol = next((entry.protocol for entry in reached), "")
        elif not is_address(hint):
            protocols = {each: entry.protocol for entry in entries for each in entry.hints}
            self._nearest = _nearest(hint, list(protocols))
            # A mistyped hint's client speaks what the intended backend does.
            likely = {protocols[each] for each in self._nearest}
            if len(likely) == 1 or (likely and _likeness(hint, self._nearest[0]) > 0.6):
                self.protocol = protocols[self._nearest[0]]


def _nearest(hint: str, hints: list[str]) -> list[str]:
    return sorted(hints, key=lambda each: (-_likeness(hint, each), each))[:MAX_NEAREST_HINTS]


def _likeness(hint: str, other: str) -> float:
    one, two = (text[:_COMPARED_CHARACTERS].lower() for text in (hint, other))
    return difflib.SequenceMatcher(None, one, two).ratio()
