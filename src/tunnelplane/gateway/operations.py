"""What an operator may see and do, on all the gateways of a cluster."""

from collections import Counter
from collections.abc import Awaitable, Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Final, TypeVar

import msgspec
import trio

from tunnelplane.gateway.views import (
    BindingEventView,
    BindingView,
    Page,
    ServiceView,
    SessionView,
    Totals,
    TunnelView,
)
from tunnelplane.wire import closes
from tunnelplane.wire.errors import UnavailableError
from tunnelplane.wire.grpc import Code, Status

if TYPE_CHECKING:
    from tunnelplane.gateway.hub import Hub

_T = TypeVar("_T")

ANSWER_SECONDS: Final = 2.0
MAX_PAGE: Final = 1000
_CLOSED: Final = closes.reset("an operator closed it")
_DROPPED: Final = "an operator dropped the session"


class Operations:
    def __init__(self, hub: "Hub") -> None:
        self._hub = hub
        here = _ThisGateway(hub)
        # What gateways may ask each other. Arguments and results are what msgspec can encode.
        self.handlers: dict[str, Callable[..., Awaitable[object]]] = hub.notes.handlers
        self.handlers.update(
            sessions=here.sessions,
            instances=here.instances,
            tunnels=here.tunnels,
            totals=here.totals,
            binding_events=here.binding_events,
            close_tunnel=here.close_tunnel,
            drop_session=here.drop_session,
            drain_instance=here.drain_instance,
        )

    async def ask_all(self, name: str, *arguments: object) -> tuple[dict[str, Any], list[str]]:
        """Each gateway's result, as plain data, and the gateways that did not answer in time."""
        hub = self._hub
        results = {hub.id: msgspec.to_builtins(await self.handlers[name](*arguments))}
        others = hub.registry.other_gateways()

        async def ask(gateway_id: str) -> None:
            results[gateway_id] = await hub.notes.ask(gateway_id, name, *arguments)

        if others and hub.board.broker.problem is None:
            with trio.move_on_after(ANSWER_SECONDS):
                async with trio.open_nursery() as nursery:
                    for gateway_id in others:
                        nursery.start_soon(ask, gateway_id)
        return results, sorted(others - results.keys())

    async def sessions(self, after: str = "", limit: int = 100) -> Page[SessionView]:
        return await self._page("sessions", SessionView, after, limit)

    async def instances(self, after: str = "", limit: int = 100) -> Page[SessionView]:
        """The sessions that are instances of a service."""
        return await self._page("instances", SessionView, after, limit)

    async def tunnels(self, after: str = "", limit: int = 100) -> Page[TunnelView]:
        return await self._page("tunnels", TunnelView, after, limit)

    async def _page(self, name: str, row_type: type[_T], after: str, limit: int) -> Page[_T]:
        limit = min(max(limit, 1), MAX_PAGE)
        # One more than fits shows whether there is a next page.
        results, unreachable = await self.ask_all(name, after, limit + 1)
        rows = {key: row for _, part in results.values() for key, row in part.items()}
        keys = sorted(rows)[:limit]
        return Page(
            [msgspec.convert(rows[key], row_type) for key in keys],
            keys[-1] if len(rows) > limit else "",
            sum(total for total, _ in results.values()),
            unreachable,
        )

    async def totals(self) -> tuple[list[Totals], list[str]]:
        """This gateway's come first."""
        results, unreachable = await self.ask_all("totals")
        return msgspec.convert(list(results.values()), list[Totals]), unreachable

    async def services(self) -> Page[ServiceView]:
        totals, unreachable = await self.totals()
        services = merge_services(service for each in totals for service in each.services)
        return Page(services, "", len(services), unreachable)

    async def close_tunnel(self, id: str) -> bool:
        return await self._did_any("close_tunnel", id)

    async def drop_session(self, id: str) -> bool:
        return await self._did_any("drop_session", id)

    async def drain_instance(self, topic: str) -> bool:
        """Resolve no more wildcards to it, until it connects again."""
        return await self._did_any("drain_instance", topic)

    async def _did_any(self, name: str, argument: str) -> bool:
        """False if no gateway has it. Raises UnavailableError if that is not known."""
        results, unreachable = await self.ask_all(name, argument)
        if (found := any(results.values())) or not unreachable:
            return found
        cause = f"it may be on a gateway that does not answer: {', '.join(unreachable)}"
        raise UnavailableError(cause, "check that gateway and the broker, and try again")

    async def bindings(self, after: str = "", limit: int = 100) -> Page[BindingView]:
        """Raises RegistryUnavailable."""
        limit = min(max(limit, 1), MAX_PAGE)
        bindings = self._hub.pins.bindings
        service, _, rest = after.partition(" ")
        digest, _, owner = rest.partition(" ")
        found = await bindings.page((owner, after and f"{service} {digest}"), limit + 1)
        last = found[limit - 1] if len(found) > limit else None
        return Page(
            [BindingView(b.owner, *_split(b.name), b.instance) for b in found[:limit]],
            f"{last.name} {last.owner}" if last else "",
            await bindings.count(),
        )

    async def clear_bindings(self) -> int:
        """Raises RegistryUnavailable."""
        return await self._hub.pins.bindings.clear()

    async def binding_events(self) -> list[BindingEventView]:
        """Each gateway's latest, oldest first."""
        results, _ = await self.ask_all("binding_events")
        events = [event for part in results.values() for event in part]
        views = msgspec.convert(events, list[BindingEventView])
        return sorted(views, key=lambda event: event.timestamp_unix)


class _ThisGateway:
    def __init__(self, hub: "Hub") -> None:
        self._hub = hub

    async def sessions(self, after: str, limit: int, prefix: str = "") -> object:
        sessions = {s.topic: s for s in self._hub.sessions.values() if s.topic.startswith(prefix)}
        return len(sessions), {key: sessions[key].view() for key in _first(sessions, after, limit)}

    async def instances(self, after: str, limit: int) -> object:
        return await self.sessions(after, limit, "sv::")

    async def tunnels(self, after: str, limit: int) -> object:
        calls = self._hub.calls
        self._hub.pump.report_routes()
        views = (calls[key].view() for key in _first(calls, after, limit))
        return len(calls), {view.id: view for view in views}

    async def totals(self) -> Totals:
        hub, metrics = self._hub, self._hub.metrics
        hub.pump.report_routes()
        used = (
            ServiceView(name, 0, tally.live, tally.to_service, tally.to_caller)
            for (_, name), tally in metrics.tallies.items()
        )
        connected = (
            ServiceView(session.principal.topic.segments[0], instances=1)
            for session in hub.sessions.values()
            if session.principal.topic.prefix == "sv"
        )
        services = merge_services([*used, *connected])
        guards = hub.pins.guards.counts(trio.current_time())
        return Totals(
            gateway=hub.id,
            pump=hub.pump.name,
            stopped=hub.stopped,
            bypass_enabled=hub.board.bypass_enabled,
            sessions=len(hub.sessions),
            tunnels=len(hub.calls),
            bytes_from_caller=sum(service.bytes_from_caller for service in services),
            bytes_to_caller=sum(service.bytes_to_caller for service in services),
            bypass=_by_last_label(hub.board.decisions),
            opens=_by_last_label(metrics.opens),
            closes=_by_last_label(metrics.closes),
            global_requests_in_last_minute=guards.started_last_minute,
            total_account_in_flight=guards.in_flight,
            accounts_in_cooldown=guards.in_cooldown,
            services=services,
            denials=list(hub.denials),
        )

    async def binding_events(self) -> list[BindingEventView]:
        return [
            BindingEventView(e.owner, *_split(e.name), e.instance, e.timestamp_unix, e.action)
            for e in self._hub.pins.events
        ]

    async def close_tunnel(self, id: str) -> bool:
        if (call := self._hub.calls.get(id)) is not None:
            call.flow.reset(_CLOSED)
        return call is not None

    async def drop_session(self, id: str) -> bool:
        if (session := self._hub.sessions.get(id)) is not None:
            session.abort(closes.reset(_DROPPED), Status(Code.UNAVAILABLE, _DROPPED))
        return session is not None

    async def drain_instance(self, topic: str) -> bool:
        for session in self._hub.sessions.values():
            if session.topic == topic and session.principal.topic.prefix == "sv":
                self._hub.withdraw(session)
                return True
        return False


def merge_services(parts: Iterable[ServiceView]) -> list[ServiceView]:
    merged: dict[str, ServiceView] = {}
    for part in parts:
        whole = merged.setdefault(part.name, ServiceView(part.name))
        whole.instances += part.instances
        whole.tunnels += part.tunnels
        whole.bytes_from_caller += part.bytes_from_caller
        whole.bytes_to_caller += part.bytes_to_caller
    return [merged[name] for name in sorted(merged)]


def _first(keys: Iterable[str], after: str, limit: int) -> list[str]:
    return sorted(filter(after.__lt__, keys))[:limit]


def _split(name: str) -> tuple[str, str]:
    service, _, digest = name.partition(" ")
    return service, digest


def _by_last_label(counts: Mapping[tuple[str, str], int]) -> dict[str, int]:
    sums: Counter[str] = Counter()
    for (_, label), count in counts.items():
        sums[label] += count
    return dict(sums)
