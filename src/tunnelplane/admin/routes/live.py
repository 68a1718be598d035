"""Seeing and ending what is live, on all the gateways of a cluster."""

from typing import Annotated, Literal

import msgspec

from tunnelplane.admin.endpoints import ApiEndpoint, ApiRequest, Change, Paging
from tunnelplane.admin.errors import ApiError
from tunnelplane.admin.replies import AuditRecord, Bindings, Done
from tunnelplane.admin.schemas import RequestBody
from tunnelplane.gateway import Operations
from tunnelplane.gateway.views import Page, ServiceView, SessionView, TunnelView


class AuditQuery(Paging):
    event_type: Literal["admin", "audit", "auth", "message"] | msgspec.UnsetType = msgspec.UNSET


class Drain(RequestBody):
    instance: Annotated[str, msgspec.Meta(max_length=1024, examples=["sv::pg::eu-1"])]


def _operations(request: ApiRequest) -> Operations:
    return request.managed.gateway.operations


async def _sessions(request: ApiRequest) -> Page[SessionView]:
    return await _operations(request).sessions(request.query.after, request.query.limit)


async def _instances(request: ApiRequest) -> Page[SessionView]:
    return await _operations(request).instances(request.query.after, request.query.limit)


async def _tunnels(request: ApiRequest) -> Page[TunnelView]:
    return await _operations(request).tunnels(request.query.after, request.query.limit)


async def _services(request: ApiRequest) -> Page[ServiceView]:
    whole = await _operations(request).services()
    rest = [service for service in whole.items if service.name > request.query.after]
    items = rest[: request.query.limit]
    return Page(items, items[-1].name if items != rest else "", whole.total, whole.unreachable)


async def _audit_events(request: ApiRequest) -> Page[AuditRecord]:
    query = request.query
    page = await _operations(request).audit_events(query.event_type or "", query.after, query.limit)
    records = [msgspec.json.decode(line) for line in page.items]
    return Page(records, page.next, page.total, page.unreachable)


async def _bindings(request: ApiRequest) -> Bindings:
    page = await _operations(request).bindings(request.query.after, request.query.limit)
    events = await _operations(request).binding_events()
    return Bindings(page.items, page.next, page.total, page.unreachable, recent_events=events)


async def _clear_bindings(request: ApiRequest) -> Done:
    count = await _operations(request).clear_bindings()
    request.audit(Change({"session_bindings_count": count}, {"session_bindings_count": 0}))
    return Done(True, f"cleared {count} bindings")


async def _close_tunnel(request: ApiRequest) -> Done:
    return _acted(
        request, await _operations(request).close_tunnel(request.id), "tunnel", request.id, "closed"
    )


async def _drop_session(request: ApiRequest) -> Done:
    found = await _operations(request).drop_session(request.id)
    return _acted(request, found, "session", request.id, "dropped")


async def _drain_instance(request: ApiRequest) -> Done:
    topic = request.body.instance
    return _acted(
        request, await _operations(request).drain_instance(topic), "instance", topic, "draining"
    )


def _acted(request: ApiRequest, found: bool, noun: str, id: str, state: str) -> Done:
    if not found:
        cause = f"no gateway that answered has the {noun} {id!r}"
        raise ApiError(404, "not_found", cause, f"GET /api/{noun}s lists them")
    request.audit(Change({noun: id, "state": "live"}, {noun: id, "state": state}))
    return Done(True, f"the {noun} is {state}")


ENDPOINTS = [
    ApiEndpoint(
        "GET",
        "/sessions",
        "list_sessions",
        "Who is connected",
        _sessions,
        Page[SessionView],
        Paging,
    ),
    ApiEndpoint(
        "DELETE",
        "/sessions/{id}",
        "drop_session",
        "End a session and reset its tunnels",
        _drop_session,
        Done,
    ),
    ApiEndpoint(
        "GET",
        "/services",
        "list_services",
        "Services and their traffic",
        _services,
        Page[ServiceView],
        Paging,
    ),
    ApiEndpoint(
        "GET",
        "/instances",
        "list_instances",
        "The sessions of services",
        _instances,
        Page[SessionView],
        Paging,
    ),
    ApiEndpoint(
        "POST",
        "/instances/drain",
        "drain_instance",
        "Choose an instance no more, until it connects again",
        _drain_instance,
        Done,
        body=Drain,
    ),
    ApiEndpoint(
        "GET",
        "/tunnels",
        "list_tunnels",
        "Live tunnels and requests, with their pins and byte counts",
        _tunnels,
        Page[TunnelView],
        Paging,
    ),
    ApiEndpoint(
        "DELETE", "/tunnels/{id}", "close_tunnel", "Reset a tunnel or request", _close_tunnel, Done
    ),
    ApiEndpoint(
        "GET",
        "/logs",
        "list_audit_events",
        "Recent audit records, newest first",
        _audit_events,
        Page[AuditRecord],
        AuditQuery,
    ),
    ApiEndpoint(
        "GET",
        "/proxy/session-bindings",
        "list_bindings",
        "Sticky bindings",
        _bindings,
        Bindings,
        Paging,
    ),
    ApiEndpoint(
        "POST",
        "/proxy/session-bindings/clear",
        "clear_bindings",
        "Forget all sticky bindings",
        _clear_bindings,
        Done,
    ),
]
