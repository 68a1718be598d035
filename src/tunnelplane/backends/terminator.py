"""Taking the opens and requests that reach a service, and giving each a task."""

from collections.abc import Awaitable, Callable, Sequence
from typing import TYPE_CHECKING, Final

import trio
from google.protobuf.message import DecodeError

from tunnelplane.backends.choice import choose_backend
from tunnelplane.backends.http.terminator import HttpTerminator
from tunnelplane.backends.inbound import UNKNOWN_TOKEN, InboundTunnel
from tunnelplane.backends.sockets import join_tcp, join_udp
from tunnelplane.backends.tunnel_table import Custody
from tunnelplane.config.backend import Backend
from tunnelplane.core.context import Context
from tunnelplane.core.session import Session
from tunnelplane.core.stats import Labels
from tunnelplane.core.tunnel import log_close
from tunnelplane.logs import Throttle, get_logger
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb

if TYPE_CHECKING:
    from tunnelplane.middleware.runtime import Middlewares

log = get_logger(__name__)

# Dials, accepts or refuses, and runs the tunnel to its end.
Join = Callable[[InboundTunnel, pb.TunnelOpen], Awaitable[None]]

_DRAIN_POLL_SECONDS: Final = 0.05
_DRAINING: Final = closes.unavailable("this instance is shutting down", "try again")


def _join_for(kind: str) -> Join:
    if kind == "ws":
        from tunnelplane.backends.websocket import join_websocket

        return join_websocket
    return join_udp if kind == "udp" else join_tcp


def read_open(frame: pb.TunnelData) -> pb.TunnelOpen | None:
    if frame.seq != 0 or not frame.tunnel_id:
        return None
    try:
        request = pb.TunnelOpen.FromString(frame.data)
    except DecodeError:
        return None
    return request if request.tunnel_id == frame.tunnel_id else None


class Terminator:
    def __init__(
        self,
        context: Context,
        backends: Sequence[Backend],
        tenant_id: str = "",
        middlewares: "Middlewares | None" = None,
    ) -> None:
        # While it is set, new work is refused with it.
        self.refusal: closes.Close | None = None
        self._context = context
        self._custody = Custody(context)
        self._in_flight = 0
        self._throttle = Throttle(burst=20)
        self._middlewares = middlewares
        self._http = HttpTerminator(context, middlewares)
        self.replace_backends(backends, tenant_id)

    def replace_backends(self, backends: Sequence[Backend], tenant_id: str = "") -> None:
        """Work in flight finishes on the old ones. Raises ConfigError, with nothing changed."""
        self._http.replace_backends(backends, tenant_id)
        self.backends, self.tenant_id = tuple(backends), tenant_id

    def on_message(self, session: Session, message: pb.DownstreamMessage) -> bool:
        """A `core.session.Handler`."""
        if message.HasField("proxy_http_request"):
            self._http.take(session, message.proxy_http_request, self.refusal)
            return True
        if message.HasField("tunnel_data") and (request := read_open(message.tunnel_data)):
            self._on_open(session, request)
            return True
        return False

    async def drain(self, seconds: float) -> None:
        """Refuse new work, and wait for what is in flight."""
        self.refusal = _DRAINING
        log.info("draining", in_flight=self._in_flight + self._http.in_flight, seconds=seconds)
        with trio.move_on_after(seconds):
            while self._in_flight or self._http.in_flight:
                await trio.sleep(_DRAIN_POLL_SECONDS)

    def _on_open(self, session: Session, request: pb.TunnelOpen) -> None:
        if not session.extended:
            for forgeable in ("stamp", "resume", "websocket"):
                request.ClearField(forgeable)
        kind = closes.PROTOCOL_NAMES.get(request.protocol, "unknown")
        if request.HasField("resume"):
            if self._custody.receipts.answer(session, request):
                return
            tunnel = self._custody.tokens.get(request.session_token)
            refusal = tunnel.resume(session, request) if tunnel else UNKNOWN_TOKEN
        else:
            refusal = self.refusal or self._start(session, request, kind)
        if refusal:
            self._context.stats.count_open(Labels("terminator", kind), refusal.result_name)
            log_close(self._throttle, "tunnel refused", refusal, caller=request.stamp.caller_topic)
            session.send(pb.UpstreamMessage(tunnel_close=refusal.to_message(request.tunnel_id)))

    def _start(self, session: Session, request: pb.TunnelOpen, kind: str) -> closes.Close | None:
        choice = choose_backend(self.backends, kind, request.remote_hint, request.backend_name)
        if isinstance(choice, closes.Close):
            return choice
        if refusal := choice.check_scopes(request.stamp) or self._custody.make_room(request.stamp):
            return refusal
        if self._middlewares and self._middlewares.active:
            host, caller = choice.backend.address.host, request.stamp.caller_topic
            if refusal := self._middlewares.check_tunnel(host, caller):
                return refusal
        tunnel = InboundTunnel(self._context, session, request, choice, self._custody)
        self._in_flight += 1
        self._context.nursery.start_soon(self._serve, tunnel, request)
        return None

    async def _serve(self, tunnel: InboundTunnel, request: pb.TunnelOpen) -> None:
        backend = tunnel.choice.backend
        try:
            with tunnel:
                await _join_for(backend.kind)(tunnel, request)
        except Exception:
            log.exception("tunnel failed unexpectedly", backend=backend.name)
        finally:
            self._in_flight -= 1
        if (close := tunnel.failure) and not close.is_normal:
            fields = {"caller": tunnel.caller, "backend": backend.name, "address": backend.address}
            log_close(self._throttle, "tunnel failed", close, **fields)
