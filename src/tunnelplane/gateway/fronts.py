"""What comes before a link behind a front: a PROXY header, a WebSocket's handshake, or both."""

import socket
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager, closing
from typing import Final

import trio

from tunnelplane.config.fronts import Front, WebSocketListener
from tunnelplane.logs import clipped
from tunnelplane.net.listener import Accepted
from tunnelplane.net.socket_stream import EagerStream
from tunnelplane.wire.errors import TunnelplaneError
from tunnelplane.wire.forwarded import Peer, header_values, nearest_untrusted, parse_peer
from tunnelplane.wire.limits import KIB
from tunnelplane.wire.proxy_protocol import MAX_PROXY_HEADER_BYTES, parse_header

MAX_UPGRADE_BYTES: Final = 32 * KIB
_MAX_HOPS: Final = 32


class FrontError(TunnelplaneError):
    """A connection that did not begin as its listener's settings say."""


def forwarded_client(
    front: Front, peer: str, headers: Iterable[tuple[bytes, bytes]]
) -> Peer | None:
    """Whom a request's X-Forwarded-For names, if the listener believes it."""
    if not front.forwarded_for:
        return None
    hops = header_values(headers, b"x-forwarded-for")[-_MAX_HOPS:]
    return nearest_untrusted([*hops, peer], front.trusted_proxies)


@asynccontextmanager
async def open_behind(front: Front, accepted: Accepted) -> AsyncIterator[socket.socket]:
    """Give the link's socket, once `accepted` has its client's address.

    Raises FrontError, or EOFError if the peer leaves first, as a balancer's check does.
    """
    if front.proxy_protocol:
        await _read_proxy_header(front, accepted)
    if isinstance(front, WebSocketListener):
        async with _accept_websocket(front, accepted) as sock:
            yield sock
    else:
        yield accepted.socket


async def _peek(sock: socket.socket, size: int) -> bytes:
    while True:
        await trio.lowlevel.wait_readable(sock)
        try:
            if data := sock.recv(size, socket.MSG_PEEK):
                return data
        except BlockingIOError:
            continue
        except OSError:
            pass
        raise EOFError


async def _read_proxy_header(front: Front, accepted: Accepted) -> None:
    """Read the header, and not a byte of what follows it."""
    peer, sock, taken, header = parse_peer(accepted.address), accepted.socket, b"", None
    if not (peer and peer.is_in(front.trusted_proxies)):
        raise FrontError(
            "proxy_protocol is on, and this peer is not a trusted proxy",
            "connect through the front, or add its address to this listener's trusted_proxies",
        )
    while header is None:
        waiting = await _peek(sock, MAX_PROXY_HEADER_BYTES)
        try:
            header = parse_header(taken + waiting)
            taken += sock.recv(header.size - len(taken) if header else len(waiting))
        except ValueError as error:
            remedy = (
                "have the front send one (nginx: proxy_protocol on; HAProxy: send-proxy-v2),"
                " or turn proxy_protocol off"
            )
            raise FrontError(str(error), remedy) from None
        except OSError:
            raise EOFError from None
    if header.client:
        accepted.set_client(header.client)


@asynccontextmanager
async def _accept_websocket(
    listener: WebSocketListener, accepted: Accepted
) -> AsyncIterator[socket.socket]:
    # They are slow to import, and most gateways do without.
    from trio_websocket import wrap_server_stream

    from tunnelplane.core.websocket.handshake import HandshakeError, HeadStream, shaking_hands
    from tunnelplane.core.websocket.link import carry_link
    from tunnelplane.core.websocket.local import LocalWebSocket

    await _peek(accepted.socket, 1)
    with closing(EagerStream(accepted.socket)) as transport:
        head = HeadStream(transport, MAX_UPGRADE_BYTES)
        try:
            async with shaking_hands() as nursery:
                request = await wrap_server_stream(nursery, head)
        except HandshakeError as error:
            remedy = (
                "have the front pass on Upgrade and Connection over HTTP/1.1, without TLS;"
                " if it sends a PROXY header, set websocket.proxy_protocol"
            )
            raise FrontError(str(error), remedy) from None
        if client := forwarded_client(listener, accepted.address, request.headers):
            accepted.set_client(client)
        if (path := request.path.partition("?")[0]) != listener.path:
            await request.reject(404)
            remedy = f"have the client ask for {listener.path}, and the front keep the path"
            raise FrontError(f"it asked for the path {clipped(path)}", remedy)
        await request.accept()
        websocket = LocalWebSocket(transport, transport, head.rest or b"", client=False)
        async with carry_link(websocket) as sock:
            yield sock
