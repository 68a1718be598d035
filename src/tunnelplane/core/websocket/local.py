"""The connection to a local WebSocket peer, once its handshake is done."""

import math
from contextlib import suppress
from typing import Final

import trio

from tunnelplane.net.socket_stream import EagerStream
from tunnelplane.wire.websocket import DROPPED, CloseFrame
from tunnelplane.wire.websocket_frames import CLOSE, PONG, FrameReader, close_payload, encode_frame

# Past this many unsent pongs, the reader waits. It bounds what a flood of pings makes us hold.
_MAX_PENDING_PONGS: Final = 256


class LocalWebSocket:
    """A local peer's frames. One task reads them, and several may write.

    Reading goes on after a write has failed or a close has been sent, for the peer's last words.
    """

    def __init__(
        self, transport: EagerStream, stream: trio.abc.Stream, received: bytes, *, client: bool
    ) -> None:
        """`stream` is `transport`, or TLS over it. `received` came behind the handshake."""
        self.frames = FrameReader(masked=not client)
        self.frames.buffer += received
        # Cancelled once the reader has waited for as long as `limit_patience` allows.
        self.reading = trio.CancelScope()
        self._transport = transport
        self._stream = stream
        self._client = client
        self._pending: list[bytes | memoryview] = []
        self._written = trio.lowlevel.ParkingLot()
        self._writing = self._sealed = self._receiving = False
        self._patience = math.inf

    async def receive_more(self) -> bool:
        """Add to `frames`. False at the end of the connection."""
        self._receiving = True
        if self._patience < math.inf:
            self.reading.relative_deadline = self._patience
        try:
            data = await self._stream.receive_some()
        except trio.BrokenResourceError:
            return False
        self._receiving = False
        if self._patience < math.inf:
            self._patience = max(self.reading.relative_deadline, 0)
            self.reading.deadline = math.inf
        self.frames.buffer += data
        return bool(data)

    def limit_patience(self, seconds: float) -> None:
        """The reader may wait for the peer this long in all."""
        self._patience = seconds
        if self._receiving:
            self.reading.relative_deadline = seconds

    def queue(self, opcode: int, payload: bytes | bytearray) -> None:
        """It is sent by the next `flush`."""
        if not self._sealed:
            self._pending.append(encode_frame(opcode, payload, masked=self._client))

    async def answer_ping(self, payload: bytes | bytearray, nursery: trio.Nursery) -> None:
        """The peer may be waiting to write before it reads, so another task sends the pong."""
        if not self._pending and not self._sealed:
            nursery.start_soon(self.flush)
        self.queue(PONG, payload)
        if len(self._pending) >= _MAX_PENDING_PONGS:
            await self.flush()

    def flush_nowait(self) -> bool:
        """Whether all has been sent. If not, `flush` must follow."""
        if self._pending and not self._writing and self._stream is self._transport:
            try:
                rest = self._transport.send_nowait(b"".join(self._pending))
            except trio.BrokenResourceError:
                rest, self._sealed = b"", True
            self._pending = [rest] if rest else []
        return not self._pending

    async def flush(self) -> None:
        while self._writing:
            await self._written.park()
        if not self._pending:
            return
        data, self._pending, self._writing = b"".join(self._pending), [], True
        try:
            await self._stream.send_all(data)
        except trio.BrokenResourceError:
            self._sealed = True
        finally:
            self._writing = False
            if self._written:
                self._written.unpark_all()

    async def send_close(self, close_frame: CloseFrame) -> None:
        """Send a close frame, unless one has gone, and nothing after it."""
        if close_frame.code != DROPPED:
            self.queue(CLOSE, close_payload(close_frame))
        self._sealed = True
        await self.flush()

    async def send_eof(self) -> None:
        """A peer takes a close to be complete only once the connection has ended."""
        await self.flush()
        self._transport.send_eof()


async def hang_up(transport: EagerStream) -> None:
    """Wait for the peer's end: closing on unread input would reset what it has yet to read."""
    transport.send_eof()
    with suppress(trio.BrokenResourceError):
        while await transport.receive_some():
            pass
