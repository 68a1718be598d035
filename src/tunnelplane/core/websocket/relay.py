"""Joining a local WebSocket to a tunnel."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Final

import trio
from trio_websocket import ConnectionClosed, WebSocketConnection

from tunnelplane.core.websocket.records import RecordTunnel
from tunnelplane.core.websocket.transport import Transport, hang_up
from tunnelplane.net.nurseries import open_background
from tunnelplane.wire.errors import TunnelplaneError
from tunnelplane.wire.websocket import DROPPED, CloseFrame, RecordError

# How long a local peer gets to answer a close, to hang up, or to read on after a failed tunnel.
CLOSE_SECONDS: Final = 10.0


@asynccontextmanager
async def closing_gently(stream: trio.SocketStream) -> AsyncIterator[trio.Nursery]:
    """Give a nursery for the stream's Transport, and close the stream once its peer is done."""
    with stream.socket:
        async with open_background() as nursery:
            yield nursery
        with trio.move_on_after(CLOSE_SECONDS):
            await hang_up(stream)


async def relay(records: RecordTunnel, local: WebSocketConnection, transport: Transport) -> None:
    """Carry messages both ways until both sides have closed."""
    async with open_background() as watcher:
        with trio.CancelScope() as everything:
            watcher.start_soon(_cancel_after_close, records, everything)
            async with trio.open_nursery() as nursery:
                nursery.start_soon(_to_tunnel, local, transport, records)
                await _from_tunnel(records, local, transport)
                await records.discard_rest()
            await records.tunnel.wait_closed()


async def _cancel_after_close(records: RecordTunnel, scope: trio.CancelScope) -> None:
    if not (await records.tunnel.wait_closed()).is_normal:
        scope.relative_deadline = CLOSE_SECONDS


async def _to_tunnel(
    local: WebSocketConnection, transport: Transport, records: RecordTunnel
) -> None:
    close_frame = CloseFrame(DROPPED)
    try:
        while True:
            record = records.format.encode(await local.get_message())
            # A closed tunnel is for the other direction to report. The peer may be waiting to
            # write before it reads, so reading goes on.
            with suppress(TunnelplaneError):
                await records.tunnel.send_all(record)
    except ConnectionClosed:
        if local.closed:
            close_frame = CloseFrame.clipped(local.closed.code, local.closed.reason or "")
    except RecordError as error:
        close_frame = error.close_frame
    async with trio.open_nursery() as nursery:
        # Either side may be slow to take it.
        nursery.start_soon(records.send_close, close_frame)
        await transport.send_close(close_frame)
        await transport.send_eof()


async def _from_tunnel(
    records: RecordTunnel, local: WebSocketConnection, transport: Transport
) -> None:
    while (message := await records.receive()) is not None:
        with transport.corked(), suppress(ConnectionClosed):
            while message is not None:
                await local.send_message(message)
                message = records.receive_nowait()
        await transport.flush()
    assert records.close_frame
    await transport.send_close(records.close_frame)
    transport.limit_patience(0 if records.close_frame.code == DROPPED else CLOSE_SECONDS)
