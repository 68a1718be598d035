"""Giving each WebSocket that connects to a local port a tunnel."""

import socket
from collections.abc import Sequence
from typing import Final, NoReturn

import trio
from trio_websocket import WebSocketRequest, wrap_server_stream

from tunnelplane.core.connection import Connection
from tunnelplane.core.tunnel import log_close
from tunnelplane.core.websocket.relay import closing_gently, relay
from tunnelplane.core.websocket.transport import HandshakeError, Transport
from tunnelplane.forwards.tunnels import Target
from tunnelplane.forwards.websocket_tunnels import open_records
from tunnelplane.logs import Throttle, get_logger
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
            stream = trio.SocketStream(trio.socket.from_stdlib_socket(sock))
            async with closing_gently(stream) as nursery:
                transport = Transport(stream, nursery, client=False)
                if request := await self._read_request(transport):
                    await self._carry(request, transport)
        except Exception:
            log.exception("tunnel failed unexpectedly", **self._where)

    async def _read_request(self, transport: Transport) -> WebSocketRequest | None:
        cause = f"no handshake within {HANDSHAKE_SECONDS:g} s"
        try:
            with trio.move_on_after(HANDSHAKE_SECONDS):
                return await transport.shake_hands(wrap_server_stream)
        except HandshakeError as error:
            cause = str(error)
        remedy = "connect with a WebSocket client, or forward http:// or tcp:// instead"
        self._throttle(log.warning, "handshake failed", **self._where, cause=cause, remedy=remedy)
        return None

    async def _carry(self, request: WebSocketRequest, transport: Transport) -> None:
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
            await transport.flush()
            return
        with opened.records.tunnel as tunnel:
            local = await request.accept(
                subprotocol=opened.subprotocol, extra_headers=opened.fields
            )
            await relay(opened.records, local, transport)
        log_close(self._throttle, "tunnel failed", tunnel.failure, **self._where)
