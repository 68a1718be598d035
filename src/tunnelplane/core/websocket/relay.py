"""Joining a local WebSocket to a tunnel."""

import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing
from functools import partial
from typing import Final

import trio

from tunnelplane.core.websocket.local import LocalWebSocket, hang_up
from tunnelplane.core.websocket.records import RecordTunnel
from tunnelplane.net.nurseries import open_background
from tunnelplane.net.socket_stream import EagerStream
from tunnelplane.wire.websocket import DROPPED, CloseFrame, RecordError
from tunnelplane.wire.websocket_frames import BINARY, CLOSE, PING, TEXT, read_close

# How long a local peer gets to answer a close, to hang up, or to read on after a failed tunnel.
CLOSE_SECONDS: Final = 10.0
# Other tasks get a turn after this much, since one read may hold thousands of tiny messages.
_READS_PER_TURN: Final = 4
_MESSAGES_PER_TURN: Final = 256


@asynccontextmanager
async def closing_gently(sock: socket.socket) -> AsyncIterator[EagerStream]:
    """Give a stream for the socket, and close it once its peer is done."""
    with closing(EagerStream(sock)) as transport:
        yield transport
        if sock.fileno() != -1:
            with trio.move_on_after(CLOSE_SECONDS):
                await hang_up(transport)


async def relay(records: RecordTunnel, local: LocalWebSocket) -> None:
    """Carry messages both ways until both sides have closed."""
    async with open_background() as watcher:
        with trio.CancelScope() as everything:
            watcher.start_soon(_cancel_after_close, records, everything)
            async with trio.open_nursery() as nursery:
                nursery.start_soon(_to_tunnel, local, records, nursery)
                await _from_tunnel(records, local)
                await records.discard_rest()
            await records.tunnel.wait_closed()


async def _cancel_after_close(records: RecordTunnel, scope: trio.CancelScope) -> None:
    if not (await records.tunnel.wait_closed()).is_normal:
        scope.relative_deadline = CLOSE_SECONDS


async def _to_tunnel(local: LocalWebSocket, records: RecordTunnel, nursery: trio.Nursery) -> None:
    close_frame = CloseFrame(DROPPED)
    try:
        with local.reading:
            close_frame = await _pass_messages(local, records, nursery)
    except RecordError as error:
        close_frame = error.close_frame
    # Either side may be slow to take it.
    nursery.start_soon(records.send_close, close_frame)
    await local.send_close(close_frame)
    await local.send_eof()


async def _pass_messages(
    local: LocalWebSocket, records: RecordTunnel, nursery: trio.Nursery
) -> CloseFrame:
    """Raises RecordError."""
    frames, encode = local.frames, records.format.encode_body
    while True:
        # All the messages of one read travel together.
        batch, count = [], 0
        try:
            while frames.buffer and (frame := frames.next()):
                opcode, payload = frame
                if opcode in (TEXT, BINARY):
                    batch.append(encode(opcode == TEXT, payload))
                elif opcode == PING:
                    await local.answer_ping(payload, nursery)
                elif opcode == CLOSE:
                    close_frame = read_close(payload)
                    await records.send_records(b"".join(batch))
                    return close_frame
                if not (count := count + 1) % _MESSAGES_PER_TURN:
                    await trio.lowlevel.checkpoint()
        except RecordError:
            await records.send_records(b"".join(batch))
            raise
        await records.send_records(b"".join(batch))
        if not await local.receive_more():
            return CloseFrame(DROPPED)


def _deliver(records: RecordTunnel, local: LocalWebSocket) -> bool:
    """Pass on what has arrived. True if nothing is left to do until more does."""
    count = 0
    for _ in range(_READS_PER_TURN):
        while (message := records.receive_nowait()) is not None:
            if isinstance(message, str):
                local.queue(TEXT, message.encode())
            else:
                local.queue(BINARY, message)
            if (count := count + 1) == _MESSAGES_PER_TURN:
                return False
        if records.close_frame or not local.flush_nowait():
            break
        if not records.fill_nowait():
            return True
    return False


async def _from_tunnel(records: RecordTunnel, local: LocalWebSocket) -> None:
    deliver = partial(_deliver, records, local)
    while not records.close_frame:
        if deliver():
            # While the peer keeps up, messages pass without waking this task.
            await records.tunnel.wait_wake_unless(deliver)
        await local.flush()
        await trio.lowlevel.checkpoint()
    await local.send_close(records.close_frame)
    local.limit_patience(0 if records.close_frame.code == DROPPED else CLOSE_SECONDS)
