"""A link inside a WebSocket. The pump gets one of a pair of sockets, and sees an ordinary link."""

import socket
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, closing, suppress
from typing import Final

import trio

from tunnelplane.core.floods import OVERHEAD_FRAME_BURST, OVERHEAD_FRAMES_PER_SECOND, Allowance
from tunnelplane.core.websocket.local import LocalWebSocket
from tunnelplane.net.nurseries import open_background
from tunnelplane.net.socket_stream import EagerStream
from tunnelplane.net.sockets import prepare
from tunnelplane.wire.limits import KIB
from tunnelplane.wire.websocket import CloseFrame, RecordError
from tunnelplane.wire.websocket_frames import BINARY, PING, PONG

MAX_LINK_MESSAGE_BYTES: Final = 64 * KIB
# How long the link's last bytes get to leave.
_FLUSH_SECONDS: Final = 1.0
_FRAMES_PER_TURN: Final = 64
_NORMAL: Final = CloseFrame(1000)


@asynccontextmanager
async def carry_link(websocket: LocalWebSocket) -> AsyncIterator[socket.socket]:
    """Give a socket whose bytes travel as binary messages. Either's end is the other's."""
    websocket.frames.max_bytes = MAX_LINK_MESSAGE_BYTES
    ours, theirs = map(prepare, socket.socketpair())
    flushed = trio.Event()
    with closing(EagerStream(ours)) as link, theirs:
        async with open_background() as nursery:
            nursery.start_soon(_send, link, websocket, flushed)
            nursery.start_soon(_receive, websocket, link, nursery)
            yield theirs
            theirs.close()
            with trio.move_on_after(_FLUSH_SECONDS):
                await flushed.wait()


async def _send(link: EagerStream, websocket: LocalWebSocket, flushed: trio.Event) -> None:
    with suppress(trio.BrokenResourceError):
        while data := await link.receive_some(MAX_LINK_MESSAGE_BYTES):
            websocket.queue(BINARY, data)
            if not websocket.flush_nowait():
                await websocket.flush()
    await websocket.send_close(_NORMAL)
    flushed.set()


async def _receive(websocket: LocalWebSocket, link: EagerStream, nursery: trio.Nursery) -> None:
    """A close frame, a text, a malformed frame and a flood all end the link."""
    overhead = Allowance(OVERHEAD_FRAME_BURST, OVERHEAD_FRAMES_PER_SECOND)
    count = 0
    with suppress(RecordError, trio.BrokenResourceError):
        while True:
            if (frame := websocket.frames.next()) is None:
                count = 0
                if await websocket.receive_more():
                    continue
                break
            opcode, payload = frame
            if opcode == BINARY and payload:
                await link.send_all(payload)
            elif opcode not in (BINARY, PING, PONG) or not overhead.take(trio.current_time()):
                break
            elif opcode == PING:
                await websocket.answer_ping(payload, nursery)
            if (count := count + 1) % _FRAMES_PER_TURN == 0:
                await trio.lowlevel.checkpoint()
    link.send_eof()
