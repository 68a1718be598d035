"""Seeing and ending what is live, on all the gateways of a cluster."""

from typing import Annotated, Literal

import msgspec
from msgspec.structs import astuple

from tunnelplane.admin.endpoints import ApiRequest, Change, EndpointList, Paging
from tunnelplane.admin.errors import ApiError
from tunnelplane.admin.replies import AuditRecord, Bindings, Done
from tunnelplane.admin.schemas import RequestBody
from tunnelplane.gateway import Operations
from tunnelplane.gateway.views import FoundPage, Page, Search, ServiceView, SessionView, TunnelView

ENDPOINTS = EndpointList()


class AuditQuery(Paging):
    event_type: Literal["admin", "audit", "auth", "message"] | msgspec.UnsetType = msgspec.UNSET


class Filtered(Paging):
    filter: (
        Annotated[str, msgspec.Meta(max_length=256, description="words that each row must hold")]
        | msgspec.UnsetType
    ) = msgspec.UNSET


class Drain(RequestBody):
    instance: Annotated[str, msgspec.Meta(max_length=1024, examples=["sv::pg::eu-1"])]


def _operations(request: ApiRequest) -> Operations:
    return request.managed.gateway.operations


@ENDPOINTS.add("GET", "/sessions", "Who is connected", query=Filtered)
async def list_sessions(request: ApiRequest) -> FoundPage[SessionView]:
    query, operations = request.query, _operations(request)
    if query.filter is msgspec.UNSET:
        return FoundPage(*astuple(await operations.sessions(query.after, query.limit)))
    return await operations.find_sessions(Search(query.after, query.limit, query.filter))


@ENDPOINTS.add("DELETE", "/sessions/{id}", "End a session and reset its tunnels")
async def drop_session(request: ApiRequest) -> Done:
    found = await _operations(request).drop_session(request.id)
    return _acted(request, found, "session", request.id, "dropped")


@ENDPOINTS.add("GET", "/services", "Services and their traffic", query=Paging)
async def list_services(request: ApiRequest) -> Page[ServiceView]:
    whole = await _operations(request).services()
    rest = [service for service in whole.items if service.name > request.query.after]
    items = rest[: request.query.limit]
    return Page(items, items[-1].name if items != rest else "", whole.total, whole.unreachable)


@ENDPOINTS.add("GET", "/instances", "The sessions of services", query=Paging)
async def list_instances(request: ApiRequest) -> Page[SessionView]:
    return await _operations(request).instances(request.query.after, request.query.limit)


@ENDPOINTS.add(
    "POST", "/instances/drain", "Choose an instance no more, until it connects again", body=Drain
)
async def drain_instance(request: ApiRequest) -> Done:
    topic = request.body.instance
    found = await _operations(request).drain_instance(topic)
    return _acted(request, found, "instance", topic, "draining")


@ENDPOINTS.add(
    "GET", "/tunnels", "Live tunnels and requests, with their pins and byte counts", query=Filtered
)
async def list_tunnels(request: ApiRequest) -> FoundPage[TunnelView]:
    query, operations = request.query, _operations(request)
    if query.filter is msgspec.UNSET:
        return FoundPage(*astuple(await operations.tunnels(query.after, query.limit)))
    return await operations.find_tunnels(Search(query.after, query.limit, query.filter))


@ENDPOINTS.add("DELETE", "/tunnels/{id}", "Reset a tunnel or request")
async def close_tunnel(request: ApiRequest) -> Done:
    found = await _operations(request).close_tunnel(request.id)
    return _acted(request, found, "tunnel", request.id, "closed")


@ENDPOINTS.add("GET", "/logs", "Recent audit records, newest first", query=AuditQuery)
async def list_audit_events(request: ApiRequest) -> Page[AuditRecord]:
    query = request.query
    page = await _operations(request).audit_events(query.event_type or "", query.after, query.limit)
    records = [msgspec.json.decode(line) for line in page.items]
    return Page(records, page.next, page.total, page.unreachable)


@ENDPOINTS.add("GET", "/proxy/session-bindings", "Sticky bindings", query=Paging)
async def list_bindings(request: ApiRequest) -> Bindings:
    page = await _operations(request).bindings(request.query.after, request.query.limit)
    events = await _operations(request).binding_events()
    return Bindings(page.items, page.next, page.total, page.unreachable, recent_events=events)


@ENDPOINTS.add("POST", "/proxy/session-bindings/clear", "Forget all sticky bindings")
async def clear_bindings(request: ApiRequest) -> Done:
    count = await _operations(request).clear_bindings()
    request.audit(Change({"session_bindings_count": count}, {"session_bindings_count": 0}))
    return Done(True, f"cleared {count} bindings")


def _acted(request: ApiRequest, found: bool, noun: str, id: str, state: str) -> Done:
    if not found:
        cause = f"no gateway that answered has the {noun} {id!r}"
        raise ApiError(404, "not_found", cause, f"GET /api/{noun}s lists them")
    request.audit(Change({noun: id, "state": "live"}, {noun: id, "state": state}))
    return Done(True, f"the {noun} is {state}")
