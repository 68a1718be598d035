"""The terminator's end of a tunnel."""

import math
import secrets
import socket
from collections.abc import Iterable

import trio

from tunnelplane.backends.choice import Choice
from tunnelplane.backends.finished_tunnels import SUPERSEDED, FinishedTunnel
from tunnelplane.backends.hosts.dial import dial_best, dial_error
from tunnelplane.backends.hosts.monitor import Monitor
from tunnelplane.backends.hosts.table import Host
from tunnelplane.backends.tunnel_table import UNKNOWN_TOKEN, TunnelTable
from tunnelplane.core.context import Context
from tunnelplane.core.session import Session
from tunnelplane.core.stats import Labels
from tunnelplane.core.tunnel import DRAINING, OPENING, SUSPENDED, State, Tunnel, tunnel_options
from tunnelplane.net.sockets import finish_dial, format_address
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.features import Feature
from tunnelplane.wire.forwarded import parse_peer
from tunnelplane.wire.proxy_protocol import encode_header


def _lower_limit(configured: int, asked: int) -> int:
    """An open can only lower a backend's limit. 0 is none."""
    return asked if asked > 0 and not 0 < configured < asked else max(configured, 0)


def _asked(request: pb.TunnelOpen) -> tuple[int, str, str, bool]:
    return request.protocol, request.remote_hint, request.backend_name, request.echo


class TerminatorEnd:
    """The terminator's role in one tunnel, which takes the caller's data from the start.

    Whoever dials the backend calls `accept` or `refuse`.
    """

    def __init__(
        self,
        context: Context,
        session: Session,
        request: pb.TunnelOpen,
        choice: Choice,
        table: TunnelTable,
        monitor: Monitor | None,
    ) -> None:
        self.backend = backend = choice.backend
        # The host that it has dialled. A UDP backend and a dialled hint have no monitor, and none.
        self.host: Host | None = None
        self._monitor = monitor
        stamp = request.stamp
        self._context = context
        self._choice = choice
        self._asked = _asked(request)
        self._table = table
        self._workspace = stamp.workspace
        self._caller_address = stamp.caller_address if backend.proxy_protocol else ""
        self._caller_extended = extended = stamp.caller_extended
        self._offers_resume = extended and request.resumable and context.resume_grace > 0
        self._epoch = 0
        self._ticket = stamp.ticket
        self._source = ""
        self._dial_scope: trio.CancelScope | None = None
        # Whoever writes to the backend before the accept sets this first.
        self.has_written = False
        # When a dial ends, if the gateway has another instance to try.
        self._give_up_at = math.inf
        options = tunnel_options(
            backend.kind == "udp",
            session.extended,
            self._offers_resume,
            _lower_limit(backend.max_bytes, request.max_bytes),
            backend.max_datagram_bytes,
        )
        idle_ms = _lower_limit(backend.idle_timeout_ms, request.idle_timeout_ms)
        self.tunnel = Tunnel(
            context,
            session,
            request.tunnel_id,
            options,
            Labels("terminator", backend.kind, "", backend.name),
            self,
            caller=stamp.caller_topic,
            idle_timeout=idle_ms / 1000 or math.inf,
        )
        table.add(self._workspace)

    def start_dial(self) -> socket.socket | None:
        """Begin to connect, if that needs no task. Raises OSError."""
        if self.backend.proxy_protocol:
            return None
        if self._monitor is None:
            return self._context.dialler.start_dial(self.backend, self.backend.address)
        self.host = host = self._monitor.best
        return self._context.dialler.start_dial(self.backend, host.address) if host else None

    async def dial(self, started: socket.socket | None = None) -> socket.socket:
        """Connect to the backend, or finish what `start_dial` began. Raises OSError."""
        sock = await self._connect(started)
        if version := self.backend.proxy_protocol:
            try:
                server = parse_peer(format_address(sock.getpeername()))
                # A new socket has room for it.
                sock.sendall(encode_header(version, parse_peer(self._caller_address), server))
            except OSError:
                sock.close()
                raise
        return sock

    async def _connect(self, started: socket.socket | None) -> socket.socket:
        if self._monitor is None:
            dialler = self._context.dialler
            sock = await (finish_dial(started) if started else dialler.dial(self.backend))
        else:
            # It has no host until it is connected, so a change of role redirects it with no reset.
            host, self.host = self.host, None
            begun = (host, started) if host and started else None
            self.host, sock = await dial_best(self._monitor, begun, self._is_hurried)
        self.note_source(sock)
        return sock

    def _is_hurried(self) -> bool:
        return trio.current_time() >= self._give_up_at

    def known_dial_error(self) -> OSError | None:
        """Why the backend is unhealthy, if it is. It dials nothing."""
        monitor = self._monitor
        return dial_error(monitor.table.explain()) if monitor and not monitor.healthy else None

    def dial_scope(self, deadline: float) -> trio.CancelScope:
        """A scope that is also cancelled if the tunnel fails. There is one at a time."""
        deadline = deadline if self.has_written else min(deadline, self._give_up_at)
        self._dial_scope = trio.CancelScope(deadline=deadline)
        if self.tunnel.failure and not self.tunnel.failure.is_normal:
            self._dial_scope.cancel()
        return self._dial_scope

    def note_source(self, sock: socket.socket) -> None:
        """Keep the address under which the backend's own log knows this tunnel."""
        if isinstance(address := sock.getsockname(), tuple):
            self._source = format_address(address)

    def accept(self, headers: Iterable[pb.Header] = (), *, echo: pb.Echo | None = None) -> None:
        """Tell the caller that the backend is connected. It comes before anything is sent."""
        if self.tunnel.failure:
            return
        message = pb.UpstreamMessage()
        accept = message.tunnel_accept
        accept.headers.extend(headers)
        if echo is not None:
            accept.echo.CopyFrom(echo)
        if self._offers_resume:
            token = secrets.token_hex(16) + (self._ticket and f".{self._ticket}")
            accept.session_token = token
            self._table.by_token[token] = self
        self._send_accept(message, self._ticket)
        self.tunnel.mark_open(accept)

    def refuse(self, close: closes.Close) -> None:
        self._context.stats.count_open(self.tunnel.labels, close.result_name)
        if close.kind is closes.CloseKind.DIAL_FAILED and self._is_dialling:
            close = close._replace(nothing_written=True)
        self.tunnel.reset(close)

    @property
    def _is_dialling(self) -> bool:
        return self.tunnel.state is OPENING and not self.has_written

    def resume(self, session: Session, request: pb.TunnelOpen) -> closes.Close | None:
        """Carry on under the id of `request`, or say why not."""
        tunnel = self.tunnel
        if request.stamp.caller_topic != tunnel.caller or tunnel.state is DRAINING:
            return UNKNOWN_TOKEN
        if request.resume.epoch <= self._epoch:
            return closes.path_lost("a later resume has already arrived")
        if refusal := self._choice.check_scopes(request.stamp):
            tunnel.close(refusal)
            return refusal
        if _asked(request) != self._asked:
            # The gateway has audited it, and counts it, as what it claims to be.
            cause = "the resume names another protocol, hint or backend than its open"
            return closes.denied(cause, "repeat those of the open")
        self._epoch = request.resume.epoch
        # The caller may know of the loss before this end does.
        tunnel.suspend(SUPERSEDED)
        tunnel.take_path(session, request.tunnel_id)
        counts = tunnel.endpoint.counts()
        acked = max(counts.sent - counts.unacked, 0)
        accept = pb.TunnelAccept(position=tunnel.endpoint.position(), acked=acked)
        self._send_accept(pb.UpstreamMessage(tunnel_accept=accept), request.stamp.ticket)
        tunnel.resume(request.resume.position)
        return None

    def on_message(self, tunnel: Tunnel, message: pb.DownstreamMessage) -> None:
        if message.HasField("give_up_dial") and self._is_dialling:
            self._give_up_at = tunnel.started + message.give_up_dial.after_ms / 1000
            if scope := self._dial_scope:
                scope.deadline = min(scope.deadline, self._give_up_at)

    def on_refusal(self, tunnel: Tunnel, close: closes.Close) -> closes.Close:
        return close

    def on_move(self, tunnel: Tunnel, previous: State) -> None:
        if tunnel.failure:
            self._table.remove(self._workspace, tunnel)
            if self._dial_scope and not tunnel.failure.is_normal:
                self._dial_scope.cancel()
        elif SUSPENDED in (tunnel.state, previous):
            self._table.note_suspension(self._workspace, tunnel)

    def on_finished(self, tunnel: Tunnel) -> None:
        if not self._caller_extended or tunnel.carries_datagrams:
            tunnel.close()
            return
        # The caller finishes on our last ack, and its close is enough for the gateway.
        session, position = tunnel.session, tunnel.endpoint.position()
        may_be_resumed = tunnel.token and tunnel.state is not DRAINING
        tunnel.close(tell_peer=False)
        if may_be_resumed:
            finished = FinishedTunnel(self._table.finished, tunnel.token, tunnel.caller, position)
            finished.await_close(session, tunnel.id)

    def _send_accept(self, message: pb.UpstreamMessage, ticket: str) -> None:
        if (session := self.tunnel.session) and session.extended:
            accept = message.tunnel_accept
            accept.tunnel_id, accept.backend_name = self.tunnel.id, self.backend.name
            accept.extended = True
            # A gateway that stamps no ticket would pass the address on to the caller.
            if ticket and Feature.BACKEND_SOURCE in session.features:
                accept.backend_source = self._source
            session.send(message)
