"""Giving each connection to a local stream socket a TCP tunnel."""

import socket
from collections.abc import AsyncIterator, Sequence
from contextlib import asynccontextmanager
from typing import Final

import trio

from tunnelplane.core.carry import carry
from tunnelplane.core.connection import Connection
from tunnelplane.core.tunnel import log_close
from tunnelplane.forwards.tunnels import OutboundTunnel, Target, get_session
from tunnelplane.logs import Throttle, get_logger
from tunnelplane.net.nurseries import open_background
from tunnelplane.net.sockets import accept_forever, set_reset_on_close
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.errors import TunnelplaneError, TunnelResetError

log = get_logger(__name__)

# How long a backend that reads slowly may hold up a forward that is ending.
SETTLE_SECONDS: Final = 60.0
_POLL_SECONDS: Final = 0.01


@asynccontextmanager
async def forward_tcp(
    connection: Connection, listeners: Sequence[socket.socket], target: Target
) -> AsyncIterator[None]:
    """Serve during the block. If it ends without an error, what was written is still carried."""
    forwarder = _Forwarder(connection, target)
    async with open_background() as tunnels:
        async with open_background() as accepting:
            accepting.start_soon(
                accept_forever, listeners, lambda sock: tunnels.start_soon(forwarder.serve, sock)
            )
            yield
            # A connection may have been made, used and closed, and still wait to be accepted.
            await trio.sleep(_POLL_SECONDS)
        await forwarder.settle()


class _Forwarder:
    def __init__(self, connection: Connection, target: Target) -> None:
        self._connection = connection
        self._request = target.to_open(pb.TunnelOpen.TCP)
        self._where = {"target": target.topic, "hint": target.remote_hint}
        self._throttle = Throttle(burst=20)
        self._live: dict[socket.socket, OutboundTunnel | None] = {}

    async def serve(self, sock: socket.socket) -> None:
        self._live[sock] = None
        try:
            set_reset_on_close(sock, True)
            session = await get_session(self._connection, self._request)
            tunnel = self._live[sock] = OutboundTunnel(self._connection, session, self._request)
            if not (close := await carry(tunnel, sock)).is_normal:
                log_close(self._throttle, "tunnel failed", close, **self._where)
        except TunnelplaneError as error:
            fields = self._where | {"cause": error.cause, "remedy": error.remedy}
            self._throttle(log.warning, "tunnel failed", **fields)
        finally:
            del self._live[sock]
            sock.close()

    async def settle(self) -> None:
        """Finish the tunnels whose local clients have written or closed. Leave the idle ones.

        Raises TunnelResetError if what they wrote may not have arrived.
        """
        busy = [pair[1] for pair in self._live.items() if pair[1] and _has_more_to_send(*pair)]
        with trio.move_on_after(SETTLE_SECONDS) as waiting:
            while any(_has_more_to_send(*pair) for pair in self._live.items()):
                await trio.sleep(_POLL_SECONDS)
        for sock, tunnel in self._live.items():
            if tunnel and not _has_more_to_send(sock, tunnel) and _peek(sock) == b"":
                tunnel.close()
        if waiting.cancelled_caught or any(one.failure and one.failure.path_lost for one in busy):
            raise TunnelResetError(
                "what a local client wrote last may not have reached the backend",
                "check the backend and the gateway, and send it again",
            )


def _has_more_to_send(sock: socket.socket, tunnel: OutboundTunnel | None) -> bool:
    next_byte = _peek(sock)
    if tunnel is None or next_byte:
        return next_byte is not None
    return next_byte == b"" and not tunnel.failure and tunnel.endpoint.counts().unacked > 0


def _peek(sock: socket.socket) -> bytes | None:
    """The next unread byte; b"" at the end of the input; None if there is neither."""
    try:
        return sock.recv(1, socket.MSG_PEEK)
    except OSError:
        return None
