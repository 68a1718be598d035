"""Keeping one session with a gateway, through its failures."""

import random
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from functools import lru_cache
from typing import Final

import trio

from tunnelplane.config.addresses import Address
from tunnelplane.config.errors import ConfigError
from tunnelplane.config.proxies import proxy_from_environment
from tunnelplane.core.connection_failures import explain, unreachable
from tunnelplane.core.connection_settings import Settings
from tunnelplane.core.context import Context
from tunnelplane.core.keepalive import run_with_keepalive
from tunnelplane.core.pump import Link, LinkEnd, LinkFault, TlsContext
from tunnelplane.core.pump_choice import open_pump
from tunnelplane.core.session import Receivers, Session
from tunnelplane.core.tunnel import STOPPED
from tunnelplane.logs import Throttle, get_logger
from tunnelplane.net.nurseries import open_background
from tunnelplane.net.proxies.dial import dial_through
from tunnelplane.net.proxies.pool import Dialler
from tunnelplane.net.sockets import describe, dial
from tunnelplane.version import VERSION
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.errors import DeniedError, TunnelplaneError, UnavailableError
from tunnelplane.wire.features import OUR_FEATURES
from tunnelplane.wire.grpc import Code, request_headers
from tunnelplane.wire.limits import EXTENSION_URI
from tunnelplane.wire.topics import Topic, TopicError, init_for_topic, parse_topic

log = get_logger(__name__)

CONNECT_SECONDS: Final = 10.0
# How long new work waits for a session before it is refused.
SESSION_WAIT_SECONDS: Final = 3.0
# How long the last messages get to reach the gateway.
FLUSH_SECONDS: Final = 3.0
_FIRST_BACKOFF_SECONDS: Final = 0.25
_MAX_BACKOFF_SECONDS: Final = 5.0
# A refusal will not mend itself soon, and quick retries would count as guessing.
_REFUSED_BACKOFF_SECONDS: Final = (8.0, 16.0)
_CLOSED: Final = UnavailableError("the connection has been closed", "connect again")


def backoff(failures: int) -> float:
    """A wait with full jitter, so that ends who failed together do not return together."""
    ceiling = _FIRST_BACKOFF_SECONDS * 2 ** min(failures, 16)
    return random.uniform(0, min(ceiling, _MAX_BACKOFF_SECONDS))


class Connection:
    """An end's object that keeps a session with a gateway, through failures."""

    def __init__(self, settings: Settings, context: Context) -> None:
        self.settings = settings
        self.context = context
        self.receivers = Receivers()
        # Each is called once, in order, when there is next a session. This is an ordered set.
        self.awaiting_session: dict[Callable[[], None], None] = {}
        # Why there is no session, once every gateway has been tried.
        self.error: TunnelplaneError | None = None
        self.identity: Topic | None = settings.identity
        self._session_id = ""
        self._announces_drain = False
        self._catalog = pb.Catalog()
        self._changes = trio.lowlevel.ParkingLot()
        self._stopping = False
        self._current: Session | None = None
        self._lifetime = trio.CancelScope(shield=True)
        self._pause = trio.CancelScope()
        # Loading the system's CAs is slow, so a context serves until its files change.
        self._tls_context = lru_cache(maxsize=1)(context.pump.tls_context)
        self._throttle = Throttle(burst=5)

    @property
    def session(self) -> Session | None:
        """The session on which new work can start, if there is one."""
        session = self._current
        return None if session is None or self._stopping or session.leaving.is_set() else session

    async def wait_session(self) -> Session:
        """Wait for as long as it takes."""
        while self.session is None:
            await self._changes.park()
        return self.session

    async def first_session(self) -> Session:
        """Wait until every gateway has been tried once, and raise if none took us."""
        while self.session is None:
            if self.error:
                raise self._fresh_error()
            await self._changes.park()
        return self.session

    async def get_session(self) -> Session:
        """Wait briefly if a reconnect may be under way. Raises a TunnelplaneError."""
        with trio.move_on_after(SESSION_WAIT_SECONDS):
            while not (self.session or self._stopping or isinstance(self.error, DeniedError)):
                await self._changes.park()
        if self.session is None:
            raise self._fresh_error()
        return self.session

    def replace_settings(self, settings: Settings) -> None:
        """They apply at the next connect, which need not wait out a refusal of the old ones."""
        self.settings, self.context.resume_grace = settings, settings.resume_grace
        self._pause.cancel()

    def readiness(self) -> str | None:
        return None if self.session else self._fresh_error().cause

    def announce_drain(self) -> None:
        """Ask gateways to send new work to other instances."""
        self._announces_drain = True
        if self.session and self.session.extended:
            self.session.send(pb.UpstreamMessage(drain=pb.Drain()))

    def announce_catalog(self, catalog: pb.Catalog) -> None:
        """Tell gateways what this terminator offers, now and at each login."""
        self._catalog = catalog
        if self.session:
            self.session.send_catalog(catalog)

    async def run(self) -> None:
        """Stay connected until `stop`. Cancellation does not end it, so that it can flush."""
        with self._lifetime:
            failures = turn = 0
            while not self._stopping:
                gateways = self.settings.gateways
                for _ in gateways:
                    error, served = await self._try(gateways[turn % len(gateways)])
                    turn += 1
                    if self._stopping:
                        return
                    event = "disconnected" if served else "cannot connect"
                    self._throttle(log.warning, event, cause=error.cause, remedy=error.remedy)
                    if served:
                        break
                failures = 0 if served else failures + 1
                self._publish(error)
                refused = random.uniform(*_REFUSED_BACKOFF_SECONDS)
                with trio.CancelScope() as self._pause:
                    # After a revocation, the key's file may already hold its successor.
                    await trio.sleep(backoff(failures) if error.retryable or served else refused)

    def stop(self) -> None:
        self._stopping = True
        self._publish(_CLOSED)
        if self._current:
            self._current.stream.finish()
            self._lifetime.deadline = trio.current_time() + FLUSH_SECONDS
        else:
            self._lifetime.cancel()

    def _fresh_error(self) -> TunnelplaneError:
        error = self.error or unreachable(self.settings.gateways[0], "no answer yet")
        return type(error)(error.cause, error.remedy)

    def _publish(self, error: TunnelplaneError | None) -> None:
        self.error = error
        self._changes.unpark_all()

    async def _try(self, gateway: Address) -> tuple[TunnelplaneError, bool]:
        """Run one session to its end. Say why it ended, and whether the gateway took us."""
        proxy = None
        try:
            tls, init = self._load_tls(), self._make_init()
            proxy = proxy_from_environment(gateway)
            with trio.fail_after(CONNECT_SECONDS):
                sock = await (dial_through(proxy, gateway) if proxy else dial(*gateway))
        except ConfigError as error:
            return DeniedError(f"{error.file}: {error.cause}", error.remedy), False
        except trio.TooSlowError:
            via = f" through proxy {proxy}" if proxy else ""
            return unreachable(gateway, f"no answer{via} within {CONNECT_SECONDS:g} s"), False
        except OSError as error:
            return unreachable(gateway, describe(error), error), False
        if proxy:
            log.info("using a proxy", gateway=gateway, proxy=proxy)
        with sock:
            link = self.context.pump.client_link(sock, tls, gateway.host)
            headers = request_headers(str(gateway), tls=tls is not None)
            session = Session(link, headers, init, self.receivers, self.context.stats.faults)
            end = LinkEnd(LinkFault.CLOSED, "")
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._attend, gateway, link, session)
                keepalive = self.settings.keepalive
                end = await run_with_keepalive(link, interval=keepalive, timeout=keepalive)
        served = bool(session.ack.session_id)
        taken = session.status and session.status.code == Code.ALREADY_EXISTS
        if taken and self.settings.next_identity:
            self.identity = self.settings.next_identity()
            return await self._try(gateway)
        return explain(gateway, session, end, tls=tls is not None), served

    async def _attend(self, gateway: Address, link: Link, session: Session) -> None:
        try:
            with trio.move_on_after(CONNECT_SECONDS):
                await session.greeted.wait()
            if session.ended.is_set() or not session.greeted.is_set():
                session.fail(f"no answer within {CONNECT_SECONDS:g} s")
                return
            self._take_up(gateway, session)
            await session.leaving.wait()
            await session.wait_can_leave()
            session.stream.finish()
            with trio.move_on_after(FLUSH_SECONDS):
                await session.ended.wait()
        finally:
            self._current = None
            session.fail("the gateway asked us to leave")
            link.close()

    def _take_up(self, gateway: Address, session: Session) -> None:
        self.context.stats.reconnects += bool(self._session_id)
        self._session_id = session.ack.session_id
        if self.identity is None:
            with suppress(TopicError):
                self.identity = parse_topic(session.ack.assigned_id)
        self._current = session
        self._publish(None)
        session.send_catalog(self._catalog)
        if self._announces_drain:
            self.announce_drain()
        pump = self.context.pump.name
        log.info("connected", gateway=gateway, identity=self.identity, pump=pump)
        waiting, self.awaiting_session = self.awaiting_session, {}
        for callback in waiting:
            callback()

    def _make_init(self) -> pb.InitConnection:
        init = init_for_topic(self.identity)
        init.credentials.update(self.settings.credentials())
        init.relays_inbound = self.settings.relays_inbound
        init.resume_session_id = self._session_id
        init.extensions.add(uri=EXTENSION_URI)
        init.features = OUR_FEATURES
        if self._catalog.complete:
            init.catalog.CopyFrom(self._catalog)
        init.client_sdk, init.client_version = "tunnelplane", VERSION
        return init

    def _load_tls(self) -> TlsContext | None:
        files = self.settings.tls()
        return files.load(self._tls_context) if files else None


@asynccontextmanager
async def open_connection(settings: Settings, pump_name: str = "") -> AsyncIterator[Connection]:
    """Start connecting, without waiting. Raises ConfigError for a bad file or variable.

    When the block ends, the tunnels that are still open are reset, and the gateway is told.
    """
    # The pump and the link outlive the block's cancellation, in order to tell it.
    async with open_background() as nursery:
        finished = trio.Event()
        context: Context = await nursery.start(_keep_context, pump_name, settings, finished)
        connection = Connection(settings, context)
        try:
            connection._load_tls()
            settings.credentials()
            for gateway in settings.gateways:
                proxy_from_environment(gateway)
        except BaseException:
            finished.set()
            raise
        nursery.start_soon(_run_then_set, connection, finished)
        try:
            yield connection
        finally:
            for tunnel in list(context.tunnels):
                tunnel.reset(STOPPED)
            connection.stop()


async def _keep_context(
    pump_name: str, settings: Settings, finished: trio.Event, task_status: trio.TaskStatus[Context]
) -> None:
    with trio.CancelScope(shield=True):
        async with open_pump(pump_name) as pump, open_background() as nursery:
            context = Context(pump, Dialler(nursery), settings.resume_grace)
            nursery.start_soon(context.timers.run)
            task_status.started(context)
            await finished.wait()


async def _run_then_set(connection: Connection, finished: trio.Event) -> None:
    try:
        await connection.run()
    finally:
        finished.set()
