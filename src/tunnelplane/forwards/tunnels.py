"""The caller's end of a tunnel: opening it, and resuming it."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Final

import trio

from tunnelplane.core.connection import Connection
from tunnelplane.core.session import Session
from tunnelplane.core.stats import Labels
from tunnelplane.core.tunnel import GAVE_UP, OPENING, SUSPENDED, State, Tunnel, tunnel_options
from tunnelplane.forwards.explainer import Explainer
from tunnelplane.forwards.refusals import Refusals
from tunnelplane.forwards.resumer import Resumer
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.errors import TunnelplaneError
from tunnelplane.wire.features import Feature
from tunnelplane.wire.limits import MAX_HINT_BYTES, MAX_STICKY_KEY_BYTES
from tunnelplane.wire.topics import parse_topic

# Longer than a terminator's own limit on a dial.
OPEN_SECONDS: Final = 30.0
_OPEN_AGAIN: Final = Feature.OPEN_AGAIN


@dataclass(frozen=True, slots=True)
class Target:
    """Where tunnels or requests go, and on whose behalf. Raises ValueError."""

    topic: str
    remote_hint: str = ""
    backend: str = ""
    grant: str = ""
    subject: str = ""  # TYPE:ID
    sticky: str = ""
    _: KW_ONLY
    # What a TCP listener's clients speak, where the service's catalog should not decide.
    protocol: str = ""
    # Whether a request whose dial failed is sent to another instance. A tunnel always is.
    retry_dial: bool = False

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
    def has_instances(self) -> bool:
        """Whether it is a bare `sv::NAME`, for which the gateway picks an instance."""
        return parse_topic(self.topic, wildcard=True).is_wildcard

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
            opens_again=self.has_instances,
        )


class Caller:
    """The caller's role in the tunnels that are opened with one request.

    It opens them, opens again at another instance after a refusal, and resumes them.
    """

    def __init__(
        self, connection: Connection, request: pb.TunnelOpen, idle_timeout: float = math.inf
    ) -> None:
        service = "::".join(request.target_topic.split("::")[:2]).removeprefix("sv::")
        self.labels = Labels("initiator", closes.PROTOCOL_NAMES[request.protocol], service)
        self._connection = connection
        self._request = request
        self._idle_timeout = idle_timeout
        # A tunnel is here from the first time that it is suspended.
        self._resumers: dict[Tunnel, Resumer] = {}
        # A tunnel is here while it is being opened again.
        self._refusals: dict[Tunnel, Refusals] = {}
        # Called when a tunnel has been opened again.
        self.on_reopen: Callable[[Tunnel], None] = lambda tunnel: None
        self._opens_again = request.opens_again

    async def get_session(self) -> Session:
        """The session on which to open. Having none counts as a failed open."""
        try:
            return self._connection.session or await self._connection.get_session()
        except TunnelplaneError as error:
            result = "unavailable" if error.retryable else "denied"
            self._connection.context.stats.count_open(self.labels, result)
            raise

    def may_open_again(self, session: Session) -> bool:
        return self._opens_again and _OPEN_AGAIN in session.features

    def open(self, session: Session) -> Tunnel:
        """Send an open. The tunnel can be written to at once."""
        context = self._connection.context
        resumable = session.extended and context.resume_grace > 0
        refusal = context.why_full(session, "", reserves=self.labels.protocol != "udp")
        # Until the accept, early bytes are kept for another instance.
        retains = resumable or self.may_open_again(session)
        tunnel = Tunnel(
            context,
            session,
            session.new_id(),
            tunnel_options(self.labels.protocol == "udp", session.extended, retains),
            self.labels,
            self,
            idle_timeout=self._idle_timeout,
            open_timeout=OPEN_SECONDS,
        )
        if refusal:
            tunnel.close(refusal, tell_peer=False)
            return tunnel
        message = pb.UpstreamMessage(tunnel_open=self._request)
        request = message.tunnel_open
        request.tunnel_id, request.resumable = tunnel.id, resumable
        session.send(message)
        if not session.extended:
            tunnel.mark_open(None)
        return tunnel

    def on_message(self, tunnel: Tunnel, message: pb.DownstreamMessage) -> None:
        if tunnel.state is SUSPENDED:
            self._resumers[tunnel].on_message(message)
        elif tunnel.state is OPENING and message.HasField("tunnel_accept"):
            seconds = trio.current_time() - tunnel.started
            self._connection.context.stats.open_seconds.observe(seconds)
            tunnel.mark_open(message.tunnel_accept)

    def on_refusal(self, tunnel: Tunnel, close: closes.Close) -> closes.Close | None:
        refusals, session = self._refusals.get(tunnel) or Refusals(), self._connection.session
        can_go_on = session and self.may_open_again(session) and not tunnel.endpoint.end
        if not (session and can_go_on and refusals.add(close)):
            return refusals.most_telling(close)
        self._refusals[tunnel] = refusals
        message = pb.UpstreamMessage(tunnel_open=self._request)
        request = message.tunnel_open
        request.tunnel_id = session.new_id()
        request.resumable = self._connection.context.resume_grace > 0
        request.tried_instances.extend(refusals.instances)
        session.send(message)
        tunnel.reopen(session, request.tunnel_id, OPEN_SECONDS)
        self.on_reopen(tunnel)
        return None

    def on_move(self, tunnel: Tunnel, previous: State) -> None:
        if self._refusals:
            self._refusals.pop(tunnel, None)
        if tunnel.state is SUSPENDED and tunnel not in self._resumers:
            self._resumers[tunnel] = Resumer(self._connection, tunnel, self._request)
        if resumer := self._resumers.get(tunnel):
            resumer.on_move(previous)
        if tunnel.failure:
            self._resumers.pop(tunnel, None)
            if previous is OPENING:
                self._connection.context.stats.count_open(self.labels, tunnel.failure.result_name)

    def on_finished(self, tunnel: Tunnel) -> None:
        tunnel.close()


async def open_tunnel(connection: Connection, request: pb.TunnelOpen) -> Tunnel:
    """Open a tunnel that Python reads and writes, and wait for its answer.

    Whoever gets it must release it. Raises a TunnelplaneError.
    """
    await trio.lowlevel.checkpoint()
    caller = Caller(connection, request)
    tunnel = caller.open(await caller.get_session())
    try:
        await tunnel.wait_while(OPENING)
        if tunnel.failure and not tunnel.accept:
            raise (await Explainer(connection, request).explain(tunnel.failure)).to_error()
    except BaseException:
        tunnel.reset(GAVE_UP)
        raise
    return tunnel
