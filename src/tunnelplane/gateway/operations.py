"""What an operator may see and do, on all the gateways of a cluster."""

import time
from collections.abc import Awaitable, Callable
from typing import TypeVar

from tunnelplane.cluster.bindings import Bindings, split_name
from tunnelplane.cluster.calls import Call, Calls
from tunnelplane.gateway import operator_calls as asked
from tunnelplane.gateway.members import Members
from tunnelplane.gateway.operator_calls import AuditPageQuery, Name, Nothing, PageQuery, Rows
from tunnelplane.gateway.search import Found, View, search
from tunnelplane.gateway.views import (
    MAX_PAGE,
    BindingEventView,
    BindingView,
    FoundPage,
    Page,
    Search,
    ServiceView,
    SessionView,
    Totals,
    TunnelView,
    merge_services,
)
from tunnelplane.wire.errors import UnavailableError

_T = TypeVar("_T")


class Operations:
    """The operator's view of a cluster: it asks every gateway, and merges their answers."""

    def __init__(self, calls: Calls, bindings: Bindings) -> None:
        self._calls = calls
        self._bindings = bindings
        self.members = Members()
        # Of the gateways that gave their totals last time: whether each answers a Search.
        self._searches: dict[str, bool] = {}
        calls.serve(asked.LEAVING, self._note_leaving)

    def announce_leaving(self, gateway_id: str) -> None:
        """So that the others do not report this gateway as silent once it has gone."""
        self._calls.tell_others(asked.LEAVING, Name(gateway_id))

    async def _note_leaving(self, gateway: Name) -> bool:
        self.members.note_leaving(gateway.name, time.time())
        return True

    async def sessions(self, after: str = "", limit: int = 100) -> Page[SessionView]:
        return await self._page(asked.SESSIONS, after, limit)

    async def instances(self, after: str = "", limit: int = 100) -> Page[SessionView]:
        """The sessions that are instances of a service."""
        return await self._page(asked.INSTANCES, after, limit)

    async def tunnels(self, after: str = "", limit: int = 100) -> Page[TunnelView]:
        return await self._page(asked.TUNNELS, after, limit)

    async def _page(self, call: Call[PageQuery, Rows[_T]], after: str, limit: int) -> Page[_T]:
        limit = min(max(limit, 1), MAX_PAGE)
        # One more than fits shows whether there is a next page.
        return _merge(*await self._calls.ask_all(call, PageQuery(after, limit + 1)), limit)

    async def find_sessions(self, query: Search) -> FoundPage[SessionView]:
        return await self._find(asked.FIND_SESSIONS, asked.SESSIONS, query)

    async def find_tunnels(self, query: Search) -> FoundPage[TunnelView]:
        return await self._find(asked.FIND_TUNNELS, asked.TUNNELS, query)

    async def _find(
        self, call: Call[Search, Found[View]], listing: Call[PageQuery, Rows[View]], query: Search
    ) -> FoundPage[View]:
        longer = query._replace(limit=query.limit + 1)

        async def ask(gateway: str) -> Found[View]:
            searches = self._searches.get(gateway)
            if searches is None:
                searches = (await self._calls.ask(gateway, asked.TOTALS, Nothing())).searches
            if searches:
                return await self._calls.ask(gateway, call, longer)
            # A gateway of the first release can only list its rows, so they are searched here.
            rows: dict[str, View] = {}
            while True:
                page = PageQuery(max(rows, default=""), MAX_PAGE)
                rows |= (more := (await self._calls.ask(gateway, listing, page)).rows)
                if len(more) < MAX_PAGE:
                    return await search(rows, rows.get, longer)

        results, unreachable = await self._calls.gather(ask)
        parts = {gateway: Rows(part.total, part.rows) for gateway, part in results.items()}
        merged = _merge(parts, unreachable, query.limit)
        offset = sum(part.before for part in results.values())
        return FoundPage(merged.items, merged.next, merged.total, unreachable, offset=offset)

    async def audit_events(self, event_type: str, before: str, limit: int) -> Page[str]:
        """The latest audit records as JSON, newest first."""
        query = AuditPageQuery(event_type, before, limit + 1)
        return _merge(*await self._calls.ask_all(asked.AUDIT_EVENTS, query), limit, reverse=True)

    async def totals(self) -> tuple[list[Totals], list[str]]:
        """This gateway's come first."""
        asked_at = time.time()
        results, unreachable = await self._calls.ask_all(asked.TOTALS, Nothing())
        self.members.note_answers(results, unreachable, asked_at)
        self._searches = {gateway: totals.searches for gateway, totals in results.items()}
        return list(results.values()), unreachable

    async def services(self) -> Page[ServiceView]:
        totals, unreachable = await self.totals()
        services = merge_services(service for each in totals for service in each.services)
        return Page(services, "", len(services), unreachable)

    async def close_tunnel(self, id: str) -> bool:
        return await self._did_any(asked.CLOSE_TUNNEL, id)

    async def drop_session(self, id: str) -> bool:
        return await self._did_any(asked.DROP_SESSION, id)

    async def drain_instance(self, topic: str) -> bool:
        """Resolve no more wildcards to it, until it connects again."""
        return await self._did_any(asked.DRAIN_INSTANCE, topic)

    async def _did_any(self, call: Call[Name, bool], name: str) -> bool:
        """False if no gateway has it. Raises UnavailableError if that is not known."""
        results, unreachable = await self._calls.ask_all(call, Name(name))
        if (found := any(results.values())) or not unreachable:
            return found
        cause = f"it may be on a gateway that does not answer: {', '.join(unreachable)}"
        raise UnavailableError(cause, "check that gateway and the broker, and try again")

    def serve_refresh(self, refresh: Callable[[], Awaitable[bool]]) -> None:
        """Let `refresh_all` on any gateway call `refresh` on this one."""
        self._calls.serve(asked.REFRESH, lambda _: refresh())

    async def refresh_all(self) -> list[str]:
        """Have every gateway read the store. Returns those that have not confirmed it."""
        refreshed, unreachable = await self._calls.ask_all(asked.REFRESH, Nothing())
        return [*unreachable, *(name for name in refreshed if not refreshed[name])]

    async def bindings(self, after: str = "", limit: int = 100) -> Page[BindingView]:
        """Raises RegistryUnavailable."""
        limit = min(max(limit, 1), MAX_PAGE)
        service, _, rest = after.partition(" ")
        digest, _, owner = rest.partition(" ")
        found = await self._bindings.page((owner, after and f"{service} {digest}"), limit + 1)
        last = found[limit - 1] if len(found) > limit else None
        return Page(
            [BindingView(b.owner, *split_name(b.name), b.instance) for b in found[:limit]],
            f"{last.name} {last.owner}" if last else "",
            await self._bindings.count(),
        )

    async def clear_bindings(self) -> int:
        """Raises RegistryUnavailable."""
        return await self._bindings.clear()

    async def binding_events(self) -> list[BindingEventView]:
        """Each gateway's latest, oldest first."""
        results, _ = await self._calls.ask_all(asked.BINDING_EVENTS, Nothing())
        events = (event for part in results.values() for event in part)
        return sorted(events, key=lambda event: event.timestamp_unix)


def _merge(
    results: dict[str, Rows[_T]], unreachable: list[str], limit: int, *, reverse: bool = False
) -> Page[_T]:
    rows = {key: row for part in results.values() for key, row in part.rows.items()}
    keys = sorted(rows, reverse=reverse)[:limit]
    total = sum(part.total for part in results.values())
    return Page([rows[k] for k in keys], keys[-1] if len(rows) > limit else "", total, unreachable)
