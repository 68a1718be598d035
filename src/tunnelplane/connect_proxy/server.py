"""Putting the proxy together from its file."""

from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from functools import partial

import trio
from prometheus_client.registry import Collector

from tunnelplane.config.addresses import Address
from tunnelplane.config.errors import ConfigError
from tunnelplane.config.values import drain_timeout_ms
from tunnelplane.connect_proxy.clients import Clients
from tunnelplane.connect_proxy.config import ConnectConfig
from tunnelplane.connect_proxy.metrics import ProxyMetrics
from tunnelplane.connect_proxy.pool import DatabasePool, open_pool
from tunnelplane.connect_proxy.requests import RequestHandler
from tunnelplane.connect_proxy.tracing import open_tracer
from tunnelplane.connect_proxy.upstream import Upstream
from tunnelplane.core.connection import open_connection
from tunnelplane.core.connection_settings import settings_from_file
from tunnelplane.core.pump import TlsContext
from tunnelplane.core.pump_choice import open_pump
from tunnelplane.forwards.tunnels import Target
from tunnelplane.logs import get_logger
from tunnelplane.net.nurseries import open_background
from tunnelplane.net.sockets import accept_forever, listen

log = get_logger(__name__)


@dataclass(slots=True)
class Proxy:
    """A running CONNECT proxy."""

    address: Address
    _clients: Clients
    _pool: DatabasePool
    _accepting: trio.CancelScope
    _load_tls: Callable[[], TlsContext]

    async def reload(self) -> None:
        """Read the certificate and key again. Connections that are open keep the old ones."""
        try:
            self._clients.tls = self._load_tls()
        except ConfigError as error:
            remedy = "correct the file and send SIGHUP again; until then the old one applies"
            log.error("reload failed", cause=str(error), remedy=remedy)
        else:
            log.info("reloaded")

    def readiness(self) -> str | None:
        return "it is draining" if self._accepting.cancel_called else self._pool.readiness()

    async def drain(self) -> None:
        self._accepting.cancel()
        await self._clients.drain(drain_timeout_ms() / 1000)


@asynccontextmanager
async def open_proxy(config: ConnectConfig, pump_name: str = "") -> AsyncIterator[Proxy]:
    """Raises ConfigError, or a TunnelplaneError if the database or the address cannot be used."""
    async with AsyncExitStack() as stack:
        metrics = ProxyMetrics()
        collectors: list[Collector] = [metrics]
        connection = None
        if config.gateway:
            settings = settings_from_file(config.gateway)
            connection = await stack.enter_async_context(open_connection(settings, pump_name))
            pump = connection.context.pump
        else:
            pump = await stack.enter_async_context(open_pump(pump_name))
        load_tls = partial(config.server.tls_files.load, pump.tls_context)
        tls = load_tls()
        tracer = stack.enter_context(open_tracer(config.observability.otlp_endpoint))
        pool = await stack.enter_async_context(open_pool(config.policy))
        routes = {
            route.destination: Target(route.service, route.remote_hint) for route in config.routes
        }
        handler = RequestHandler(pool, Upstream(connection, routes), tracer, metrics)

        nursery = await stack.enter_async_context(open_background())
        clients = Clients(pump, tls, config.policy.client_ext_oid, handler, metrics, nursery)
        accepting = trio.CancelScope()
        address = await nursery.start(_accept, config.server.listen_addr, clients, accepting)
        proxy = Proxy(address, clients, pool, accepting, load_tls)
        if interval := config.policy.recheck_interval_ms:
            nursery.start_soon(handler.recheck_forever, interval / 1000)
        if config.admin.listen:
            from tunnelplane.admin import serve_admin
            from tunnelplane.core.metrics import EndCollector

            collectors += [EndCollector(connection)] if connection else []
            await nursery.start(serve_admin, config.admin.listen, collectors, proxy.readiness)
        log.info("listening", address=address, pump=pump.name)
        yield proxy


async def _accept(
    address: Address,
    clients: Clients,
    scope: trio.CancelScope,
    task_status: trio.TaskStatus[Address],
) -> None:
    with listen(*address) as sockets, scope:
        task_status.started(Address(*sockets[0].getsockname()[:2]))
        await accept_forever(sockets, clients.listener.accept)
