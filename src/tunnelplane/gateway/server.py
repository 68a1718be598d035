"""A running gateway: starting it, reloading it, and letting it go."""

import secrets
import socket
import time
from collections.abc import AsyncIterator, Callable, Iterator, Mapping
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Final, NoReturn

import trio
from prometheus_client import Metric
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from tunnelplane.bypass.leg_table import LegTable
from tunnelplane.cluster.bindings import FileBindings
from tunnelplane.cluster.brokers import Broker, make_broker
from tunnelplane.cluster.calls import Calls
from tunnelplane.cluster.envelopes import Open, SessionMessage, Undelivered
from tunnelplane.cluster.registries import Registry, make_registry
from tunnelplane.cluster.router import EnvelopeRouter
from tunnelplane.config.addresses import Address
from tunnelplane.config.errors import ConfigError
from tunnelplane.config.gateway import GatewayConfig
from tunnelplane.core.pump import Pump
from tunnelplane.core.pump_choice import open_pump
from tunnelplane.gateway.audit.log import AuditLog, open_audit_log
from tunnelplane.gateway.balancing.balancer import Balancer
from tunnelplane.gateway.catalogs import Catalogs
from tunnelplane.gateway.certificates import Certificate, load_tls
from tunnelplane.gateway.dispatcher import Dispatcher
from tunnelplane.gateway.in_force import DRAINING, InForce
from tunnelplane.gateway.joins import Joins, Redeem
from tunnelplane.gateway.links import Links
from tunnelplane.gateway.logins import Logins
from tunnelplane.gateway.memory import Memory
from tunnelplane.gateway.messages import Messages
from tunnelplane.gateway.metrics import GatewayMetrics
from tunnelplane.gateway.opener import Opener
from tunnelplane.gateway.operations import Operations
from tunnelplane.gateway.operator_calls import OperatorAnswers
from tunnelplane.gateway.outcomes import Reporter
from tunnelplane.gateway.policy import LoginRefused, Policy, RevokedKeys
from tunnelplane.gateway.recovery_waits import RecoveryWaits
from tunnelplane.gateway.session import Session
from tunnelplane.gateway.session_table import SessionTable
from tunnelplane.gateway.slices import for_each
from tunnelplane.gateway.slow_opens import SlowOpens
from tunnelplane.gateway.tokens.sessions import TokenSessions
from tunnelplane.gateway.tokens.verifier import Verifier
from tunnelplane.gateway.tunnel_table import TunnelTable
from tunnelplane.logs import get_logger
from tunnelplane.net.nurseries import open_background
from tunnelplane.net.sockets import listen
from tunnelplane.process_metrics import collect_process_metrics
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.errors import TunnelplaneError
from tunnelplane.wire.grpc import Code, Status

log = get_logger(__name__)

_TICK_SECONDS: Final = 1.0
# Expiries that come closer together than this are applied together.
_EXPIRY_SECONDS: Final = 0.2
# For the last messages to leave, once everything has been closed.
_HANG_UP_SECONDS: Final = 1.0
# For the opens that callers sent before they heard of a drain.
_CROSSING_SECONDS: Final = 0.5
_SHUTTING_DOWN: Final = "the gateway is shutting down"
_FIXED_KEYS: Final = (
    "listen",
    "websocket.listen",
    "admin.listen",
    "store",
    "broker",
    "registry",
    "tenant_id",
)


class Gateway:
    """A running gateway: it makes its parts, wires them, and is all that other packages see.

    It is also the Prometheus collector of all their metrics.
    """

    def __init__(
        self,
        id: str,
        config: GatewayConfig,
        address: Address,
        pump: Pump,
        broker: Broker,
        registry: Registry,
        audit: AuditLog,
        *,
        dev: bool,
    ) -> None:
        self.id = id
        self.address = address
        self._dev = dev
        self._applying = trio.Lock()
        self._pump = pump
        self._broker = broker
        self._registry = registry
        self._audit = audit
        self._tls = load_tls(pump, config.tls)
        _warn_if_expired(self._tls)
        self._revoked = RevokedKeys()
        policy = Policy(config, dev=dev, revoked=self._revoked)
        self._in_force = in_force = InForce(config, policy, broker, registry)
        self._metrics = metrics = GatewayMetrics()
        reporter = Reporter(metrics, audit)
        self._router = router = EnvelopeRouter()
        self._calls = calls = Calls(id, broker, registry, router)
        self._file_bindings = FileBindings(_bindings_file(config))
        bindings = registry.bindings or self._file_bindings
        self._balancer = balancer = Balancer(registry, bindings, config)

        self.legs = LegTable(id, broker, router)
        self.legs.set_bypass(config.quotas.proxy.local_bypass_enabled)
        self.sessions = sessions = SessionTable(id, registry, calls, balancer.directory.forget)
        self.memory = memory = Memory(pump, config.quotas)
        self.tunnels = tunnels = TunnelTable(
            in_force, self.legs, memory, balancer, metrics, reporter, sessions
        )
        self._slow_opens = slow = SlowOpens(in_force, sessions, tunnels, balancer)
        waits = RecoveryWaits(in_force, registry)
        opener = Opener(
            id, in_force, sessions, tunnels, balancer, audit, metrics, reporter, waits, slow
        )
        messages = Messages(in_force, broker, registry, sessions, audit, reporter)
        router.on(Open, opener.take_remote_open)
        router.on(SessionMessage, messages.deliver)
        router.on(Undelivered, messages.report_undelivered)
        self._catalogs = Catalogs(in_force, registry, balancer.directory, sessions, memory)
        self._verifier = Verifier(() if dev else config.issuers)
        self._tokens = tokens = TokenSessions(in_force, self._verifier, reporter)
        dispatcher = Dispatcher(broker, sessions, opener, messages, self._catalogs, metrics, tokens)
        joins = Joins(audit, lambda: self.ca)
        self.logins = Logins(
            in_force,
            sessions,
            dispatcher,
            metrics,
            reporter,
            joins,
            memory,
            tokens,
            self.why_not_ready,
        )
        self.links = Links(
            pump, self._tls and self._tls.context, in_force, metrics, self.logins.start
        )

        self.operations = Operations(calls, bindings)
        OperatorAnswers(
            id,
            in_force,
            pump,
            sessions,
            tunnels,
            balancer,
            metrics,
            reporter,
            audit.recent,
            partial(self.why_not_ready, ignoring_stop=True),
        ).serve(calls)

    async def start(
        self, nursery: trio.Nursery, listeners: list[socket.socket], websockets: list[socket.socket]
    ) -> None:
        nursery.start_soon(self._file_bindings.run)
        await nursery.start(self._broker.run, self._router)
        await nursery.start(self._registry.run, self)
        self._verifier.start(nursery)
        for task in (self.legs.run, self._calls.run, self._tick):
            nursery.start_soon(task)
        nursery.start_soon(self.links.serve, listeners, websockets)
        if websockets and (wanted := self.config.websocket.listen):
            address = Address(wanted.host, websockets[0].getsockname()[1])
            log.info("websocket listening", address=address, path=self.config.websocket.path)
        tls, pump = self._tls is not None, self._pump.name
        log.info("listening", address=self.address, pump=pump, tls=tls, gateway=self.id)

    @property
    def config(self) -> GatewayConfig:
        return self._in_force.config

    @property
    def draining(self) -> bool:
        return self._in_force.draining

    @property
    def stopped(self) -> bool:
        return self._in_force.stopped

    @property
    def is_alone(self) -> bool:
        return not self._registry.other_gateways()

    @property
    def ca(self) -> bytes:
        """The DER of `tls.ca_file`, or nothing."""
        return self._tls.ca if self._tls else b""

    def serve_joins(self, redeem: Redeem) -> None:
        self.logins.joins.redeem = redeem

    def remember_revoked(self, names: Mapping[str, str]) -> None:
        """Logins with these keys' hashes are told that they are revoked, and audited by name."""
        self._revoked.add(names)

    def was_revoked(self, key_hash: str) -> bool:
        return bool(self._revoked.name_of(key_hash))

    def why_not_ready(self, *, ignoring_stop: bool = False) -> str | None:
        # A stop is the one obstacle that a resume passes.
        close = self._in_force.why_unavailable(resumes=ignoring_stop)
        if close := DRAINING if self.draining else close:
            return str(TunnelplaneError(close.cause, close.remedy))
        if failure := self._audit.failure:
            return f"the audit log cannot be written: {failure}"
        return None

    def set_stopped(self, stopped: bool) -> None:
        """While stopped, this gateway refuses all that is new. Live tunnels go on, and resume."""
        self._in_force.stopped = stopped

    def keep_recent_audit_records(self, keep: bool) -> None:
        self._audit.keeps_recent = keep

    def audit_admin_action(
        self, action: str, request_id: str, actor: object, details: object
    ) -> None:
        self._audit.administered(action, request_id, actor, details)

    def lock_lost(self, topic: str, session_id: str) -> None:
        self.sessions.lock_lost(session_id)

    def gateway_gone(self, gateway_id: str) -> None:
        self.legs.gateway_gone(gateway_id)

    async def reload(self, read_config: Callable[[], GatewayConfig]) -> bool:
        """Apply all of a new file or, if any of it cannot be used, nothing. Says which."""
        try:
            config = await trio.to_thread.run_sync(read_config)
            await self.apply(config, read_files=True)
        except ConfigError as error:
            self._metrics.reloads["failed"] += 1
            remedy = "correct the file and send SIGHUP again; until then the old one applies"
            log.error("reload failed", cause=str(error), remedy=remedy)
            return False
        self._metrics.reloads["applied"] += 1
        log.info(
            "reloaded", keys=len(config.keys), rules=len(config.acl), grants=len(config.grants)
        )
        return True

    async def apply(self, config: GatewayConfig, *, read_files: bool = False) -> None:
        """Raises ConfigError, and then nothing has changed.

        Without `read_files` it cannot fail for a config whose addresses and paths are the same.
        """
        async with self._applying:
            await self._apply(config, read_files=read_files)

    async def _apply(self, config: GatewayConfig, *, read_files: bool) -> None:
        tls = self._tls
        for key in _FIXED_KEYS:
            if attrgetter(key)(config) != attrgetter(key)(self.config):
                remedy = "restart the gateway to apply it, or change it back"
                raise ConfigError("cannot change in a reload", remedy, key=key)
        if read_files or config.tls != self.config.tls:
            tls = load_tls(self._pump, config.tls)
            if (tls is None) != (self._tls is None):
                raise ConfigError("cannot be turned on or off in a reload", "restart", key="tls")
            _warn_if_expired(tls)
        policy = await self._make_policy(config)
        await self._audit.use(config.audit.path)
        kept = {key.sha256 for key in config.keys}
        self._revoked.add({k.sha256: k.name for k in self.config.keys if k.sha256 not in kept})
        self._tls, self.links.tls = tls, tls and tls.context
        self._in_force.config, self._in_force.policy = config, policy
        self.legs.set_bypass(config.quotas.proxy.local_bypass_enabled)
        self._balancer.configure(config)
        self.memory.configure(config.quotas)
        self._file_bindings.use(_bindings_file(config))
        self._verifier.configure(() if self._dev else config.issuers)
        await for_each(self.sessions, self._recheck)
        await self.tunnels.recheck_all()

    async def _make_policy(self, config: GatewayConfig) -> Policy:
        revoked = self._revoked
        return await trio.to_thread.run_sync(lambda: Policy(config, dev=self._dev, revoked=revoked))

    def _recheck(self, session: Session) -> None:
        self._tokens.recheck(session)
        try:
            session.principal = self._in_force.policy.recheck_session(session.principal)
        except LoginRefused as refusal:
            cause, remedy = refusal.cause, refusal.remedy
            if not session.principal.assigned:  # Its callers must not take this for their own key.
                cause = f"{session.topic} has lost its access: {cause}"
                remedy = f"for whoever runs {session.topic}: {remedy}"
            session.reset(closes.denied(cause, remedy), refusal.status)

    async def drain(self) -> None:
        """Take nothing new, send the clients away, and wait for their tunnels up to the limit."""
        self._in_force.draining = True
        self.operations.announce_leaving(self.id)
        self.links.stop_accepting()
        log.info("draining", sessions=len(self.sessions))
        told = await self._send_callers_away() if self.config.reconnect_wait_ms else set()
        for session in self.sessions:
            if not session.draining:
                self.sessions.expect(session)
            self.sessions.withdraw(session)
            if session not in told:
                session.send_signal(pb.Signal.GRACEFUL_DISCONNECT, _SHUTTING_DOWN)
        with trio.move_on_after(self.config.drain_timeout_ms / 1000):
            await self.tunnels.wait_empty()
        for session in self.sessions:
            session.reset(
                closes.path_lost(_SHUTTING_DOWN), Status(Code.UNAVAILABLE, _SHUTTING_DOWN)
            )
        # Clients hang up first: a close from here could reset what they have yet to read.
        with trio.move_on_after(_HANG_UP_SECONDS):
            await self.links.closed.wait()

    async def _send_callers_away(self) -> set[Session]:
        """They go before the services, so that the opens which cross the signal are served."""
        callers = {each for each in self.sessions if each.principal.topic.prefix != "sv"}
        self._in_force.serves_crossing = True
        try:
            for session in callers:
                session.send_signal(pb.Signal.GRACEFUL_DISCONNECT, _SHUTTING_DOWN)
            with trio.move_on_after(_CROSSING_SECONDS):
                for session in callers:
                    await session.done.wait()
        finally:
            self._in_force.serves_crossing = False
        return callers

    def collect(self) -> Iterator[Metric]:
        self._pump.report_routes()
        yield from self.legs.decisions.collect()
        connected = [session.principal for session in self.sessions]
        yield from self._metrics.collect(connected, self.sessions.backend_health())
        yield from collect_process_metrics()
        yield from self._broker.collect()
        yield from self._registry.collect()
        pump = GaugeMetricFamily("tunnelplane_pump_info", "The pump in use.", labels=("pump",))
        pump.add_metric((self._pump.name,), 1)
        yield pump
        yield GaugeMetricFamily(
            "tunnelplane_gateway_queued_bytes",
            "Queued for clients or brokered.",
            self.memory.queued,
        )
        yield GaugeMetricFamily(
            "tunnelplane_gateway_memory_bytes", "Charged against the ceiling.", self.memory.used
        )
        yield GaugeMetricFamily(
            "tunnelplane_audit_failing",
            "1 while the audit log cannot be written.",
            self._audit.failure is not None,
        )
        yield CounterMetricFamily(
            "tunnelplane_audit_dropped_records", "Records that were lost.", self._audit.dropped
        )
        if self._tls is not None and self._tls.expires_at is not None:
            yield GaugeMetricFamily(
                "tunnelplane_certificate_expiry_timestamp_seconds",
                "When the gateway's certificate expires.",
                self._tls.expires_at,
            )

    async def _tick(self) -> NoReturn:
        while True:
            until_expiry = max(self._in_force.policy.stale_at - time.time(), _EXPIRY_SECONDS)
            await trio.sleep(min(_TICK_SECONDS, until_expiry))
            if self._in_force.policy.stale_at <= time.time():
                # The config is read under the lock, so that an old one never follows a reload.
                async with self._applying:
                    await self._apply(self.config, read_files=False)
            self.links.tick()
            now = trio.current_time()
            for session in self.sessions:
                session.keep_alive(now)
            self.tunnels.tick()
            self._catalogs.tick()
            self.operations.members.note_listed(self._registry.other_gateways(), time.time())
            self.memory.tick()
            self._slow_opens.tick()
            self._verifier.tick()
            self._balancer.guards.prune(trio.current_time())


def _warn_if_expired(tls: Certificate | None) -> None:
    if tls is not None and tls.expires_at is not None and tls.expires_at < time.time():
        remedy = "renew tls.cert_file, and send SIGHUP"
        log.warning("certificate expired", cause="clients will not trust it", remedy=remedy)


def _bindings_file(config: GatewayConfig) -> Path | None:
    """A cluster keeps its bindings in the registry."""
    wanted = config.scheduling.persist_session_bindings and config.registry == "memory"
    return config.session_bindings_file if wanted else None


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
    broker = make_broker(config.broker, id)
    registry = make_registry(config.registry, config.tenant_id, id)
    async with AsyncExitStack() as stack:
        listeners = stack.enter_context(listen(config.listen.host, config.listen.port))
        wanted = config.websocket.listen
        websockets = stack.enter_context(listen(*wanted)) if wanted else []
        pump = pump or await stack.enter_async_context(open_pump())
        audit = await stack.enter_async_context(open_audit_log(config.audit.path, id))
        nursery = await stack.enter_async_context(open_background())
        address = Address(config.listen.host, listeners[0].getsockname()[1])
        gateway = Gateway(id, config, address, pump, broker, registry, audit, dev=dev)
        await gateway.start(nursery, listeners, websockets)
        yield gateway
