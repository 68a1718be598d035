"""The admin API as a Starlette app: CORS, the password, routing, and errors as JSON."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import TYPE_CHECKING, Any, Final

import msgspec
import trio
from starlette.middleware.cors import CORSMiddleware
from starlette.requests import ClientDisconnect, Request
from starlette.responses import Response
from starlette.routing import Route, Router
from starlette.types import Receive, Scope, Send

from tunnelplane.admin import openapi, page
from tunnelplane.admin.endpoints import ApiEndpoint, ApiRequest
from tunnelplane.admin.errors import ApiError
from tunnelplane.admin.inputs import read_body, read_query
from tunnelplane.admin.logins import Logins
from tunnelplane.admin.replies import Routes
from tunnelplane.admin.routes import invitations, lists, live, overview, settings
from tunnelplane.admin.store import StoreError
from tunnelplane.config.errors import ConfigError
from tunnelplane.logs import Throttle, get_logger
from tunnelplane.version import VERSION
from tunnelplane.wire.errors import UnavailableError

if TYPE_CHECKING:
    from tunnelplane.admin.managed_gateway import ManagedGateway

log = get_logger(__name__)

_HEADERS: Final = {"cache-control": "no-store", "x-content-type-options": "nosniff"}
_CORS_HEADERS: Final = (
    *("authorization", "content-type", "x-api-key"),
    *("x-request-id", "x-correlation-id", "x-trace-id"),
)
_CORS_SECONDS: Final = 3600


class Api:
    """The admin API's ASGI app, for requests that have passed the IP filter."""

    def __init__(self, managed: "ManagedGateway") -> None:
        self._managed = managed
        self._logins = Logins()
        self._throttle = Throttle(interval=10, burst=5)
        self.endpoints = [
            *overview.ENDPOINTS,
            ApiEndpoint(
                "GET", "/version/routes", "list_routes", "The routes", self._routes, Routes
            ),
            ApiEndpoint(
                "GET", "/openapi.json", "get_openapi", "This document", self._openapi, dict
            ),
            *live.ENDPOINTS,
            *lists.ENDPOINTS,
            *invitations.ENDPOINTS,
            *settings.ENDPOINTS,
        ]
        resources: dict[str, _PathApp] = {}
        for endpoint in self.endpoints:
            resource = resources.setdefault(endpoint.path, _PathApp(managed))
            resource.by_method[endpoint.method] = endpoint
        routes = [
            *(Route(f"/api{p}".replace("{id}", "{id:path}"), app) for p, app in resources.items()),
            *page.routes(),
        ]
        self._router = Router(routes, redirect_slashes=False, default=_not_found)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        cors = self._managed.config.admin.cors
        origins = ("*",) if cors.mode == "permissive" else cors.allowed_origins
        methods = ("GET", "POST", "DELETE")
        app = CORSMiddleware(self._serve, origins, methods, _CORS_HEADERS, max_age=_CORS_SECONDS)
        await app(scope, receive, send)

    async def _serve(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            if f"{scope['path']}/".startswith("/api/"):
                self._authenticate(scope)
            await self._router(scope, receive, send)
        except ApiError as error:
            await _json(error.status, error.body(), error.headers)(scope, receive, send)
        except ClientDisconnect:
            pass

    def _authenticate(self, scope: Scope) -> None:
        password, client = self._managed.state.password, scope["client_address"]
        if isinstance(password, ConfigError):
            raise ApiError(503, "locked", password.cause, password.remedy)
        try:
            self._logins.check(scope["headers"], password, client, trio.current_time())
        except ApiError as error:
            self._throttle(log.warning, "admin login refused", client=client, cause=error)
            raise

    async def _routes(self, request: ApiRequest) -> Routes:
        return Routes(VERSION, {f"{e.method} /api{e.path}": True for e in self.endpoints})

    async def _openapi(self, request: ApiRequest) -> dict[str, Any]:
        return self._document

    @cached_property
    def _document(self) -> dict[str, Any]:
        return openapi.describe(self.endpoints)


class _PathApp:
    """The ASGI app of one path."""

    def __init__(self, managed: "ManagedGateway") -> None:
        self.by_method: dict[str, ApiEndpoint] = {}
        self._managed = managed

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        http = Request(scope, receive)
        endpoint = self.by_method.get("GET" if http.method == "HEAD" else http.method)
        if endpoint is None:
            allowed = ", ".join(self.by_method)
            error = ApiError(405, "wrong_method", "this path has no such method", f"use {allowed}")
            raise error.with_header("allow", allowed)
        query = endpoint.query and read_query(http, endpoint.query)
        body = endpoint.body and await read_body(http, endpoint.body)
        request = ApiRequest(endpoint, self._managed, http, query, body)
        with _as_api_errors():
            reply = await endpoint.handler(request)
        try:
            await _json(endpoint.status, msgspec.json.encode(reply), {})(scope, receive, send)
        finally:
            if request.afterwards:
                request.afterwards()


@contextmanager
def _as_api_errors() -> Iterator[None]:
    try:
        yield
    except ConfigError as error:
        raise ApiError(400, "invalid", str(error)) from None
    except UnavailableError as error:
        raise ApiError(503, "unavailable", error.cause, error.remedy) from None
    except StoreError as error:
        log.error("cannot save a change", cause=error.cause, remedy=error.remedy)
        raise ApiError(500, "store_failed", error.cause, error.remedy) from None


async def _not_found(scope: Scope, receive: Receive, send: Send) -> None:
    raise ApiError(404, "not_found", "there is no such path", "/api/version/routes lists them")


def _json(status: int, body: bytes, headers: dict[str, str]) -> Response:
    return Response(body, status, _HEADERS | headers, "application/json")
