"""The byte stream under a trio-websocket connection.

trio-websocket serves programs, and a relay needs more. It stops reading when a write fails or
when it is asked to close, so the last messages would be lost; it writes once for each message;
and it waits for ever on a handshake that has failed. This stream and its task make up for that.
"""

import math
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, Final, TypeVar, cast

import h11
import trio
import trio_websocket
from wsproto.frame_protocol import CloseReason, FrameProtocol
from wsproto.utilities import ProtocolError

from tunnelplane.wire.limits import KIB
from tunnelplane.wire.websocket import DROPPED, MAX_WEBSOCKET_MESSAGE_BYTES, NO_CODE, CloseFrame

MAX_HANDSHAKE_BYTES: Final = 128 * KIB
# Past this many unsent frames, whoever adds one waits. It bounds the pongs for a flood of pings.
_MAX_PENDING_FRAMES: Final = 256
_CLOSE_FRAME: Final = b"\x88"
_SOCKET_ERRORS: Final = (trio.BrokenResourceError, trio.ClosedResourceError)

Opened = TypeVar("Opened")


class HandshakeError(Exception):
    def __init__(self, cause: str, status: int = 0) -> None:
        super().__init__(cause)
        self.status = status


class Transport(trio.abc.Stream):
    """The stream under a local WebSocket, which gathers its writes and limits its waits."""

    def __init__(self, stream: trio.abc.Stream, nursery: trio.Nursery, *, client: bool) -> None:
        self._stream = stream
        self._nursery = nursery
        self._client = client
        self._pending: list[bytes] = []
        self._written = trio.lowlevel.ParkingLot()
        self._writing = self._corked = self._sealed = self._closed = False
        self._patience = math.inf
        self._receiving = trio.CancelScope()
        self._handshake = trio.CancelScope()
        self._handshake_bytes: int | None = 0
        self._failure = HandshakeError("the connection closed before the handshake was complete")

    async def shake_hands(
        self, wrap: Callable[..., Awaitable[Opened]], *arguments: Any, **options: Any
    ) -> Opened:
        """Call one of trio-websocket's `wrap_*_stream`. Raises HandshakeError."""
        with self._handshake:
            opened = await wrap(
                cast(trio.Nursery, self),
                self,
                *arguments,
                # It would drop a queued message when the next one is too large.
                message_queue_size=0,
                max_message_size=MAX_WEBSOCKET_MESSAGE_BYTES,
                receive_buffer_size=64 * KIB,
                **options,
            )
            self._handshake_bytes = None
            return opened
        await self.flush()
        raise self._failure

    def start_soon(self, reader: Callable[[], Awaitable[None]]) -> None:
        """Stand in for the nursery of trio-websocket's reader, to learn when and why it ends."""
        self._nursery.start_soon(self._run_reader, reader)

    @contextmanager
    def corked(self) -> Iterator[None]:
        """What is sent in the block waits for the `flush` that must follow it."""
        self._corked = True
        try:
            yield
        finally:
            self._corked = False

    async def flush(self) -> None:
        while self._writing:
            await self._written.park()
        if not self._pending:
            return
        data, self._pending, self._writing = b"".join(self._pending), [], True
        try:
            await self._stream.send_all(data)
        except _SOCKET_ERRORS:
            # The reader finds out, once it has taken the peer's last words.
            self._sealed = True
        finally:
            self._writing = False
            self._written.unpark_all()

    async def send_close(self, close_frame: CloseFrame) -> None:
        """Send a close frame, unless one has gone, and nothing after it. Reading goes on."""
        if not self._sealed and close_frame.code != DROPPED:
            frames = FrameProtocol(self._client, [])
            frame = (
                frames.close(CloseReason.NO_STATUS_RCVD)
                if close_frame.code == NO_CODE
                else frames.close(*close_frame)
            )
            self._pending.append(bytes(frame))
        self._sealed = True
        await self.flush()

    async def send_eof(self) -> None:
        """A peer takes a close to be complete only once the connection has ended."""
        await self.flush()
        tls = self._stream if isinstance(self._stream, trio.SSLStream) else None
        with suppress(*_SOCKET_ERRORS):
            await cast(trio.SocketStream, tls.transport_stream if tls else self._stream).send_eof()

    def limit_patience(self, seconds: float) -> None:
        """Once the reader has waited this long in all, it finds the stream at its end."""
        self._patience = self._receiving.relative_deadline = seconds

    async def send_all(self, data: bytes | bytearray | memoryview) -> None:
        if self._sealed:
            return
        self._sealed = data[:1] == _CLOSE_FRAME
        if not self._pending and not self._corked:
            self._nursery.start_soon(self.flush)
        self._pending.append(bytes(data))
        if len(self._pending) >= _MAX_PENDING_FRAMES:
            await self.flush()

    async def wait_send_all_might_not_block(self) -> None:
        await self.flush()

    async def receive_some(self, max_bytes: int | None = None) -> bytes | bytearray:
        if self._closed:
            raise trio.ClosedResourceError
        data: bytes | bytearray = b""
        with trio.CancelScope(relative_deadline=self._patience) as self._receiving:
            data = await self._stream.receive_some(max_bytes)
            self._patience = max(self._receiving.relative_deadline, 0)
        if self._handshake_bytes is not None:
            if self._handshake_bytes > MAX_HANDSHAKE_BYTES:
                raise HandshakeError(f"the handshake exceeds {MAX_HANDSHAKE_BYTES} bytes")
            self._handshake_bytes += len(data)
        return data

    async def aclose(self) -> None:
        """Only stops the reader: the socket's owner closes it, when all has been written."""
        self._closed = True

    async def _run_reader(self, reader: Callable[[], Awaitable[None]]) -> None:
        try:
            await reader()
        except trio_websocket.ConnectionRejected as error:
            self._failure = HandshakeError("the upgrade was refused", error.status_code)
        except HandshakeError as error:
            self._failure = error
        except (ProtocolError, h11.ProtocolError, ValueError):
            self._failure = HandshakeError("the handshake is not a WebSocket's")
        self._handshake.cancel()


async def hang_up(stream: trio.SocketStream) -> None:
    """Wait for the peer's end: closing on unread input would reset what it has yet to read."""
    with suppress(*_SOCKET_ERRORS):
        await stream.send_eof()
        while await stream.receive_some():
            pass
