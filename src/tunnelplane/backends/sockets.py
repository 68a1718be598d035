"""TCP and UDP backends."""

import socket
from typing import Final

from tunnelplane.backends.inbound import InboundTunnel
from tunnelplane.core.carry import carry
from tunnelplane.net.sockets import describe, dial_remedy
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb

DIAL_SECONDS: Final = 10.0


def dial_failure(tunnel: InboundTunnel, cause: str, error: OSError | None = None) -> closes.Close:
    return closes.dial_failed(
        f"backend {tunnel.choice.backend.name}: {cause}",
        dial_remedy(error, "start the backend, or correct its url at the service"),
    )


async def join_tcp(tunnel: InboundTunnel, request: pb.TunnelOpen) -> None:
    if sock := await _connect(tunnel):
        await carry(tunnel, sock)


async def join_udp(tunnel: InboundTunnel, request: pb.TunnelOpen) -> None:
    if sock := await _connect(tunnel):
        with sock, tunnel:
            tunnel.endpoint.attach(sock)
            await tunnel.run()


async def _connect(tunnel: InboundTunnel) -> socket.socket | None:
    with tunnel.until_closed() as scope:
        scope.relative_deadline = DIAL_SECONDS
        try:
            sock = await tunnel.dial()
        except OSError as error:
            tunnel.refuse(dial_failure(tunnel, describe(error), error))
            return None
        tunnel.accept()
        return sock
    if not tunnel.failure:
        tunnel.refuse(dial_failure(tunnel, f"no answer within {DIAL_SECONDS:g} s"))
    return None
