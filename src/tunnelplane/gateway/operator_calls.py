"""The calls behind an operator's view of a cluster, and this gateway's answers to them."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Final, Generic, NamedTuple, TypeVar

import trio

from tunnelplane.cluster.bindings import split_name
from tunnelplane.cluster.calls import Call, Calls
from tunnelplane.core.pump import Pump
from tunnelplane.gateway.audit.recent import Recent
from tunnelplane.gateway.balancing.balancer import Balancer
from tunnelplane.gateway.in_force import InForce
from tunnelplane.gateway.metrics import GatewayMetrics
from tunnelplane.gateway.outcomes import Reporter
from tunnelplane.gateway.search import Found, search
from tunnelplane.gateway.session_table import SessionTable
from tunnelplane.gateway.tunnel_table import TunnelTable
from tunnelplane.gateway.views import (
    BindingEventView,
    Search,
    ServiceView,
    SessionView,
    Totals,
    TunnelView,
    merge_services,
)
from tunnelplane.wire import closes
from tunnelplane.wire.grpc import Code, Status

_T = TypeVar("_T")

_CLOSED: Final = closes.reset("an operator closed it")
_DROPPED: Final = "an operator dropped the session"


class Nothing(NamedTuple):
    """The arguments of a call that has none."""


class Name(NamedTuple):
    name: str


class PageQuery(NamedTuple):
    after: str
    limit: int


class AuditPageQuery(NamedTuple):
    event_type: str
    before: str
    limit: int


class Rows(NamedTuple, Generic[_T]):
    """One gateway's part of a page: how many rows it has in all, and the first by their keys."""

    total: int
    rows: dict[str, _T]


SESSIONS: Final = Call("sessions", PageQuery, Rows[SessionView])
INSTANCES: Final = Call("instances", PageQuery, Rows[SessionView])
TUNNELS: Final = Call("tunnels", PageQuery, Rows[TunnelView])
FIND_SESSIONS: Final = Call("find_sessions", Search, Found[SessionView])
FIND_TUNNELS: Final = Call("find_tunnels", Search, Found[TunnelView])
LEAVING: Final = Call("leaving", Name, bool)
AUDIT_EVENTS: Final = Call("audit_events", AuditPageQuery, Rows[str])
TOTALS: Final = Call("totals", Nothing, Totals)
BINDING_EVENTS: Final = Call("binding_events", Nothing, list[BindingEventView])
CLOSE_TUNNEL: Final = Call("close_tunnel", Name, bool)
DROP_SESSION: Final = Call("drop_session", Name, bool)
DRAIN_INSTANCE: Final = Call("drain_instance", Name, bool)
REFRESH: Final = Call("refresh", Nothing, bool)


@dataclass(eq=False)
class OperatorAnswers:
    """This gateway's handlers for an operator's calls."""

    _gateway_id: str
    _in_force: InForce
    _pump: Pump
    _sessions: SessionTable
    _tunnels: TunnelTable
    _balancer: Balancer
    _metrics: GatewayMetrics
    _reporter: Reporter
    _recent: Recent
    _problem: Callable[[], str | None]

    def serve(self, calls: Calls) -> None:
        calls.serve(SESSIONS, self._list_sessions)
        calls.serve(INSTANCES, lambda query: self._list_sessions(query, "sv::"))
        calls.serve(TUNNELS, self._list_tunnels)
        calls.serve(FIND_SESSIONS, self._find_sessions)
        calls.serve(FIND_TUNNELS, self._find_tunnels)
        calls.serve(AUDIT_EVENTS, self._audit_events)
        calls.serve(TOTALS, self._totals)
        calls.serve(BINDING_EVENTS, self._binding_events)
        calls.serve(CLOSE_TUNNEL, self._close_tunnel)
        calls.serve(DROP_SESSION, self._drop_session)
        calls.serve(DRAIN_INSTANCE, self._drain_instance)

    async def _list_sessions(self, query: PageQuery, prefix: str = "") -> Rows[SessionView]:
        sessions = {each.topic: each for each in self._sessions if each.topic.startswith(prefix)}
        rows = {key: sessions[key].view(self._gateway_id) for key in _first(sessions, query)}
        return Rows(len(sessions), rows)

    async def _list_tunnels(self, query: PageQuery) -> Rows[TunnelView]:
        self._pump.report_routes()
        tunnels = self._tunnels.started
        rows = {key: tunnels[key].view(self._gateway_id) for key in _first(tunnels, query)}
        return Rows(len(tunnels), rows)

    async def _find_sessions(self, query: Search) -> Found[SessionView]:
        sessions = {each.topic: each for each in self._sessions}
        return await search(sessions, lambda key: sessions[key].view(self._gateway_id), query)

    async def _find_tunnels(self, query: Search) -> Found[TunnelView]:
        def view(key: str) -> TunnelView | None:
            tunnel = self._tunnels.started.get(key)
            return None if tunnel is None else tunnel.view(self._gateway_id)

        self._pump.report_routes()
        return await search(self._tunnels.started, view, query)

    async def _audit_events(self, query: AuditPageQuery) -> Rows[str]:
        return Rows(*self._recent.page(*query))

    async def _totals(self, _: Nothing) -> Totals:
        metrics, legs = self._metrics, self._tunnels.legs
        self._pump.report_routes()
        used = (tally.view() for tally in metrics.tallies)
        connected = (
            ServiceView(session.principal.topic.segments[0], instances=1)
            for session in self._sessions
            if session.principal.topic.prefix == "sv"
        )
        services = merge_services([*used, *connected, *self._sessions.backend_health()])
        guards = self._balancer.guards.counts(trio.current_time())
        return Totals(
            gateway=self._gateway_id,
            pump=self._pump.name,
            stopped=self._in_force.stopped,
            bypass_enabled=legs.bypass_enabled,
            sessions=len(self._sessions),
            tunnels=len(self._tunnels.started),
            bytes_from_caller=sum(service.bytes_from_caller for service in services),
            bytes_to_caller=sum(service.bytes_to_caller for service in services),
            bypass=_by_last_label(legs.decisions),
            opens=_by_last_label(metrics.opens),
            closes=_by_last_label(metrics.closes),
            global_requests_in_last_minute=guards.started_last_minute,
            total_account_in_flight=guards.in_flight,
            accounts_in_cooldown=guards.in_cooldown,
            outcomes=dict(metrics.outcomes),
            services=services,
            denials=self._reporter.recent_denials(),
            problem=self._problem() or "",
            searches=True,
        )

    async def _binding_events(self, _: Nothing) -> list[BindingEventView]:
        return [
            BindingEventView(e.owner, *split_name(e.name), e.instance, e.timestamp_unix, e.action)
            for e in self._balancer.events
        ]

    async def _close_tunnel(self, asked: Name) -> bool:
        if (tunnel := self._tunnels.started.get(asked.name)) is not None:
            tunnel.reset(_CLOSED)
        return tunnel is not None

    async def _drop_session(self, asked: Name) -> bool:
        if (session := self._sessions.find(asked.name)) is not None:
            session.reset(closes.reset(_DROPPED), Status(Code.UNAVAILABLE, _DROPPED))
        return session is not None

    async def _drain_instance(self, asked: Name) -> bool:
        for session in self._sessions:
            if session.topic == asked.name and session.principal.topic.prefix == "sv":
                self._sessions.withdraw(session)
                return True
        return False


def _first(keys: Iterable[str], query: PageQuery) -> list[str]:
    return sorted(filter(query.after.__lt__, keys))[: query.limit]


def _by_last_label(counts: Mapping[tuple[str, str], int]) -> dict[str, int]:
    sums: Counter[str] = Counter()
    for (_, label), count in counts.items():
        sums[label] += count
    return dict(sums)
