"""Giving each WebSocket that connects to a local port a tunnel."""

import socket
from collections.abc import Sequence
from typing import Final, NoReturn

import trio
from trio_websocket import WebSocketRequest, wrap_server_stream

from tunnelplane.core.connection import Connection
from tunnelplane.core.tunnel import log_close
from tunnelplane.core.websocket.handshake import HandshakeError, HeadStream, shaking_hands
from tunnelplane.core.websocket.local import LocalWebSocket
from tunnelplane.core.websocket.relay import closing_gently, relay
from tunnelplane.forwards.tunnels import Target
from tunnelplane.forwards.websocket_tunnels import open_records
from tunnelplane.logs import Throttle, get_logger
from tunnelplane.net.socket_stream import EagerStream
from tunnelplane.net.sockets import accept_forever
from tunnelplane.wire.errors import TunnelplaneError
from tunnelplane.wire.websocket_upgrade import Upgrade, status_for

log = get_logger(__name__)

# How long a client may take to send its request.
HANDSHAKE_SECONDS: Final = 10.0


async def forward_websocket(
    connection: Connection, listeners: Sequence[socket.socket], target: Target
) -> NoReturn:
    forwarder = _Forwarder(connection, target)
    async with trio.open_nursery() as nursery:
        await accept_forever(listeners, lambda sock: nursery.start_soon(forwarder.serve, sock))
    raise AssertionError("accepting ends only by cancellation")


class _Forwarder:
    """One WebSocket listener's caller."""

    def __init__(self, connection: Connection, target: Target) -> None:
        self._connection = connection
        self._target = target
        self._where = {"target": target.topic, "hint": target.remote_hint}
        self._throttle = Throttle(burst=20)

    async def serve(self, sock: socket.socket) -> None:
        try:
            async with closing_gently(sock) as transport:
                head = HeadStream(transport)
                if request := await self._read_request(head):
                    await self._carry(request, transport, head.rest or b"")
        except Exception:
            log.exception("tunnel failed unexpectedly", **self._where)

    async def _read_request(self, head: HeadStream) -> WebSocketRequest | None:
        cause = f"no handshake within {HANDSHAKE_SECONDS:g} s"
        try:
            with trio.move_on_after(HANDSHAKE_SECONDS):
                async with shaking_hands() as nursery:
                    return await wrap_server_stream(nursery, head)
        except HandshakeError as error:
            cause = str(error)
        remedy = "connect with a WebSocket client, or forward http:// or tcp:// instead"
        self._throttle(log.warning, "handshake failed", **self._where, cause=cause, remedy=remedy)
        return None

    async def _carry(self, request: WebSocketRequest, transport: EagerStream, rest: bytes) -> None:
        upgrade = None
        try:
            upgrade = Upgrade.checked(request.path, request.headers, request.proposed_subprotocols)
            opened = await open_records(self._connection, self._target, upgrade)
        except TunnelplaneError as error:
            fields = self._where | {"cause": error.cause, "remedy": error.remedy}
            self._throttle(log.warning, "tunnel failed", **fields)
            await request.reject(
                status_for(error) if upgrade else 400,
                extra_headers=[
                    (b"Content-Type", b"text/plain; charset=utf-8"),
                    (b"X-Content-Type-Options", b"nosniff"),
                    (b"Connection", b"close"),
                ],
                body=f"{error}\n".encode(),
            )
            return
        with opened.records.tunnel as tunnel:
            await request.accept(subprotocol=opened.subprotocol, extra_headers=opened.fields)
            await relay(opened.records, LocalWebSocket(transport, transport, rest, client=False))
        log_close(self._throttle, "tunnel failed", tunnel.failure, **self._where)
