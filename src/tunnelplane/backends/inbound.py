"""The terminator's end of a tunnel."""

import math
import secrets
import socket
from collections.abc import Iterable
from typing import Final

from tunnelplane.backends.choice import Choice
from tunnelplane.backends.tunnel_table import Custody
from tunnelplane.core.context import Context
from tunnelplane.core.pump import EndpointOptions, Framing
from tunnelplane.core.session import Session
from tunnelplane.core.stats import Labels
from tunnelplane.core.tunnel import State, Tunnel
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb

UNKNOWN_TOKEN: Final = closes.reset(
    "the service no longer has this tunnel: it has restarted, or the tunnel has ended",
    "connect again",
)


def _lower_limit(configured: int, asked: int) -> int:
    """An open can only lower a backend's limit. 0 is none."""
    return min((limit for limit in (configured, asked) if limit > 0), default=0)


class InboundTunnel(Tunnel):
    """It takes the caller's data from the start. Whoever dials calls `accept` or `refuse`."""

    __slots__ = ("_caller_extended", "_custody", "_epoch", "_offers_resume", "choice", "workspace")

    def __init__(
        self,
        context: Context,
        session: Session,
        request: pb.TunnelOpen,
        choice: Choice,
        custody: Custody,
    ) -> None:
        backend = choice.backend
        datagrams = backend.kind == "udp"
        self.choice = choice
        self._caller_extended = request.stamp.caller_extended
        self._offers_resume = (
            self._caller_extended and request.resumable and context.resume_grace > 0
        )
        self._epoch = 0
        self._custody = custody
        self.workspace = request.stamp.workspace
        options = EndpointOptions(
            framing=Framing.DATAGRAM if datagrams else Framing.STREAM,
            wait_for_credit=session.extended or not datagrams,
            max_bytes=_lower_limit(backend.max_bytes, request.max_bytes),
            max_datagram_bytes=backend.max_datagram_bytes,
            retain=self._offers_resume and not datagrams,
        )
        idle_ms = _lower_limit(backend.idle_timeout_ms, request.idle_timeout_ms)
        super().__init__(
            context,
            session,
            request.tunnel_id,
            options,
            Labels("terminator", backend.kind, backend=backend.name),
            caller=request.stamp.caller_topic,
            idle_timeout=idle_ms / 1000 or math.inf,
        )
        custody.add(self)

    @property
    def caller(self) -> str:
        return self._caller

    async def dial(self) -> socket.socket:
        """Connect to the backend. Raises OSError."""
        return await self._context.dialler.dial(self.choice.backend)

    def accept(self, headers: Iterable[pb.Header] = ()) -> None:
        """Tell the caller that the backend is connected. It comes before anything is sent."""
        if self.state is State.CLOSED:
            return
        self._context.stats.count_open(self.labels, "ok")
        self._opened(secrets.token_hex(16) if self._offers_resume else "")
        if self.token:
            self._custody.tokens[self.token] = self
        self._send_accept(pb.TunnelAccept(session_token=self.token, headers=headers))

    def refuse(self, close: closes.Close) -> None:
        self._context.stats.count_open(self.labels, close.result_name)
        self.reset(close)

    def resume(self, session: Session, request: pb.TunnelOpen) -> closes.Close | None:
        """Carry on under the id of `request`, or say why not."""
        if request.stamp.caller_topic != self._caller or self.state is State.DRAINING:
            return UNKNOWN_TOKEN
        if request.resume.epoch <= self._epoch:
            return closes.path_lost("a later resume has already arrived")
        if refusal := self.choice.check_scopes(request.stamp):
            self.close(refusal)
            return refusal
        self._epoch = request.resume.epoch
        # The caller may know of the loss before this end does.
        superseded = closes.path_lost("resumed on another path")
        self._tell_gateway(superseded)
        self._on_close(superseded)
        self._claim(session, request.tunnel_id)
        self._send_accept(pb.TunnelAccept(position=self.endpoint.position()))
        self._resume(session, request.resume.position)
        self._custody.resume(self)
        return None

    def _send_accept(self, accept: pb.TunnelAccept) -> None:
        if self.session and self.session.extended:
            accept.tunnel_id, accept.backend_name = self.id, self.choice.backend.name
            accept.extended = True
            self.session.send(pb.UpstreamMessage(tunnel_accept=accept))

    def _on_endpoint_end(self, close: closes.Close) -> None:
        if close.is_normal and self._caller_extended and not self._carries_datagrams:
            # The caller finishes on our last ack, and its close is enough for the gateway.
            session, caller_has_closed = self.session, self.state is State.DRAINING
            self._end(close)
            if self.token and not caller_has_closed:
                position = self.endpoint.position()
                receipt = self._custody.receipts.add(self.token, self._caller, position)
                receipt.await_close(session, self.id)
        else:
            self.close(close)

    def _suspend(self, loss: closes.Close) -> None:
        super()._suspend(loss)
        if self.state is State.SUSPENDED:
            self._custody.suspend(self)

    def _end(self, close: closes.Close) -> None:
        if self.state is not State.CLOSED:
            self._custody.remove(self)
        super()._end(close)
