"""What answers on a gateway's admin address: the IP filter, then the probes or the API."""

from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any

from tunnelplane.admin.errors import ApiError
from tunnelplane.admin.ip_filter import client_address, why_blocked
from tunnelplane.admin.listener import serve_app
from tunnelplane.admin.managed_gateway import ManagedGateway, open_managed_gateway
from tunnelplane.admin.redeemer import Redeemer
from tunnelplane.admin.server import PROBE_PATHS, Probes, respond
from tunnelplane.config.gateway import GatewayConfig
from tunnelplane.logs import Throttle, get_logger
from tunnelplane.net.nurseries import open_background

if TYPE_CHECKING:
    from tunnelplane.admin.api import Api

log = get_logger(__name__)


class AdminApp:
    """The ASGI app of a gateway's admin address."""

    def __init__(self, managed: ManagedGateway) -> None:
        self._managed = managed
        self._probes = Probes([managed.gateway], managed.gateway.why_not_ready)
        self._api: Api | None = None
        self._throttle = Throttle(interval=10, burst=5)

    async def __call__(self, scope: Any, receive: Any, send: Any) -> None:
        admin = self._managed.config.admin
        client = client_address(admin, scope["client"][0], scope["headers"])
        blocked = why_blocked(admin, client, datetime.now(UTC))
        if scope["type"] != "http" or (not blocked and scope["path"] in PROBE_PATHS):
            await self._probes(scope, receive, send)
        elif blocked:
            remedy = "connect from an address that the admin address's IP filter allows"
            self._throttle(log.warning, "admin request blocked", cause=blocked, remedy=remedy)
            await _refuse(send, ApiError(403, "ip_blocked", blocked, remedy))
        elif self._managed.api_is_on:
            await self._load_api()(scope | {"client_address": str(client)}, receive, send)
        else:
            cause = "the admin API is off, so the pages here are /metrics, /healthz and /readyz"
            remedy = "set admin.password_file or TUNNELPLANE_ADMIN_PASSWORD for the gateway"
            await _refuse(send, ApiError(404, "api_off", cause, remedy))

    def _load_api(self) -> "Api":
        """A gateway whose API is never used does not pay for it."""
        if self._api is None:
            from tunnelplane.admin.api import Api

            self._api = Api(self._managed)
        return self._api


@asynccontextmanager
async def open_gateway_with_admin(
    read_config: Callable[[], GatewayConfig], *, dev: bool = False
) -> AsyncIterator[ManagedGateway]:
    """Serve clients and the admin address in the block. Raises ConfigError or TunnelplaneError."""
    async with open_managed_gateway(read_config, dev=dev) as managed, open_background() as nursery:
        managed.gateway.serve_joins(Redeemer(managed))
        if address := managed.state.files.config.admin.listen:
            managed.admin_address = await nursery.start(
                serve_app, address, AdminApp(managed), lambda: managed.state.files.tls
            )
        yield managed


async def _refuse(send: Any, error: ApiError) -> None:
    await respond(send, error.status, b"application/json", error.body())
