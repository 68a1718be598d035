"""Listening for datagrams, and giving each source address a UDP tunnel."""

import socket
from collections.abc import Sequence
from contextlib import ExitStack, closing
from typing import Final, NoReturn

import trio

from tunnelplane.core.connection import Connection
from tunnelplane.core.pump import DatagramPort, SourceAddress
from tunnelplane.core.session import Session
from tunnelplane.core.tunnel import OPENING, Tunnel, log_close
from tunnelplane.forwards.explainer import Explainer
from tunnelplane.forwards.tunnels import Caller, Target
from tunnelplane.logs import Throttle, get_logger
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.errors import TunnelplaneError
from tunnelplane.wire.limits import MIB

log = get_logger(__name__)

MAX_SOURCES: Final = 4096
IDLE_SECONDS: Final = 60.0
# What all sources together may have waiting while there is no session or no answer.
MAX_WAITING_BYTES: Final = 4 * MIB
# Kept of each source until its open is answered, to be sent again at another instance.
MAX_EARLY_DATAGRAMS: Final = 32
# Python's own cost for each datagram that waits.
_DATAGRAM_OVERHEAD: Final = 64
# After a failure a source's datagrams are dropped for this long, or each would be a new open.
_RETRY_SECONDS: Final = 1.0


async def forward_udp(
    connection: Connection, listeners: Sequence[socket.socket], target: Target
) -> NoReturn:
    with ExitStack() as ports:
        async with trio.open_nursery() as nursery:
            for sock in listeners:
                ports.enter_context(closing(_Port(connection, sock, target, nursery)))
            await trio.sleep_forever()
    raise AssertionError("listening ends only by cancellation")


class _Port:
    """One UDP listener, with a tunnel and a task for each source address."""

    def __init__(
        self, connection: Connection, sock: socket.socket, target: Target, nursery: trio.Nursery
    ) -> None:
        self._connection = connection
        self._topic = target.topic
        request = target.to_open(pb.TunnelOpen.UDP)
        self._caller = Caller(connection, request, IDLE_SECONDS)
        self._caller.on_reopen = self._send_early
        self._explainer = Explainer(connection, request)
        # The tunnels that may yet be opened again, by source and by themselves.
        self._opening: dict[SourceAddress, Tunnel] = {}
        self._early: dict[Tunnel, tuple[SourceAddress, list[bytes]]] = {}
        self._nursery = nursery
        # A list while the source waits for a session; None once it has had a tunnel.
        self._sources: dict[SourceAddress, list[bytes] | None] = {}
        self._waiting_bytes = 0
        self._overflow_counted = 0
        self._throttle = Throttle(burst=5)
        self._port: DatagramPort = connection.context.pump.open_port(sock, self._on_datagram)

    def close(self) -> None:
        self._port.close()

    def _on_datagram(self, source: SourceAddress, data: bytes) -> None:
        if overflow := self._port.dropped - self._overflow_counted:
            self._overflow_counted += overflow
            self._drop(overflow, "new sources came too fast", "send more slowly")
        if source not in self._sources:
            if len(self._sources) >= MAX_SOURCES:
                self._drop(1, f"{MAX_SOURCES} sources are active", "use fewer source ports")
                return
            self._sources[source] = []
            session = self._connection.session
            tunnel = self._open(session, source, [data]) if session else None
            self._nursery.start_soon(self._serve, source, tunnel)
            if tunnel:
                return
        if tunnel := self._opening.get(source):
            self._write_early(tunnel, data)
            return
        waiting = self._sources[source]
        if waiting is None or self._waiting_bytes > MAX_WAITING_BYTES:
            self._drop(1, "the source has no tunnel", "see why its tunnel failed, above")
        else:
            waiting.append(data)
            self._waiting_bytes += len(data) + _DATAGRAM_OVERHEAD

    def _open(self, session: Session, source: SourceAddress, first: list[bytes]) -> Tunnel:
        self._sources[source] = None
        tunnel = self._caller.open(session)
        self._opening[source], self._early[tunnel] = tunnel, (source, [])
        for data in first:
            self._write_early(tunnel, data)
        if not self._caller.may_open_again(session):
            self._attach(tunnel, source)
        return tunnel

    def _write_early(self, tunnel: Tunnel, data: bytes) -> None:
        source, kept = self._early[tunnel]
        tunnel.endpoint.write(data)
        if len(kept) < MAX_EARLY_DATAGRAMS and self._waiting_bytes <= MAX_WAITING_BYTES:
            kept.append(data)
            self._waiting_bytes += len(data) + _DATAGRAM_OVERHEAD
        else:
            self._attach(tunnel, source)

    def _send_early(self, tunnel: Tunnel) -> None:
        source, kept = self._early[tunnel]
        self._opening[source] = tunnel
        for data in kept:
            tunnel.endpoint.write(data)

    def _attach(self, tunnel: Tunnel, source: SourceAddress) -> None:
        """From now on the pump carries the source's datagrams, and none is kept."""
        if self._opening.pop(source, None) and not tunnel.failure:
            tunnel.endpoint.attach_source(self._port, source)

    async def _await_answer(self, tunnel: Tunnel, source: SourceAddress) -> None:
        try:
            await tunnel.wait_while(OPENING)
        finally:
            self._attach(tunnel, source)
            _, kept = self._early.pop(tunnel)
            self._waiting_bytes -= sum(len(data) + _DATAGRAM_OVERHEAD for data in kept)

    async def _serve(self, source: SourceAddress, tunnel: Tunnel | None) -> None:
        try:
            if tunnel := tunnel or await self._open_later(source):
                with tunnel:
                    await self._await_answer(tunnel, source)
                    close = await tunnel.wait_closed()
                if close.is_normal or close.kind is closes.CloseKind.IDLE:
                    return
                close = await self._explainer.explain(close)
                log_close(self._throttle, "tunnel failed", close, target=self._topic)
            await trio.sleep(_RETRY_SECONDS)
        finally:
            del self._sources[source]

    async def _open_later(self, source: SourceAddress) -> Tunnel | None:
        waiting = self._sources[source]
        assert waiting is not None
        try:
            return self._open(await self._caller.get_session(), source, waiting)
        except TunnelplaneError as error:
            self._sources[source] = None
            self._drop(len(waiting), error.cause, error.remedy)
            return None
        finally:
            self._waiting_bytes -= sum(len(data) + _DATAGRAM_OVERHEAD for data in waiting)

    def _drop(self, count: int, cause: str, remedy: str) -> None:
        self._connection.context.stats.count_dropped(self._caller.labels, count)
        self._throttle(log.warning, "datagrams dropped", count=count, cause=cause, remedy=remedy)
