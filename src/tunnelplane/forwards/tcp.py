"""Giving each connection to a local stream socket a TCP tunnel."""

import socket
from collections.abc import AsyncIterator, Sequence
from contextlib import ExitStack, asynccontextmanager, closing, suppress
from typing import Final

import trio

from tunnelplane.core.carry import Carrier
from tunnelplane.core.connection import Connection
from tunnelplane.core.tunnel import Tunnel, log_close
from tunnelplane.forwards.error_replies import send_error_reply
from tunnelplane.forwards.explainer import LOOKUP_SECONDS, Explainer
from tunnelplane.forwards.tunnels import Caller, Target
from tunnelplane.logs import Throttle, get_logger
from tunnelplane.net.nurseries import open_background
from tunnelplane.net.sockets import accept_forever, prepare, set_reset_on_close
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.database_errors import DATABASE_PROTOCOLS
from tunnelplane.wire.errors import TunnelplaneError, TunnelResetError

log = get_logger(__name__)

# How long a backend that reads slowly may hold up a forward that is ending.
SETTLE_SECONDS: Final = 60.0
# As many as a listener's backlog holds.
_MAX_LAST_ACCEPTS: Final = 65_535
# Clients of one listener that are being told why their open failed.
MAX_ERROR_REPLIES: Final = 256


@asynccontextmanager
async def forward_tcp(
    connection: Connection, listeners: Sequence[socket.socket], target: Target
) -> AsyncIterator[None]:
    """Serve during the block. If it ends without an error, what was written is still carried."""
    async with open_background() as nursery:
        with closing(_Forwarder(connection, target, nursery)) as forwarder:
            async with open_background() as accepting:
                accepting.start_soon(accept_forever, listeners, forwarder.serve)
                yield
            # A connection may have been made, used and closed, and still wait to be accepted.
            for listener in listeners:
                with suppress(OSError):
                    for _ in range(_MAX_LAST_ACCEPTS):
                        forwarder.serve(prepare(listener.accept()[0]))
            await forwarder.settle()


class _Forwarder:
    """One TCP listener's caller. A socket needs a task only to wait, or to hear of a failure."""

    def __init__(self, connection: Connection, target: Target, nursery: trio.Nursery) -> None:
        self._connection = connection
        request = target.to_open(pb.TunnelOpen.TCP)
        self._caller = Caller(connection, request)
        self._carrier = Carrier(nursery, self._on_done, self._on_failed_open)
        self._explainer = Explainer(connection, request)
        self._protocol = target.protocol
        # The sockets whose open has failed, until they are closed.
        self._failed: set[socket.socket] = set()
        self._should_look_up = False
        self._nursery = nursery
        self._where = {"target": target.topic, "hint": target.remote_hint}
        self._throttle = Throttle(burst=20)
        # Each event is set once its socket has a tunnel, or has been closed.
        self._waiting: dict[socket.socket, trio.Event] = {}
        if not self._protocol:
            nursery.start_soon(self._learn_protocol, 0)

    def serve(self, sock: socket.socket) -> None:
        if self._should_look_up:
            self._should_look_up = False
            self._nursery.start_soon(self._learn_protocol, LOOKUP_SECONDS)
        if session := self._connection.session:
            self._carrier.carry(self._caller.open(session), sock)
        else:
            set_reset_on_close(sock, True)
            self._waiting[sock] = trio.Event()
            self._nursery.start_soon(self._serve_later, sock)

    async def settle(self) -> None:
        """Finish the tunnels whose local clients have written or closed. Leave the idle ones.

        Raises TunnelResetError if what they wrote may not have arrived.
        """
        sockets, busy = self._carrier.sockets, set(self._busy_tunnels())
        with trio.move_on_after(SETTLE_SECONDS) as settling:
            for sock, served in list(self._waiting.items()):
                if _peek(sock) is not None:
                    await served.wait()
            while tunnels := self._busy_tunnels():
                busy.update(tunnels)
                for tunnel in tunnels:
                    tunnel.endpoint.watch_progress()
                    while not tunnel.failure and _has_more_to_send(tunnel, sockets[tunnel]):
                        await tunnel.wait_wake()
        for tunnel, sock in list(sockets.items()):
            if not _has_more_to_send(tunnel, sock) and _peek(sock) == b"":
                tunnel.close()
        if settling.cancelled_caught or any(one.failure and one.failure.path_lost for one in busy):
            raise TunnelResetError(
                "what a local client wrote last may not have reached the backend",
                "check the backend and the gateway, and send it again",
            )

    def close(self) -> None:
        self._carrier.close()

    def _on_done(self, tunnel: Tunnel) -> None:
        log_close(self._throttle, "tunnel failed", tunnel.failure, **self._where)

    async def _learn_protocol(self, pause: float) -> None:
        """Ahead of need: once the service or the gateway is gone, nobody can tell."""
        await self._connection.wait_session()
        await self._explainer.look_up()
        await trio.sleep(pause)
        self._should_look_up = not self._explainer.is_informed

    def _on_failed_open(self, tunnel: Tunnel, sock: socket.socket) -> bool:
        assert tunnel.failure
        if len(self._failed) >= MAX_ERROR_REPLIES:
            return False
        self._failed.add(sock)
        self._nursery.start_soon(self._explain_failed_open, tunnel, sock)
        return True

    async def _explain_failed_open(self, tunnel: Tunnel, sock: socket.socket) -> None:
        close, taken = tunnel.failure, tunnel.endpoint.counts().sent
        assert close
        try:
            try:
                close = await self._explainer.explain(close)
            finally:
                log_close(self._throttle, "tunnel failed", close, **self._where)
            await self._reply(sock, close, taken, refused=tunnel.refused)
        finally:
            self._failed.remove(sock)
            sock.close()

    async def _reply(
        self, sock: socket.socket, close: closes.Close, taken: int, *, refused: bool
    ) -> None:
        if not (self._protocol or self._explainer.is_informed):
            await self._explainer.look_up()
        protocol = self._protocol or self._explainer.protocol
        # An error tells a Redis client that its command did not run, which only a refusal shows.
        if protocol in DATABASE_PROTOCOLS and (refused or not taken or protocol != "redis"):
            await send_error_reply(sock, protocol, close, taken)

    def _busy_tunnels(self) -> list[Tunnel]:
        pairs = self._carrier.sockets.items()
        return [one for one, sock in pairs if not one.failure and _has_more_to_send(one, sock)]

    async def _serve_later(self, sock: socket.socket) -> None:
        with ExitStack() as on_failure:
            on_failure.enter_context(sock)
            try:
                self._carrier.carry(self._caller.open(await self._caller.get_session()), sock)
                on_failure.pop_all()
                return
            except TunnelplaneError as error:
                close = closes.error(error.cause, error.remedy)
            finally:
                self._waiting.pop(sock).set()
            log_close(self._throttle, "tunnel failed", close, **self._where)
            if len(self._failed) < MAX_ERROR_REPLIES:
                self._failed.add(sock)
                on_failure.callback(self._failed.remove, sock)
                await self._reply(sock, close, 0, refused=True)


def _has_more_to_send(tunnel: Tunnel, sock: socket.socket) -> bool:
    next_byte = _peek(sock)
    return bool(next_byte) or (next_byte == b"" and tunnel.endpoint.counts().unacked > 0)


def _peek(sock: socket.socket) -> bytes | None:
    """The next unread byte; b"" at the end of the input; None if there is neither."""
    try:
        return sock.recv(1, socket.MSG_PEEK)
    except OSError:
        return None
