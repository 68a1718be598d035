"""A local address whose traffic is carried to a target, whatever its protocol."""

import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path
from typing import Final, NamedTuple

from tunnelplane.config.addresses import Address, parse_listen_address
from tunnelplane.core.connection import Connection
from tunnelplane.forwards.tcp import forward_tcp
from tunnelplane.forwards.tunnels import Target
from tunnelplane.net.nurseries import open_background
from tunnelplane.net.sockets import listen, listen_unix

_SCHEMES: Final = ("tcp", "udp", "ws", "http")

# Serves listening sockets until it is cancelled.
_Serve = Callable[[Connection, Sequence[socket.socket], Target], Awaitable[object]]


class Listen(NamedTuple):
    """A local address, and the protocol that is served on it."""

    scheme: str
    where: Address | Path

    def __str__(self) -> str:
        return f"unix://{self.where}" if isinstance(self.where, Path) else str(self.where)


def parse_listen(text: str) -> Listen:
    """Raises ValueError."""
    scheme, separator, rest = text.strip().partition("://")
    scheme, rest = (scheme.lower(), rest) if separator else ("tcp", scheme)
    if scheme == "unix" and rest:
        return Listen("tcp", Path(rest))
    if scheme not in _SCHEMES:
        raise ValueError("write [tcp|udp|ws|http://]HOST:PORT, a bare port, or unix://PATH")
    return Listen(scheme, parse_listen_address(rest.removesuffix("/")))


@asynccontextmanager
async def open_forward(
    connection: Connection, local: Listen, target: Target, serve: _Serve | None = None
) -> AsyncIterator[Listen]:
    """Serve during the block, and give the address that was bound. Raises ListenError."""
    with _bind(local) as sockets:
        if isinstance(local.where, Address):
            local = Listen(local.scheme, Address(*sockets[0].getsockname()[:2]))
        if local.scheme == "tcp":
            async with forward_tcp(connection, sockets, target):
                yield local
        else:
            async with open_background() as nursery:
                nursery.start_soon(serve or _server_for(local.scheme), connection, sockets, target)
                yield local


def _server_for(scheme: str) -> _Serve:
    if scheme == "ws":
        from tunnelplane.forwards.websocket import forward_websocket

        return forward_websocket
    if scheme == "http":
        from tunnelplane.forwards.http.caller import forward_http

        return forward_http
    from tunnelplane.forwards.udp import forward_udp

    return forward_udp


@contextmanager
def _bind(local: Listen) -> Iterator[list[socket.socket]]:
    if isinstance(local.where, Path):
        with listen_unix(local.where) as sock:
            yield [sock]
    else:
        kind = socket.SOCK_DGRAM if local.scheme == "udp" else socket.SOCK_STREAM
        with listen(*local.where, kind) as sockets:
            yield sockets
