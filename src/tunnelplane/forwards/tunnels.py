"""The caller's end of a tunnel: opening it, and resuming it."""

import math
from dataclasses import dataclass
from typing import Final

import trio

from tunnelplane.core.connection import Connection, backoff
from tunnelplane.core.pump import EndpointOptions, Framing
from tunnelplane.core.session import Session
from tunnelplane.core.stats import Labels
from tunnelplane.core.tunnel import State, Tunnel
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.errors import TunnelplaneError
from tunnelplane.wire.limits import MAX_HINT_BYTES, MAX_STICKY_KEY_BYTES
from tunnelplane.wire.topics import parse_topic

# Longer than a terminator's own limit on a dial.
OPEN_SECONDS: Final = 30.0
_RESUME_ATTEMPT_SECONDS: Final = 10.0
# Keeps the waits between attempts under 2 s.
_MAX_RESUME_BACKOFF_STEPS: Final = 3


@dataclass(frozen=True, slots=True)
class Target:
    """Where tunnels or requests go, and on whose behalf. Raises ValueError."""

    topic: str
    remote_hint: str = ""
    backend: str = ""
    grant: str = ""
    subject: str = ""  # TYPE:ID
    sticky: str = ""

    def __post_init__(self) -> None:
        parse_topic(self.topic, wildcard=True)
        if len(self.remote_hint.encode()) > MAX_HINT_BYTES:
            raise ValueError(f"the hint is longer than {MAX_HINT_BYTES} bytes: shorten it")
        if len(self.sticky.encode()) > MAX_STICKY_KEY_BYTES:
            raise ValueError(f"the sticky key is over {MAX_STICKY_KEY_BYTES} bytes: shorten it")
        if bool(self.grant) != bool(self.subject):
            raise ValueError("a grant and a subject go together: give both, or neither")
        if self.subject and not all(self.subject.partition(":")):
            raise ValueError(f"{self.subject!r} is not a subject: write TYPE:ID, as in user:u42")

    @property
    def authorization(self) -> pb.AuthorizationContext | None:
        if not self.grant:
            return None
        kind, _, id = self.subject.partition(":")
        subject = pb.PrincipalRef(principal_type=kind, principal_id=id)
        return pb.AuthorizationContext(
            authority_mode="on_behalf_of", subject=subject, grant_id=self.grant
        )

    def to_open(self, protocol: pb.TunnelOpen.Protocol.ValueType) -> pb.TunnelOpen:
        return pb.TunnelOpen(
            target_topic=self.topic,
            protocol=protocol,
            remote_hint=self.remote_hint,
            backend_name=self.backend,
            authorization=self.authorization,
            sticky_key=self.sticky,
        )


def labels_for(request: pb.TunnelOpen) -> Labels:
    service = "::".join(request.target_topic.split("::")[:2])
    return Labels(
        "initiator", closes.PROTOCOL_NAMES[request.protocol], service.removeprefix("sv::")
    )


class OutboundTunnel(Tunnel):
    """Making one sends its open, and it can be written to at once. `request` is not changed."""

    __slots__ = ("_connection", "_epoch", "_peer", "_request", "_started", "accept")

    def __init__(
        self,
        connection: Connection,
        session: Session,
        request: pb.TunnelOpen,
        *,
        idle_timeout: float = math.inf,
    ) -> None:
        context = connection.context
        datagrams = request.protocol == pb.TunnelOpen.UDP
        resumable = session.extended and context.resume_grace > 0
        options = EndpointOptions(
            framing=Framing.DATAGRAM if datagrams else Framing.STREAM,
            wait_for_credit=session.extended or not datagrams,
            retain=resumable and not datagrams,
        )
        # None until the answer comes, and for good from a gateway without the extension.
        self.accept: pb.TunnelAccept | None = None
        self._connection = connection
        self._request = request
        self._epoch = 0
        self._peer: pb.TunnelAck | None = None
        self._started = trio.current_time()
        labels = labels_for(request)
        super().__init__(
            context, session, session.new_id(), options, labels, idle_timeout=idle_timeout
        )
        message = pb.UpstreamMessage(tunnel_open=request)
        message.tunnel_open.tunnel_id, message.tunnel_open.resumable = self.id, resumable
        session.send(message)
        if not session.extended:
            context.stats.count_open(labels, "ok")
            self._opened("")

    async def run(self) -> closes.Close:
        if self.state is State.OPENING:
            await self._await_answer()
        return await super().run()

    def on_message(self, message: pb.DownstreamMessage) -> None:
        if message.HasField("tunnel_accept"):
            self._on_accept(message.tunnel_accept)
        elif message.HasField("tunnel_ack"):
            # It has overtaken the answer to a resume.
            self._peer = _later(self._peer, message.tunnel_ack)
        else:
            super().on_message(message)

    async def _await_answer(self) -> None:
        with trio.move_on_after(OPEN_SECONDS):
            while self.state is State.OPENING and not self.endpoint.end:
                await self._changes.park()
            return
        cause = f"no answer to the open within {OPEN_SECONDS:g} s"
        self.close(closes.unavailable(cause, "check the service's log"))

    def _on_accept(self, accept: pb.TunnelAccept) -> None:
        if self.state is State.OPENING:
            self.accept = accept
            self._context.stats.count_open(self.labels, "ok")
            self._context.stats.open_seconds.observe(trio.current_time() - self._started)
            self._opened(accept.session_token)
        elif self.state is State.SUSPENDED and self.session:
            if accept.HasField("position"):
                self._resume(self.session, _later(self._peer, accept.position))
            else:
                self.close(closes.reset("another program has taken the service's name"))

    def _on_close(self, close: closes.Close) -> None:
        if self.state is State.SUSPENDED and close.kind is closes.CloseKind.QUOTA:
            # The lost path's slot may not have been given back yet.
            close = closes.path_lost(close.cause, close.remedy)
        super()._on_close(close)

    def _end(self, close: closes.Close) -> None:
        if self.state is State.OPENING:
            self._context.stats.count_open(self.labels, close.result_name)
        super()._end(close)

    async def _await_resume(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._keep_asking)
            await super()._await_resume()
            nursery.cancel_scope.cancel()

    async def _keep_asking(self) -> None:
        failures = 0
        while self._awaits_resume:
            session = await self._connection.wait_session()
            if not self._awaits_resume:
                return
            if not session.extended:
                self.close(closes.reset(f"{self._loss.text}, and this one cannot resume"))
                return
            self._ask_to_resume(session)
            with trio.move_on_after(_RESUME_ATTEMPT_SECONDS):
                while self.session and self._awaits_resume:
                    await self._changes.park()
            if self._awaits_resume:
                self._tell_gateway(closes.path_lost("no answer to a resume"))
                await trio.sleep(backoff(min(failures, _MAX_RESUME_BACKOFF_STEPS)))
                failures += 1

    def _ask_to_resume(self, session: Session) -> None:
        assert self.accept
        self._epoch += 1
        self._peer = None
        self._claim(session, session.new_id())
        message = pb.UpstreamMessage(tunnel_open=self._request)
        request = message.tunnel_open
        request.tunnel_id, request.target_topic = self.id, self.accept.instance_topic
        request.session_token = self.token
        request.resume.CopyFrom(pb.Resume(epoch=self._epoch, position=self.endpoint.position()))
        session.send(message)


def _later(first: pb.TunnelAck | None, second: pb.TunnelAck) -> pb.TunnelAck:
    if first is None:
        return second
    return max(first, second, key=lambda ack: (ack.delivered, ack.fin, ack.limit))


async def get_session(connection: Connection, request: pb.TunnelOpen) -> Session:
    """The session on which to open `request`. Having none counts as a failed open."""
    try:
        return connection.session or await connection.get_session()
    except TunnelplaneError as error:
        result = "unavailable" if error.retryable else "denied"
        connection.context.stats.count_open(labels_for(request), result)
        raise


async def open_tunnel(connection: Connection, request: pb.TunnelOpen) -> OutboundTunnel:
    """Open a tunnel that Python reads and writes, and wait for its answer.

    A task of the connection runs it. The caller ends it with `close` and then `abort`, or with
    `abort` alone. Raises a TunnelplaneError.
    """
    await trio.lowlevel.checkpoint()
    tunnel = OutboundTunnel(connection, await get_session(connection, request), request)
    try:
        connection.context.nursery.start_soon(_own, tunnel)
        await tunnel.wait_while(State.OPENING)
    except BaseException:
        tunnel.reset(closes.reset("the caller gave up"))
        raise
    if tunnel.failure and not tunnel.accept:
        raise tunnel.failure.to_error()
    return tunnel


async def _own(tunnel: OutboundTunnel) -> None:
    with tunnel:
        await tunnel.run()
        await tunnel.wait_read()
