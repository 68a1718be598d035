"""Opening a WebSocket tunnel."""

from typing import NamedTuple

import trio

from tunnelplane.core.connection import Connection
from tunnelplane.core.tunnel import GAVE_UP
from tunnelplane.core.websocket.records import RecordTunnel
from tunnelplane.forwards.tunnels import OPEN_SECONDS, Target, open_tunnel
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.http.headers import Fields
from tunnelplane.wire.websocket import Format
from tunnelplane.wire.websocket_upgrade import Upgrade, from_headers, passing_fields


class Opened(NamedTuple):
    """A WebSocket tunnel, and what its backend answered in the handshake."""

    records: RecordTunnel
    subprotocol: str | None
    fields: Fields


async def open_records(connection: Connection, target: Target, upgrade: Upgrade) -> Opened:
    """Wait for the backend's handshake. The caller owns the tunnel. Raises TunnelplaneError."""
    request = target.to_open(pb.TunnelOpen.WEBSOCKET)
    upgrade.write_to(request)
    tunnel = await open_tunnel(connection, request)
    accept = tunnel.accept or pb.TunnelAccept()
    records = RecordTunnel(tunnel, Format(extended=accept.extended))
    try:
        with trio.move_on_after(OPEN_SECONDS):
            name = await records.receive_subprotocol() if upgrade.subprotocols else ""
            if name and name not in upgrade.subprotocols:
                cause = "it chose a subprotocol that was not offered"
                raise closes.dial_failed(cause, "correct the backend").to_error()
            return Opened(records, name or None, passing_fields(from_headers(accept.headers)))
        cause = f"no subprotocol was chosen within {OPEN_SECONDS:g} s"
        raise closes.unavailable(cause, "check the service's log").to_error()
    except BaseException:
        tunnel.reset(GAVE_UP)
        raise
