"""A running gateway: starting it, reloading it, and letting it go."""

import secrets
import socket
import time
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import AsyncExitStack, asynccontextmanager
from operator import attrgetter
from typing import Final, NoReturn

import trio
from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from tunnelplane.cluster.brokers import Broker, make_broker
from tunnelplane.cluster.registries import Registry, make_registry
from tunnelplane.config.addresses import Address
from tunnelplane.config.errors import ConfigError
from tunnelplane.config.gateway import GatewayConfig
from tunnelplane.core.pump import Pump
from tunnelplane.core.pump_choice import open_pump
from tunnelplane.gateway.audit.log import open_audit_log
from tunnelplane.gateway.certificates import Tls, load_tls
from tunnelplane.gateway.hub import Hub
from tunnelplane.gateway.links import Links
from tunnelplane.gateway.operations import Operations
from tunnelplane.gateway.policy import Policy
from tunnelplane.logs import get_logger
from tunnelplane.net.nurseries import open_background
from tunnelplane.net.sockets import accept_forever, listen
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.errors import TunnelplaneError
from tunnelplane.wire.grpc import Code, Status

log = get_logger(__name__)

_TICK_SECONDS: Final = 1.0
_POLL_SECONDS: Final = 0.02
# For the last messages to leave, once everything has been closed.
_FAREWELL_SECONDS: Final = 1.0
_SHUTTING_DOWN: Final = "the gateway is shutting down"
_FIXED_KEYS: Final = ("listen", "admin.listen", "store", "broker", "registry", "tenant_id")


class Gateway:
    """It is a Prometheus collector too."""

    def __init__(self, hub: Hub, tls: Tls | None, address: Address, *, dev: bool) -> None:
        self.address = address
        self.hub = hub
        self.links = Links(hub, tls and tls.context)
        self.operations = Operations(hub)
        self._dev = dev
        self._tls = tls
        self._accepting = trio.CancelScope()
        _warn_if_expired(tls)

    def why_not_ready(self) -> str | None:
        if close := self.hub.why_unavailable():
            return str(TunnelplaneError(close.cause, close.remedy))
        if failure := self.hub.audit.failure:
            return f"the audit log cannot be written: {failure}"
        return None

    def set_stopped(self, stopped: bool) -> None:
        """While stopped, this gateway refuses all that is new. Live tunnels go on, and resume."""
        self.hub.stopped = stopped

    async def reload(self, read_config: Callable[[], GatewayConfig]) -> bool:
        """Apply all of a new file or, if any of it cannot be used, nothing. Says which."""
        hub = self.hub
        try:
            config = await trio.to_thread.run_sync(read_config)
            self.apply(config, read_files=True)
        except ConfigError as error:
            hub.metrics.reloads["failed"] += 1
            remedy = "correct the file and send SIGHUP again; until then the old one applies"
            log.error("reload failed", cause=str(error), remedy=remedy)
            return False
        hub.metrics.reloads["applied"] += 1
        log.info(
            "reloaded", keys=len(config.keys), rules=len(config.acl), grants=len(config.grants)
        )
        return True

    def apply(self, config: GatewayConfig, *, read_files: bool = False) -> None:
        """Raises ConfigError, and then nothing has changed.

        Without `read_files` it cannot fail for a config whose addresses and paths are the same.
        """
        hub, tls = self.hub, self._tls
        for key in _FIXED_KEYS:
            if attrgetter(key)(config) != attrgetter(key)(hub.config):
                remedy = "restart the gateway to apply it, or change it back"
                raise ConfigError("cannot change in a reload", remedy, key=key)
        if read_files or config.tls != hub.config.tls:
            tls = load_tls(hub.pump, config.tls)
            if (tls is None) != (self._tls is None):
                raise ConfigError("cannot be turned on or off in a reload", "restart", key="tls")
            _warn_if_expired(tls)
        policy = Policy(config, dev=self._dev)
        hub.audit.use(config.audit.path)
        self._tls, self.links.tls = tls, tls and tls.context
        hub.apply(config, policy)

    async def drain(self) -> None:
        """Take nothing new, send the clients away, and wait for their flows up to the limit."""
        hub = self.hub
        hub.draining = True
        self._accepting.cancel()
        log.info("draining", sessions=len(hub.sessions))
        for session in hub.sessions.values():
            hub.withdraw(session)
            session.send_signal(pb.Signal.GRACEFUL_DISCONNECT, _SHUTTING_DOWN)
        await _wait_until(
            lambda: hub.board.is_idle and not hub.queued_bytes(), hub.config.drain_timeout_ms / 1000
        )
        for session in list(hub.sessions.values()):
            session.abort(
                closes.path_lost(_SHUTTING_DOWN), Status(Code.UNAVAILABLE, _SHUTTING_DOWN)
            )
        # Clients hang up first: a close from here could reset what they have yet to read.
        await _wait_until(lambda: not self.links.all, _FAREWELL_SECONDS)

    def collect(self) -> Iterator[Metric]:
        hub = self.hub
        hub.pump.report_routes()
        yield from hub.board.decisions.collect()
        yield from hub.metrics.collect(session.principal for session in hub.sessions.values())
        yield from hub.board.broker.collect()
        yield from hub.registry.collect()
        pump = GaugeMetricFamily("tunnelplane_pump_info", "The pump in use.", labels=("pump",))
        pump.add_metric((hub.pump.name,), 1)
        yield pump
        yield GaugeMetricFamily(
            "tunnelplane_gateway_queued_bytes",
            "Queued for clients or brokered.",
            hub.queued_bytes(),
        )
        yield GaugeMetricFamily(
            "tunnelplane_audit_failing",
            "1 while the audit log cannot be written.",
            hub.audit.failure is not None,
        )
        yield CounterMetricFamily(
            "tunnelplane_audit_dropped_records", "Records that were lost.", hub.audit.dropped
        )
        if self._tls is not None and self._tls.expires_at is not None:
            yield GaugeMetricFamily(
                "tunnelplane_certificate_expiry_timestamp_seconds",
                "When the gateway's certificate expires.",
                self._tls.expires_at,
            )

    async def _accept(self, listeners: list[socket.socket]) -> None:
        with self._accepting:
            await accept_forever(listeners, self.links.accept)
        for listener in listeners:
            listener.close()

    async def _tick(self) -> NoReturn:
        while True:
            await trio.sleep(_TICK_SECONDS)
            self.links.tick()
            self.hub.tick()


def _warn_if_expired(tls: Tls | None) -> None:
    if tls is not None and tls.expires_at is not None and tls.expires_at < time.time():
        remedy = "renew tls.cert_file, and send SIGHUP"
        log.warning("certificate expired", cause="clients will not trust it", remedy=remedy)


async def _wait_until(condition: Callable[[], bool], seconds: float) -> None:
    with trio.move_on_after(seconds):
        while not condition():
            await trio.sleep(_POLL_SECONDS)


@asynccontextmanager
async def open_gateway(
    config: GatewayConfig,
    *,
    dev: bool = False,
    pump: Pump | None = None,
    make_broker: Callable[[str, str], Broker] = make_broker,
    make_registry: Callable[[str, str, str], Registry] = make_registry,
) -> AsyncIterator[Gateway]:
    """Serve while the block runs. With `dev`, keys and the ACL are not consulted.

    Raises ConfigError or TunnelplaneError.
    """
    id = secrets.token_hex(8)
    policy = Policy(config, dev=dev)
    broker = make_broker(config.broker, id)
    registry = make_registry(config.registry, config.tenant_id, id)
    async with AsyncExitStack() as stack:
        listeners = stack.enter_context(listen(config.listen.host, config.listen.port))
        pump = pump or await stack.enter_async_context(open_pump())
        tls = load_tls(pump, config.tls)
        audit = await stack.enter_async_context(open_audit_log(config.audit.path, id))
        nursery = await stack.enter_async_context(open_background())
        hub = Hub(id, config, policy, pump, broker, registry, audit, nursery)
        address = Address(config.listen.host, listeners[0].getsockname()[1])
        gateway = Gateway(hub, tls, address, dev=dev)
        await nursery.start(broker.run, hub.board)
        await nursery.start(registry.run, hub)
        nursery.start_soon(hub.board.run)
        nursery.start_soon(gateway._tick)
        nursery.start_soon(gateway._accept, listeners)
        log.info("listening", address=address, pump=pump.name, tls=tls is not None, gateway=id)
        yield gateway
