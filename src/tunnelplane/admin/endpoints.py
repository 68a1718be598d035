"""What a route declares, and what its handler is given."""

from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Annotated, Any, Final, NamedTuple

import msgspec
from msgspec import Meta
from starlette.requests import Request

from tunnelplane.admin.errors import ApiError
from tunnelplane.admin.ip_filter import client_address, why_blocked
from tunnelplane.admin.managed_gateway import ManagedGateway
from tunnelplane.admin.replies import RuntimeApply, Saved
from tunnelplane.admin.store import Rows
from tunnelplane.config.gateway import GatewayConfig
from tunnelplane.config.keys import hide_keys
from tunnelplane.gateway.views import MAX_PAGE
from tunnelplane.logs import get_logger

log = get_logger(__name__)

_ID_HEADERS: Final = ("x-request-id", "x-correlation-id", "x-trace-id")
_MAX_ID_CHARACTERS: Final = 128


class Paging(msgspec.Struct, forbid_unknown_fields=True):
    after: Annotated[str, Meta(max_length=1024, description="the last page's `next`")] = ""
    limit: Annotated[int, Meta(ge=1, le=MAX_PAGE)] = 100


class Change(NamedTuple):
    """A value before and after an edit, as the audit log shows it."""

    before: Any
    after: Any


@dataclass
class ApiRequest:
    """One request to the API, checked against its endpoint's types: what a handler is given."""

    endpoint: "ApiEndpoint"
    managed: ManagedGateway
    http: Request
    query: Any
    body: Any
    # Run once the reply has been sent.
    afterwards: Callable[[], None] | None = None

    @property
    def id(self) -> str:
        """What the path names."""
        return str(self.http.path_params["id"])

    async def change(self, edit: Callable[[Rows], Change], message: str) -> tuple[Change, Saved]:
        change, warnings = await self.managed.change(edit, self._check_still_let_in, self.audit)
        return change, Saved(True, True, message, warnings, RuntimeApply())

    def audit(self, change: Change) -> None:
        action, headers = self.endpoint.name, self.http.headers
        ids = (headers[name][:_MAX_ID_CHARACTERS] for name in _ID_HEADERS if headers.get(name))
        request_id, address = hide_keys(next(ids, "")), self.http.scope["client_address"]
        actor = {"kind": "admin_password", "id": address, "label": "admin"}
        details = change._asdict()
        self.managed.gateway.audit_admin_action(action, request_id, actor, details)
        text = hide_keys(msgspec.json.encode(details).decode())
        log.info("[ADMIN_AUDIT]", action=action, request_id=request_id, actor=address, details=text)

    def _check_still_let_in(self, config: GatewayConfig) -> None:
        scope = self.http.scope
        client = client_address(config.admin, scope["client"][0], scope["headers"])
        if cause := why_blocked(config.admin, client, datetime.now(UTC)):
            remedy = "put your address on the whitelist first, or do this from another one"
            raise ApiError(409, "lockout", f"this would lock you out, since {cause}", remedy)


_Handler = Callable[[ApiRequest], Awaitable[object]]


@dataclass(frozen=True)
class ApiEndpoint:
    """One method and path of the API, with its handler and its types."""

    method: str
    path: str  # below /api; its last part may be {id}
    name: str  # in the OpenAPI document and in the audit log
    summary: str
    handler: _Handler
    reply: Any
    query: Any = None
    body: Any = None
    status: int = 200


class EndpointList(list[ApiEndpoint]):
    """A module's endpoints, in the order in which it defines their handlers."""

    def add(
        self, method: str, path: str, summary: str, *, query: Any = None, body: Any = None
    ) -> Callable[[_Handler], _Handler]:
        """A decorator. The handler's name and return type become the endpoint's name and reply."""

        def register(handler: _Handler) -> _Handler:
            name, reply = handler.__name__, handler.__annotations__["return"]
            self.append(ApiEndpoint(method, path, name, summary, handler, reply, query, body))
            return handler

        return register
