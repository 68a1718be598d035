"""Taking terminators' catalogs, and answering what a caller may use."""

import time
from dataclasses import dataclass, field
from typing import Final
from weakref import WeakKeyDictionary

import trio

from tunnelplane.cluster.registries import Registry, RegistryUnavailable
from tunnelplane.core.floods import Allowance
from tunnelplane.gateway.balancing.directory import Directory
from tunnelplane.gateway.in_force import InForce
from tunnelplane.gateway.listing import Listing
from tunnelplane.gateway.memory import Memory
from tunnelplane.gateway.policy import Refused
from tunnelplane.gateway.session import Session
from tunnelplane.gateway.session_table import SessionTable
from tunnelplane.logs import Throttle, get_logger
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.catalog import Catalog, accept_catalog, why_too_large
from tunnelplane.wire.limits import KIB, MAX_ID_BYTES

log = get_logger(__name__)

# For each session. Of the catalogs that come faster, the last takes effect within a second.
CATALOG_BURST: Final = 20
CATALOGS_PER_SECOND: Final = 10
QUESTION_BURST: Final = 100
QUESTIONS_PER_SECOND: Final = 5
MAX_QUESTION_BYTES: Final = 4 * KIB
# With its task.
_WAITING_QUESTION_BYTES: Final = 4 * MAX_QUESTION_BYTES

_TOO_LARGE: Final = closes.error(
    f"the question is larger than {MAX_QUESTION_BYTES} bytes", "send fewer or shorter fields"
)
_TOO_FAST: Final = closes.over_quota(
    f"more than {QUESTIONS_PER_SECOND} questions a second about services", "ask less often"
)


@dataclass(slots=True)
class _Rates:
    catalogs: Allowance = field(
        default_factory=lambda: Allowance(CATALOG_BURST, CATALOGS_PER_SECOND)
    )
    questions: Allowance = field(
        default_factory=lambda: Allowance(QUESTION_BURST, QUESTIONS_PER_SECOND)
    )
    unanswered: int = 0


@dataclass(eq=False)
class Catalogs:
    """The part that handles the messages about catalogs, each session's at a limited rate."""

    _in_force: InForce
    _registry: Registry
    _directory: Directory
    _sessions: SessionTable
    _memory: Memory

    def __post_init__(self) -> None:
        self._rates = WeakKeyDictionary[Session, _Rates]()
        self._delayed: dict[Session, Catalog | None] = {}
        self._throttle = Throttle(burst=5)

    def take(self, session: Session, message: pb.Catalog) -> None:
        if cause := why_too_large(message):
            remedy = "give it fewer backends; until then it is a candidate for every hint"
            fields = {"identity": session.topic, "cause": cause, "remedy": remedy}
            self._throttle(log.warning, "catalog refused", **fields)
            message = pb.Catalog()
        catalog = accept_catalog(message)
        if session in self._delayed or not self._rates_of(session).catalogs.take(
            trio.current_time()
        ):
            self._delayed[session] = catalog
            self._memory.charge_catalogs(session.account, session.catalog, catalog)
        else:
            self._apply(session, catalog)

    def tick(self) -> None:
        delayed, self._delayed = self._delayed, {}
        for session, catalog in delayed.items():
            self._apply(session, catalog)

    def _apply(self, session: Session, catalog: Catalog | None) -> None:
        if not session.ended:
            self._sessions.set_catalog(session, catalog)
            self._memory.charge_catalogs(session.account, catalog)

    def answer(self, session: Session, request: pb.ListServicesRequest, size: int) -> None:
        """`size` is that of the whole message, which `request` keeps in memory."""
        rates = self._rates_of(session)
        if size > MAX_QUESTION_BYTES:
            _send(session, request, pb.ListServicesResponse(refusal=_TOO_LARGE.to_message("")))
        elif rates.unanswered < QUESTION_BURST and rates.questions.take(trio.current_time()):
            rates.unanswered += 1
            session.account.budget.charge(_WAITING_QUESTION_BYTES)
            session.start_soon(self._answer_in_turn, session, request, rates)
        else:
            _send(session, request, pb.ListServicesResponse(refusal=_TOO_FAST.to_message("")))

    def _rates_of(self, session: Session) -> _Rates:
        if (rates := self._rates.get(session)) is None:
            rates = self._rates[session] = _Rates()
        return rates

    async def _answer_in_turn(
        self, session: Session, request: pb.ListServicesRequest, rates: _Rates
    ) -> None:
        try:
            async with session.account.identity.key.listing:
                if not session.ended:
                    _send(session, request, await self._answer(session, request))
        finally:
            rates.unanswered -= 1
            session.account.budget.charge(-_WAITING_QUESTION_BYTES)

    async def _answer(
        self, session: Session, request: pb.ListServicesRequest
    ) -> pb.ListServicesResponse:
        try:
            return await self._list(session, request)
        except Refused as refusal:
            close = refusal.close
        except RegistryUnavailable as error:
            close = closes.unavailable(error.cause, error.remedy)
        return pb.ListServicesResponse(refusal=close.to_message(""))

    async def _list(
        self, session: Session, request: pb.ListServicesRequest
    ) -> pb.ListServicesResponse:
        listing = Listing(self._in_force.policy, session.principal, request, time.time())
        for service in [request.service] if request.service else await self._registry.services():
            await listing.consider(service)
        for service in sorted(listing.reachable):
            if listing.response.truncated:
                break
            await listing.add(service, await self._directory.instances(service))
        return listing.response


def _send(
    session: Session, request: pb.ListServicesRequest, response: pb.ListServicesResponse
) -> None:
    response.request_id = request.request_id[:MAX_ID_BYTES]
    session.send(pb.DownstreamMessage(list_services_response=response))
