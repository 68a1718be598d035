"""Seeing and ending what is live, on all the gateways of a cluster."""

from typing import Annotated, Literal

import msgspec

from tunnelplane.admin.endpoints import Call, Change, Endpoint, Paging
from tunnelplane.admin.errors import ApiError
from tunnelplane.admin.replies import AuditRecord, Bindings, Done
from tunnelplane.admin.schemas import Body
from tunnelplane.gateway.operations import Operations
from tunnelplane.gateway.views import Page, ServiceView, SessionView, TunnelView


class AuditQuery(Paging):
    event_type: Literal["admin", "audit", "auth", "message"] | msgspec.UnsetType = msgspec.UNSET


class Drain(Body):
    instance: Annotated[str, msgspec.Meta(max_length=1024, examples=["sv::pg::eu-1"])]


def _operations(call: Call) -> Operations:
    return call.operated.gateway.operations


async def _sessions(call: Call) -> Page[SessionView]:
    return await _operations(call).sessions(call.query.after, call.query.limit)


async def _instances(call: Call) -> Page[SessionView]:
    return await _operations(call).instances(call.query.after, call.query.limit)


async def _tunnels(call: Call) -> Page[TunnelView]:
    return await _operations(call).tunnels(call.query.after, call.query.limit)


async def _services(call: Call) -> Page[ServiceView]:
    whole = await _operations(call).services()
    rest = [service for service in whole.items if service.name > call.query.after]
    items = rest[: call.query.limit]
    return Page(items, items[-1].name if items != rest else "", whole.total, whole.unreachable)


async def _audit_events(call: Call) -> Page[AuditRecord]:
    query = call.query
    results, unreachable = await _operations(call).ask_all(
        "audit_events", query.event_type or "", query.after, query.limit + 1
    )
    lines = {key: line for _, part in results.values() for key, line in part.items()}
    keys = sorted(lines, reverse=True)[: query.limit]
    return Page(
        [msgspec.json.decode(lines[key]) for key in keys],
        keys[-1] if len(lines) > len(keys) else "",
        sum(total for total, _ in results.values()),
        unreachable,
    )


async def _bindings(call: Call) -> Bindings:
    page = await _operations(call).bindings(call.query.after, call.query.limit)
    events = await _operations(call).binding_events()
    return Bindings(page.items, page.next, page.total, page.unreachable, recent_events=events)


async def _clear_bindings(call: Call) -> Done:
    count = await _operations(call).clear_bindings()
    call.audit(Change({"session_bindings_count": count}, {"session_bindings_count": 0}))
    return Done(True, f"cleared {count} bindings")


async def _close_tunnel(call: Call) -> Done:
    return _acted(call, await _operations(call).close_tunnel(call.id), "tunnel", call.id, "closed")


async def _drop_session(call: Call) -> Done:
    found = await _operations(call).drop_session(call.id)
    return _acted(call, found, "session", call.id, "dropped")


async def _drain_instance(call: Call) -> Done:
    topic = call.body.instance
    return _acted(
        call, await _operations(call).drain_instance(topic), "instance", topic, "draining"
    )


def _acted(call: Call, found: bool, noun: str, id: str, state: str) -> Done:
    if not found:
        cause = f"no gateway that answered has the {noun} {id!r}"
        raise ApiError(404, "not_found", cause, f"GET /api/{noun}s lists them")
    call.audit(Change({noun: id, "state": "live"}, {noun: id, "state": state}))
    return Done(True, f"the {noun} is {state}")


ENDPOINTS = [
    Endpoint(
        "GET",
        "/sessions",
        "list_sessions",
        "Who is connected",
        _sessions,
        Page[SessionView],
        Paging,
    ),
    Endpoint(
        "DELETE",
        "/sessions/{id}",
        "drop_session",
        "End a session and reset its tunnels",
        _drop_session,
        Done,
    ),
    Endpoint(
        "GET",
        "/services",
        "list_services",
        "Services and their traffic",
        _services,
        Page[ServiceView],
        Paging,
    ),
    Endpoint(
        "GET",
        "/instances",
        "list_instances",
        "The sessions of services",
        _instances,
        Page[SessionView],
        Paging,
    ),
    Endpoint(
        "POST",
        "/instances/drain",
        "drain_instance",
        "Choose an instance no more, until it connects again",
        _drain_instance,
        Done,
        body=Drain,
    ),
    Endpoint(
        "GET",
        "/tunnels",
        "list_tunnels",
        "Live tunnels and requests, with their pins and byte counts",
        _tunnels,
        Page[TunnelView],
        Paging,
    ),
    Endpoint(
        "DELETE", "/tunnels/{id}", "close_tunnel", "Reset a tunnel or request", _close_tunnel, Done
    ),
    Endpoint(
        "GET",
        "/logs",
        "list_audit_events",
        "Recent audit records, newest first",
        _audit_events,
        Page[AuditRecord],
        AuditQuery,
    ),
    Endpoint(
        "GET",
        "/proxy/session-bindings",
        "list_bindings",
        "Sticky bindings",
        _bindings,
        Bindings,
        Paging,
    ),
    Endpoint(
        "POST",
        "/proxy/session-bindings/clear",
        "clear_bindings",
        "Forget all sticky bindings",
        _clear_bindings,
        Done,
    ),
]
