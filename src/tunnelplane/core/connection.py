"""Keeping one session with a gateway, through its failures."""

import math
import random
import secrets
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Final

import trio

from tunnelplane.config.addresses import Address
from tunnelplane.config.errors import ConfigError
from tunnelplane.config.proxies import proxy_from_environment
from tunnelplane.core.backoff import backoff
from tunnelplane.core.connection_attempt import FLUSH_SECONDS, Attempt
from tunnelplane.core.connection_failures import unreachable
from tunnelplane.core.connection_settings import Settings
from tunnelplane.core.context import Context
from tunnelplane.core.ended_key import EndedKey
from tunnelplane.core.pump import TlsContext
from tunnelplane.core.pump_choice import open_pump
from tunnelplane.core.session import Receivers, Session
from tunnelplane.core.token_renewal import Refresher, renew_tokens
from tunnelplane.core.tunnel import STOPPED
from tunnelplane.logs import Throttle, get_logger
from tunnelplane.net.nurseries import open_background
from tunnelplane.net.proxies.pool import Dialler
from tunnelplane.version import VERSION
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.errors import DeniedError, TunnelplaneError, UnavailableError
from tunnelplane.wire.features import OUR_FEATURES, Feature
from tunnelplane.wire.limits import EXTENSION_URI
from tunnelplane.wire.logins import TOKEN_CREDENTIAL, KeyEndedError
from tunnelplane.wire.topics import Topic, TopicError, init_for_topic, parse_topic

log = get_logger(__name__)

# How long new work waits for a session before it is refused.
SESSION_WAIT_SECONDS: Final = 3.0
# How often a named end looks for a new key in its file.
KEY_CHECK_SECONDS: Final = 2.0
# A refusal will not mend itself soon, and quick retries would count as guessing.
_REFUSED_BACKOFF_SECONDS: Final = (8.0, 16.0)
# The longest wait between tries while tunnels or new work depend on them.
_URGENT_BACKOFF_SECONDS: Final = 0.5
_ONE_LINK: Final = (
    "this gateway cannot share an identity among links, so it gets a link only as the only one"
)
_CLOSED: Final = UnavailableError("the connection has been closed", "connect again")


@dataclass(slots=True, eq=False)
class _Slot:
    """The place of one session: with any of the gateways, or with the one at `index`."""

    index: int | None
    session: Session | None = None
    # That of its last session, which the next one replaces.
    session_id: str = ""
    lost_at: float = -math.inf
    error: TunnelplaneError | None = None
    pause: trio.CancelScope = field(default_factory=trio.CancelScope)


class Connection:
    """An end's object that keeps a session with a gateway, or with each, through failures."""

    def __init__(self, settings: Settings, context: Context) -> None:
        self.settings = settings
        self.context = context
        self.receivers = Receivers()
        # Each is called once, in order, when there is next a session. This is an ordered set.
        self.awaiting_session: dict[Callable[[], None], None] = {}
        # Why there is no session, once every gateway has been tried.
        self.error: TunnelplaneError | None = None
        self.last_attempt: Attempt | None = None
        self.identity: Topic | None = settings.identity
        # Shows a gateway that two logins come from one process.
        self._secret = secrets.token_bytes(32)
        indexes = range(len(settings.gateways)) if settings.every_gateway else [None]
        self._slots = [_Slot(index) for index in indexes]
        self._announces_drain = False
        self._catalog = pb.Catalog()
        self._changes = trio.lowlevel.ParkingLot()
        self._stopping = False
        self._current: Session | None = None
        self._lifetime = trio.CancelScope(shield=True)
        self._waiting = 0
        self._nursery: trio.Nursery
        # Loading the system's CAs is slow, so a context serves until its files change.
        self._tls_context = lru_cache(maxsize=1)(context.pump.tls_context)
        self._ended_key = EndedKey()
        self._refresher = Refresher()
        self._throttle = Throttle(burst=5)

    @property
    def session(self) -> Session | None:
        """The session on which new work can start, if there is one."""
        if self._stopping:
            return None
        if self._current is None or self._current.leaving.is_set():
            self._current = next(iter(self.sessions), None)
        return self._current

    @property
    def sessions(self) -> list[Session]:
        """All that are not leaving. Only `every_gateway` makes them more than one."""
        held = (slot.session for slot in self._slots)
        return [session for session in held if session and not session.leaving.is_set()]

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
        if self.session is None and not self._waiting:
            self._hurry()
        self._waiting += 1
        try:
            with trio.move_on_after(SESSION_WAIT_SECONDS):
                while not (self.session or self._stopping or isinstance(self.error, DeniedError)):
                    await self._changes.park()
        finally:
            self._waiting -= 1
        if self.session is None:
            raise self._fresh_error()
        return self.session

    def replace_settings(self, settings: Settings) -> None:
        """A new key applies at once. The rest apply at the next connect, which is not put off."""
        self.settings, self.context.resume_grace = settings, settings.resume_grace
        for slot in self._slots:
            slot.pause.cancel()

    def readiness(self) -> str | None:
        return None if self.session else self._fresh_error().cause

    def announce_drain(self) -> None:
        """Ask gateways to send new work to other instances."""
        self._announces_drain = True
        for session in self.sessions:
            _send_drain(session)

    def announce_catalog(self, catalog: pb.Catalog) -> None:
        """Tell gateways what this terminator offers, now and at each login."""
        self._catalog = catalog
        for session in self.sessions:
            session.send_catalog(catalog)

    async def run(self) -> None:
        """Stay connected until `stop`. Cancellation does not end it, so that it can flush."""
        with self._lifetime:
            async with open_background() as self._nursery, trio.open_nursery() as slots:
                self._nursery.start_soon(self._refresher.run, self.settings)
                for slot in self._slots:
                    slots.start_soon(self._keep, slot)

    def stop(self) -> None:
        self._stopping = True
        self._publish(_CLOSED)
        self._lifetime.deadline = trio.current_time() + FLUSH_SECONDS
        for slot in self._slots:
            if slot.session:
                slot.session.stream.finish()
        self._cancel_if_stopped()

    def _cancel_if_stopped(self) -> None:
        if self._stopping and not any(slot.session for slot in self._slots):
            self._lifetime.cancel()

    def _fresh_error(self) -> TunnelplaneError:
        error = self.error or unreachable(self.settings.gateways[0], "no answer yet")
        return type(error)(error.cause, error.remedy)

    def _publish(self, error: TunnelplaneError | None) -> None:
        self.error = error
        self._changes.unpark_all()

    async def _keep(self, slot: _Slot) -> None:
        failures = turn = 0
        while not self._stopping:
            gateways = self.settings.gateways
            if slot.index is not None:
                gateways = gateways[slot.index : slot.index + 1]
            for _ in gateways:
                error, served = await self._try(slot, gateways[turn % len(gateways)])
                turn += 1
                if self._stopping:
                    return
                event = "disconnected" if served else "cannot connect"
                if isinstance(error, KeyEndedError):
                    self._ended_key.report(error)
                else:
                    self._throttle(log.warning, event, cause=error.cause, remedy=error.remedy)
                if served:
                    break
            failures, slot.error = 0 if served else failures + 1, error
            if all(each.error for each in self._slots):
                self._publish(error)
            if isinstance(error, KeyEndedError) and not served:
                with trio.CancelScope() as slot.pause:
                    await self._ended_key.wait(self.settings.credentials)
                continue
            # After a revocation, the key's file may already hold its successor.
            if not (error.retryable or served):
                seconds = random.uniform(*_REFUSED_BACKOFF_SECONDS)
            elif self._is_urgent(slot):
                seconds = min(backoff(failures), _urgent_backoff())
            else:
                seconds = backoff(failures)
            with trio.move_on_after(seconds) as slot.pause:
                await trio.sleep_forever()

    def _is_urgent(self, slot: _Slot) -> bool:
        """Idle callers are not, so a crowd of them leaves a new gateway to those with work."""
        if self._waiting:
            return True
        is_needed = bool(self.context.tunnels) or self.settings.identity is not None
        return is_needed and trio.current_time() - slot.lost_at < 2 * SESSION_WAIT_SECONDS

    def _hurry(self) -> None:
        deadline = trio.current_time() + _urgent_backoff()
        for slot in self._slots:
            if slot.error and slot.error.retryable:
                slot.pause.deadline = min(slot.pause.deadline, deadline)

    async def _try(self, slot: _Slot, gateway: Address) -> tuple[TunnelplaneError, bool]:
        """Hold a session to its end. Say why it ended, and whether the gateway took us."""
        while any(Feature.PROCESS_SECRET not in each.features for each in self.sessions):
            await self._changes.park()
        identity = self.identity
        attempt = await self._log_in(slot, gateway)
        if attempt.served and attempt.session:
            # Another slot may have had to choose another identity meanwhile.
            if identity not in (None, self.identity):
                attempt.session.fail("this instance has taken another name")
            elif not self._may_keep(attempt.session, gateway):
                attempt.session.fail(_ONE_LINK)
                return DeniedError(f"{gateway}: {_ONE_LINK}", "upgrade it"), False
            else:
                attempt = await self._hold(slot, attempt)
        await attempt.done.wait()
        if attempt.identity_is_taken and self.sessions:
            cause = f"{attempt.error.cause}, though we hold it at another gateway"
            return DeniedError(cause, "upgrade this gateway, or list it only once"), False
        if attempt.identity_is_taken and self.settings.next_identity:
            if self.identity == identity:
                self.identity = self.settings.next_identity()
            return await self._try(slot, gateway)
        return attempt.error, attempt.served

    def _may_keep(self, session: Session, gateway: Address) -> bool:
        sessions = [session, *self.sessions]
        if len(self._slots) == 1 or all(Feature.PROCESS_SECRET in s.features for s in sessions):
            return True
        if len(sessions) == 1:
            remedy = "upgrade it, for a link to every gateway"
            log.warning("keeping one link", gateway=gateway, cause=_ONE_LINK, remedy=remedy)
        return len(sessions) == 1

    async def _log_in(self, slot: _Slot, gateway: Address) -> Attempt:
        await self._refresher.refresh(self.settings)
        attempt, context = Attempt(gateway), self.context
        self.last_attempt = attempt
        prepare = partial(self._prepare, slot)
        self._nursery.start_soon(
            attempt.run, context, prepare, self.receivers, self.settings.keepalive
        )
        await attempt.answered.wait()
        return attempt

    async def _hold(self, slot: _Slot, attempt: Attempt) -> Attempt:
        """Use a session until it ends, or its successor under a new key. Returns the last."""
        self._take_up(slot, attempt)
        seconds = KEY_CHECK_SECONDS
        while not attempt.done.is_set():
            watches = self.settings.key_is_in_file and self.settings.identity is not None
            with trio.move_on_after(seconds if watches else math.inf) as slot.pause:
                await attempt.done.wait()
            seconds = KEY_CHECK_SECONDS
            if not await self._has_new_key(attempt):
                continue
            successor = await self._log_in(slot, attempt.gateway)
            if successor.served:
                self._take_up(slot, attempt := successor)
            else:
                seconds, error = random.uniform(*_REFUSED_BACKOFF_SECONDS), successor.error
                log.warning("keeping the old key", cause=error.cause, remedy=error.remedy)
        slot.session, slot.lost_at = None, trio.current_time()
        self._changes.unpark_all()
        self._cancel_if_stopped()
        return attempt

    async def _has_new_key(self, attempt: Attempt) -> bool:
        session = attempt.session
        if session is None or session.leaving.is_set() or self._stopping:
            return False
        try:
            now = await trio.to_thread.run_sync(self.settings.credentials, abandon_on_cancel=True)
        except (ConfigError, RuntimeError):
            return False  # The file may be half written, or no thread can be started just now.
        if TOKEN_CREDENTIAL in now and TOKEN_CREDENTIAL in attempt.credentials:
            return False  # The session takes a new token with no login.
        return now != attempt.credentials and Feature.PROCESS_SECRET in session.features

    def _take_up(self, slot: _Slot, attempt: Attempt) -> None:
        session = attempt.session
        assert session
        self.context.stats.reconnects += bool(slot.session_id)
        slot.session, slot.session_id, slot.error = session, session.ack.session_id, None
        if self.identity is None:
            with suppress(TopicError):
                self.identity = parse_topic(session.ack.assigned_id)
        if self._stopping:
            session.stream.finish()
            return
        self._ended_key.on_session()
        token = attempt.credentials.get(TOKEN_CREDENTIAL)
        if token and Feature.TOKEN_RENEWAL in session.features:
            self._nursery.start_soon(
                renew_tokens, session, token, lambda: self.settings, self._ended_key
            )
        self._publish(None)
        session.send_catalog(self._catalog)
        if self._announces_drain:
            _send_drain(session)
        pump = self.context.pump.name
        log.info("connected", gateway=attempt.gateway, identity=self.identity, pump=pump)
        waiting, self.awaiting_session = self.awaiting_session, {}
        for callback in waiting:
            callback()

    def _prepare(self, slot: _Slot) -> tuple[TlsContext | None, pb.InitConnection]:
        tls, init = self._load_tls(), init_for_topic(self.identity)
        init.credentials.update(self.settings.credentials())
        self._ended_key.on_sent(dict(init.credentials))
        init.relays_inbound = self.settings.relays_inbound
        init.resume_session_id = slot.session_id
        init.process_secret, init.every_gateway = self._secret, len(self._slots) > 1
        init.extensions.add(uri=EXTENSION_URI)
        init.features = OUR_FEATURES
        if self._catalog.complete:
            init.catalog.CopyFrom(self._catalog)
        init.client_sdk, init.client_version = "tunnelplane", VERSION
        return tls, init

    def _load_tls(self) -> TlsContext | None:
        files = self.settings.tls()
        return files.load(self._tls_context) if files else None


def _urgent_backoff() -> float:
    return random.uniform(_URGENT_BACKOFF_SECONDS / 2, _URGENT_BACKOFF_SECONDS)


def _send_drain(session: Session) -> None:
    if session.extended:
        session.send(pb.UpstreamMessage(drain=pb.Drain()))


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
