"""Taking the opens and requests that reach a service."""

import socket
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Final

import trio

from tunnelplane.backends.choice import Choice, choose_backend
from tunnelplane.backends.echo import serve_echo
from tunnelplane.backends.end import TerminatorEnd
from tunnelplane.backends.hosts.monitor import Monitor
from tunnelplane.backends.hosts.table import Host
from tunnelplane.backends.http.terminator import HttpTerminator
from tunnelplane.backends.sockets import connect
from tunnelplane.backends.tunnel_table import TunnelTable
from tunnelplane.config.backend import Backend
from tunnelplane.core.carry import Carrier
from tunnelplane.core.context import Context
from tunnelplane.core.session import Opening, Session
from tunnelplane.core.stats import Labels
from tunnelplane.core.tunnel import Tunnel, log_close
from tunnelplane.logs import Throttle, get_logger
from tunnelplane.net.sockets import is_connected
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb

if TYPE_CHECKING:
    from tunnelplane.middleware.runtime import Middlewares

log = get_logger(__name__)

_DRAINING: Final = closes.unavailable("this instance is shutting down", "try again")._replace(
    nothing_written=True
)
# Hints come from callers, so only so many choices are remembered.
_MAX_CHOICES: Final = 256


class Terminator:
    """The end that takes opens and requests, and dials backends. It owns all that it takes."""

    def __init__(
        self, context: Context, nursery: trio.Nursery, middlewares: "Middlewares | None"
    ) -> None:
        # While it is set, new work is refused with it.
        self.refusal: closes.Close | None = None
        self.table = TunnelTable(context)
        # Called, with no argument, after `backend_health` has changed for some backend.
        self.on_health_change: Callable[[], None] = lambda: None
        self.on_backends_change: Callable[[], None] = lambda: None
        # By kind and name, since `expose` may give one name to a backend of each kind.
        self._monitors: dict[tuple[str, str], Monitor] = {}
        self._context = context
        self._nursery = nursery
        self._carrier = Carrier(nursery, self._on_done)
        # Each is here until its backend's socket has been closed.
        self._ends: dict[Tunnel, TerminatorEnd] = {}
        self._drained = trio.lowlevel.ParkingLot()
        self._throttle = Throttle(burst=20)
        self._middlewares = middlewares
        self._http = HttpTerminator(context, nursery, middlewares, self._drained.unpark_all)
        self.replace_backends(())

    def replace_backends(self, backends: Sequence[Backend], tenant_id: str = "") -> None:
        """Work in flight finishes on the old ones. Raises ConfigError, with nothing changed."""
        self._http.replace_backends(backends, tenant_id)
        self.backends, self.tenant_id = tuple(backends), tenant_id
        self._choices: dict[tuple[str, str, str], Choice] = {}
        self._replace_monitors(backends)
        self.on_backends_change()

    def backend_health(self, name: str, kind: str = "tcp") -> bool:
        """False while a TCP or WebSocket backend has no host that is known to be fit to dial."""
        monitor = self._monitors.get((kind, name))
        return monitor is None or monitor.healthy

    def stop(self) -> None:
        """Reset the tunnels that have no task. The others end with the nursery."""
        self._carrier.close()
        self._http.replace_backends(())
        self._replace_monitors(())

    def _replace_monitors(self, backends: Sequence[Backend]) -> None:
        old, self._monitors = self._monitors, {}
        for monitor in old.values():
            monitor.stop()
        for backend in backends:
            if backend.kind in ("tcp", "ws"):
                key = backend.kind, backend.name
                self._monitors[key] = Monitor(
                    backend,
                    self._context.dialler,
                    self._nursery,
                    self._publish_health,
                    self._reset_tunnels,
                    old.get(key),
                )
        self._publish_health()

    def _publish_health(self) -> None:
        health = {key: monitor.healthy for key, monitor in self._monitors.items()}
        self._context.stats.backend_health = health
        self.on_health_change()

    def _reset_tunnels(self, host: Host, cause: str) -> None:
        close = closes.reset(cause, "connect again")
        for end in [end for end in self._ends.values() if end.host is host]:
            if not end.tunnel.failure:
                end.tunnel.reset(close)

    async def drain(self, seconds: float) -> None:
        """Refuse new work, and wait for what is in flight."""
        self.refusal = _DRAINING
        log.info("draining", in_flight=len(self._ends) + self._http.in_flight, seconds=seconds)
        with trio.move_on_after(seconds):
            while self._ends or self._http.in_flight:
                await self._drained.park()

    def on_opening(self, session: Session, request: Opening) -> None:
        if isinstance(request, pb.ProxyHttpRequest):
            self._http.take(session, request, self.refusal)
            return
        if not session.extended:
            for forgeable in ("stamp", "resume", "websocket"):
                request.ClearField(forgeable)
        kind = closes.PROTOCOL_NAMES.get(request.protocol, "unknown")
        if request.HasField("resume"):
            refusal = self.table.resume(session, request)
        else:
            refusal = self.refusal or self._start(session, request, kind)
        if refusal:
            self._context.stats.count_open(Labels("terminator", kind), refusal.result_name)
            log_close(self._throttle, "tunnel refused", refusal, caller=request.stamp.caller_topic)
            session.send_close(request.tunnel_id, refusal)

    def _start(self, session: Session, request: pb.TunnelOpen, kind: str) -> closes.Close | None:
        choice, stamp = self._choose(kind, request.remote_hint, request.backend_name), request.stamp
        if request.echo and request.backend_name and isinstance(choice, closes.Close):
            # An HTTP backend has no tunnels, so a probe asks for its echo by name.
            named = self._choose("http", "", request.backend_name)
            choice = named if isinstance(named, Choice) else choice
        if isinstance(choice, closes.Close):
            return choice
        if refusal := choice.check_scopes(stamp) or self.table.make_room(stamp):
            return refusal
        if refusal := self._context.why_full(session, stamp.caller_topic, reserves=kind != "udp"):
            return refusal
        if self._middlewares and self._middlewares.active:
            for host in [address.host for address in choice.backend.hosts] or ["localhost"]:
                if refusal := self._middlewares.check_tunnel(
                    choice.backend.name, host, stamp.caller_topic
                ):
                    return refusal
        monitor = self._monitors.get((kind, choice.backend.name))
        if monitor and monitor.backend is not choice.backend:
            monitor = None  # The hint is dialled, and that says nothing of the backend's hosts.
        end = TerminatorEnd(self._context, session, request, choice, self.table, monitor)
        self._ends[end.tunnel] = end
        if self.table.queue(stamp, end.tunnel) or request.echo:
            self._nursery.start_soon(self._dial, end, request, None)
            return None
        try:
            sock = end.start_dial()
        except Exception:
            sock = None  # The task tries again, and reports why it fails.
        if sock and is_connected(sock):
            end.note_source(sock)
            end.accept()
            self._carrier.carry(end.tunnel, sock)
        else:
            self._nursery.start_soon(self._dial, end, request, sock)
        return None

    def _choose(self, kind: str, hint: str, name: str) -> Choice | closes.Close:
        if choice := self._choices.get((kind, hint, name)):
            return choice
        found = choose_backend(self.backends, kind, hint, name)
        if isinstance(found, Choice) and len(self._choices) < _MAX_CHOICES:
            self._choices[kind, hint, name] = found
        return found

    async def _dial(
        self, end: TerminatorEnd, request: pb.TunnelOpen, started: socket.socket | None
    ) -> None:
        """The task of a dial that has to wait. A WebSocket or an echo keeps it to its end."""
        sock = None
        try:
            if refusal := await self.table.wait_for_place(request.stamp, end.tunnel):
                end.refuse(refusal)
            elif request.echo:
                await serve_echo(end)
            elif end.backend.kind == "ws":
                from tunnelplane.backends.websocket import join_websocket

                await join_websocket(end, request)
            else:
                sock = await connect(end, started)
        except Exception:
            log.exception("tunnel failed unexpectedly", backend=end.backend.name)
        finally:
            if sock:
                self._carrier.carry(end.tunnel, sock)
            else:
                end.tunnel.release()
                self._on_done(end.tunnel)

    def _on_done(self, tunnel: Tunnel) -> None:
        end = self._ends.pop(tunnel)
        if (close := tunnel.failure) and not close.is_normal:
            backend = end.backend
            hosts = [end.host.address] if end.host and end.host.address else backend.hosts
            address = ",".join(map(str, hosts)) or backend.url
            fields = {"caller": tunnel.caller, "backend": backend.name, "address": address}
            log_close(self._throttle, "tunnel failed", close, **fields)
        if self.refusal and not self._ends:
            self._drained.unpark_all()
