"""A stream's way from its first byte to a session: the key, the identity's lock, the ack."""

import time
import uuid
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Final

import trio
from google.protobuf.message import DecodeError

from tunnelplane.core.floods import TURN_SECONDS
from tunnelplane.core.pump import Stream, StreamHandler
from tunnelplane.gateway.dispatcher import Dispatcher
from tunnelplane.gateway.health import HealthCheck, is_health_check
from tunnelplane.gateway.in_force import InForce
from tunnelplane.gateway.joins import Joins
from tunnelplane.gateway.links import LOGIN_SECONDS, ClientLink
from tunnelplane.gateway.memory import Memory, StreamAccount
from tunnelplane.gateway.metrics import GatewayMetrics
from tunnelplane.gateway.outcomes import Reporter
from tunnelplane.gateway.policy import LoginRefused, Principal
from tunnelplane.gateway.policy.claims import Claims
from tunnelplane.gateway.session import Session
from tunnelplane.gateway.session_table import SessionTable
from tunnelplane.gateway.tokens.sessions import TokenSessions
from tunnelplane.logs import get_logger
from tunnelplane.net.failed_logins import FailedLogins
from tunnelplane.version import VERSION
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.closes import Close
from tunnelplane.wire.features import OUR_FEATURES
from tunnelplane.wire.grpc import (
    RESPONSE_HEADERS,
    Code,
    Headers,
    Status,
    check_request,
    plain_answer,
)
from tunnelplane.wire.limits import EXTENSION_URI
from tunnelplane.wire.message_limits import parse_upstream

log = get_logger(__name__)

# Past this many streams without an init, a link may have only one.
MAX_SILENT_STREAMS: Final = 2048
# How long a request that is not gRPC may go on sending after its answer.
_LINGER_SECONDS: Final = 1.0
FREE_FAILURES: Final = 5
FAILURE_WINDOW_SECONDS: Final = 30
FAILURE_DELAY_SECONDS: Final = 1.0
_MAX_SOURCES: Final = 4096


@dataclass(eq=False)
class Logins:
    """The starter of a `Login` for each new stream, with what they all need."""

    in_force: InForce
    sessions: SessionTable
    dispatcher: Dispatcher
    metrics: GatewayMetrics
    reporter: Reporter
    joins: Joins
    memory: Memory
    tokens: TokenSessions
    why_not_ready: Callable[[], str | None]

    def __post_init__(self) -> None:
        self.failures = FailedLogins(FREE_FAILURES, FAILURE_WINDOW_SECONDS, _MAX_SOURCES)
        # Streams that have not sent their init.
        self.silent_streams = 0

    def start(self, link: ClientLink, stream: Stream, headers: Headers) -> StreamHandler:
        if is_health_check(headers):
            return HealthCheck(stream, self.why_not_ready)
        login = Login(self, link, stream, headers)
        link.start_soon(login.run)
        return login


class Login:
    """The handler of one stream. Once it has a session, messages go to the dispatcher."""

    def __init__(self, logins: Logins, link: ClientLink, stream: Stream, headers: Headers) -> None:
        self._link = link
        self._peer, self._source = link.client_of(headers)
        self._logins = logins
        self._dispatch = logins.dispatcher.on_message
        self._stream = stream
        self._spoke = trio.Event()
        self._init = pb.InitConnection()
        self._principal: Principal | None = None
        self._token = ""
        self._token_check: trio.CancelScope | None = None
        self._claims: Claims | None = None
        self._refusal: LoginRefused | None = None
        self._session: Session | None = None
        self._backlog: deque[bytes] = deque()
        self._end: tuple[Headers | None, str] | None = None
        self._answered = self._declined = False
        self._ended = trio.Event()
        self._silent = True
        link.silent_streams += 1
        logins.silent_streams += 1
        if answer := plain_answer(headers):
            self._answered = self._declined = True
            stream.decline(*answer)
        # A request for anything else is no failed login: balancers check with such requests.
        self._not_ours = check_request(headers)
        if status := self._not_ours:
            self._fail(LoginRefused(status.code, status.message, ""))
        elif link.silent_streams > 1 and logins.silent_streams > MAX_SILENT_STREAMS:
            self._fail(LoginRefused(Code.UNAVAILABLE, "too many streams have sent no init", ""))

    def on_headers(self, headers: Headers) -> None:
        """Only a client gets these."""

    def on_message(self, message: bytes) -> None:
        if self._session is not None:
            self._dispatch(self._session, message)
        elif self._silent:
            self._take_init(message)
        elif self._refusal is None:
            # No SDK waits for the ack. The stream's window bounds this until it is admitted.
            self._backlog.append(message)

    def on_end(self, trailers: Headers | None, detail: str) -> None:
        self._end = trailers, detail
        self._ended.set()
        if (session := self._session) is None:
            self._break_silence()
            # A stream that was reset counts against no limit, so it may not keep a place in line.
            if trailers is None and self._token_check:
                self._token_check.cancel()
        elif trailers is None:
            session.end(Status(Code.UNAVAILABLE, detail or "the link has ended"))
        else:
            session.left_in_order = True
            session.end(Status(Code.OK))

    def _take_init(self, encoded: bytes) -> None:
        self._break_silence()
        try:
            message = parse_upstream(encoded)
        except DecodeError:
            message = pb.UpstreamMessage()
        if not message.HasField("init"):
            self._fail(LoginRefused(Code.INVALID_ARGUMENT, "the first message must be init", ""))
            return
        self._init = message.init
        if message.init.HasField("join"):
            return
        try:
            policy = self._logins.in_force.policy
            self._token = policy.token_of(message.init)
            if self._token:
                self._token_check = trio.CancelScope()
            else:
                self._principal = policy.authenticate(message.init, str(uuid.uuid4()))
        except LoginRefused as refusal:
            self._fail(refusal)

    def _fail(self, refusal: LoginRefused) -> None:
        self._refusal = refusal.with_traceback(None)
        self._init = pb.InitConnection()
        self._backlog.clear()
        self._break_silence()

    def _on_reset(self, close: Close) -> None:
        """The stream held too much memory, or held it for too long."""
        self._fail(LoginRefused(Code.RESOURCE_EXHAUSTED, close.cause, close.remedy))
        self.on_end(None, close.cause)

    def _break_silence(self) -> None:
        if self._silent:
            self._silent = False
            self._link.silent_streams -= 1
            self._logins.silent_streams -= 1
            self._spoke.set()

    async def run(self) -> None:
        """Log in, and last as long as the session and its undecided tunnels."""
        with trio.move_on_after(LOGIN_SECONDS):
            await self._spoke.wait()
        if self._silent:
            cause = f"no init came within {LOGIN_SECONDS} s"
            self._fail(LoginRefused(Code.DEADLINE_EXCEEDED, cause, ""))
        if self._declined:
            with trio.move_on_after(_LINGER_SECONDS):
                await self._ended.wait()
        if self._init.HasField("join") and await self._join():
            return
        if self._token_check:
            with self._token_check:
                await self._check_token()
        if self._principal is None:
            await self._turn_away()
            return
        principal, memory = self._principal, self._logins.memory
        account = memory.open_stream(
            principal.key_name, str(principal.topic), self._stream, self._on_reset
        )
        try:
            await self._serve(principal, account)
        finally:
            memory.close_stream(account)

    async def _serve(self, principal: Principal, account: StreamAccount) -> None:
        async with trio.open_nursery() as nursery:
            try:
                session = await self._log_in(principal, account, nursery)
            except LoginRefused as refusal:
                self._fail(refusal)
                self._refuse(refusal)
                return
            if self._claims:
                self._logins.tokens.attend(session, self._claims)
            try:
                await self._catch_up(session)
                await session.done.wait()
            finally:
                session.end(Status(Code.UNAVAILABLE, "the gateway has stopped"))
                self._link.remove_session()

    async def _check_token(self) -> None:
        token, self._token = self._token, ""
        try:
            claims = await self._logins.tokens.verifier.verify_login(token, self._source)
            rules = self._logins.in_force.policy.tokens
            self._principal = rules.authenticate(claims, self._init, str(uuid.uuid4()), time.time())
            self._claims = claims
        except LoginRefused as refusal:
            self._fail(refusal)

    async def _join(self) -> bool:
        """Answer a join, which makes no session. False if it fails, as a login may."""
        try:
            answer = await self._logins.joins.answer(self._init.join, self._peer)
        except LoginRefused as refusal:
            self._fail(refusal)
            return False
        self._send_headers()
        ack = pb.ConnectionAck(join=answer, features=OUR_FEATURES)
        self._stream.send(pb.DownstreamMessage(connection_ack=ack).SerializeToString())
        self._finish(Status(Code.OK))
        self._link.drop_soon()
        return True

    async def _turn_away(self) -> None:
        if self._refusal is None:
            self._finish(Status(Code.INVALID_ARGUMENT, "the stream ended before its init"))
            return
        if self._not_ours:
            self._finish(self._not_ours)
            return
        # Only failures are slowed, so a good key is never locked out.
        failures, now = self._logins.failures, trio.current_time()
        too_many = failures.seconds_over_limit(self._source, now) > 0
        failures.add(self._source, now)
        if too_many:
            await trio.sleep(FAILURE_DELAY_SECONDS)
            self._refuse(self._refusal, audited=False)
            self._link.drop_soon()
        else:
            self._refuse(self._refusal)

    def _refuse(self, refusal: LoginRefused, *, audited: bool = True) -> None:
        self._logins.reporter.report_login(refusal, self._principal, self._peer, audited=audited)
        self._finish(refusal.status)

    def _finish(self, status: Status) -> None:
        self._send_headers()
        self._stream.finish(status.to_trailers())

    def _send_headers(self) -> None:
        if not self._answered:
            self._answered = True
            self._stream.send_headers(RESPONSE_HEADERS)

    async def _log_in(
        self, principal: Principal, account: StreamAccount, nursery: trio.Nursery
    ) -> Session:
        sessions, metrics, init = self._logins.sessions, self._logins.metrics, self._init
        ack = self._negotiate(principal)
        details = await sessions.lock_identity(principal, init)
        try:
            self._check_last(principal)
        except LoginRefused:
            sessions.unlock_identity(principal)
            raise
        ack.resumed = details.reconnections > 0
        ack.initial_connection_unix_ms = details.first_connected_ms
        ack.reconnection_count = details.reconnections

        principal = self._logins.in_force.policy.recheck_session(principal)
        session = Session(
            self._link, self._stream, principal, init, nursery, sessions.remove, account, self._peer
        )
        self._logins.memory.charge_catalogs(account, session.catalog)
        sessions.add(session)
        self._link.add_session(extended=session.extended)
        self._logins.reporter.report_session(session)
        metrics.reconnects += bool(init.resume_session_id)
        self._send_headers()
        session.send(pb.DownstreamMessage(connection_ack=ack))
        if principal.topic.workspace:
            session.send(pb.DownstreamMessage(config=pb.ConfigSnapshot()))
        log.info("session started", identity=session.topic, session=session.id, peer=self._peer)
        return session

    def _negotiate(self, principal: Principal) -> pb.ConnectionAck:
        ack = pb.ConnectionAck(
            session_id=principal.session_id,
            assigned_id=str(principal.topic) if principal.assigned else "",
            server_supported_extensions=[EXTENSION_URI],
            server_version=VERSION,
            features=OUR_FEATURES,
            caller_memory_bytes=self._logins.in_force.config.quotas.proxy.max_caller_memory_bytes,
            reserved_window=self._logins.in_force.config.quotas.proxy.reserved_window,
        )
        missing = ""
        for asked in self._init.extensions:
            supported = asked.uri == EXTENSION_URI
            ack.negotiated_extensions.add(
                uri=asked.uri,
                version=asked.version,
                supported=supported,
                rejection_reason="" if supported else "this gateway does not know it",
            )
            if asked.required and not supported:
                missing = repr(asked.uri[:200])
        if missing:
            self._send_headers()
            self._stream.send(pb.DownstreamMessage(connection_ack=ack).SerializeToString())
            cause = f"ERR_EXTENSION_UNSUPPORTED: {missing}"
            raise LoginRefused(Code.FAILED_PRECONDITION, cause, "do not require it")
        return ack

    def _check_last(self, principal: Principal) -> None:
        """Check what may have changed while the registry answered."""
        in_force = self._logins.in_force
        if self._refusal is not None:
            raise self._refusal
        in_force.policy.recheck_session(principal)
        if self._claims:
            in_force.policy.tokens.check(principal, self._claims, time.time())
        if in_force.draining:
            raise LoginRefused(Code.UNAVAILABLE, "the gateway is shutting down", "use another one")
        sessions, limit = self._logins.sessions, in_force.config.quotas.max_connections
        if len(sessions) >= limit and not sessions.make_room_for(principal):
            cause = f"the gateway has its limit of {limit} sessions"
            raise LoginRefused(Code.RESOURCE_EXHAUSTED, cause, "raise quotas.max_connections")

    async def _catch_up(self, session: Session) -> None:
        self._replay_some(session)
        while self._backlog and not session.ended:
            async with session.account.identity.key.working:
                self._replay_some(session)
        self._backlog.clear()
        self._session, self._init = session, pb.InitConnection()
        session.replaying = False
        self._stream.admit()
        if self._end is not None:
            self.on_end(*self._end)

    def _replay_some(self, session: Session) -> None:
        deadline = time.perf_counter() + TURN_SECONDS
        while self._backlog and not session.ended and time.perf_counter() < deadline:
            self._dispatch(session, self._backlog.popleft())
