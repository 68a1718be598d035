"""A Trio stream for sockets whose every microsecond shows in a request's latency."""

import socket
from contextlib import suppress
from typing import Final

import trio

from tunnelplane.wire.limits import KIB, MAX_FRAME_BYTES

# A peer who never makes us wait still lets other tasks run this often.
_MAX_CALLS_WITHOUT_WAITING: Final = 4
# A larger buffer is mapped afresh for each read, so only bulk data gets one.
_SMALL_READ: Final = 32 * KIB


class EagerStream(trio.abc.Stream):
    """A Trio stream that tries its socket before it waits.

    Owns a non-blocking socket. Unlike trio.SocketStream, most calls cost no scheduler pass.
    """

    def __init__(self, sock: socket.socket) -> None:
        self.socket = sock
        self._read_size = _SMALL_READ
        self._calls = 0

    @property
    def is_quiet(self) -> bool:
        """Whether it is open, with nothing to read."""
        try:
            self.socket.recv(1, socket.MSG_PEEK)
        except OSError as error:
            return isinstance(error, BlockingIOError)
        return False

    async def send_all(self, data: bytes | bytearray | memoryview) -> None:
        rest = self.send_nowait(data)
        while rest:
            await self.wait_send_all_might_not_block()
            rest = self.send_nowait(rest)
        self._calls += 1
        if self._calls > _MAX_CALLS_WITHOUT_WAITING:
            self._calls = 0
            await trio.lowlevel.checkpoint()

    def send_nowait(self, data: bytes | bytearray | memoryview) -> bytes | memoryview:
        """Send what the socket takes, and return the rest."""
        try:
            sent = self.socket.send(data)
        except BlockingIOError:
            sent = 0
        except OSError as error:
            raise trio.BrokenResourceError from error
        return b"" if sent == len(data) else memoryview(data)[sent:]

    async def wait_send_all_might_not_block(self) -> None:
        self._calls = 0
        await trio.lowlevel.wait_writable(self.socket)

    async def receive_some(self, max_bytes: int | None = None) -> bytes:
        self._calls = 0
        while True:
            await trio.lowlevel.wait_readable(self.socket)
            try:
                data = self.socket.recv(max_bytes or self._read_size)
            except BlockingIOError:
                continue
            except OSError as error:
                raise trio.BrokenResourceError from error
            self._read_size = MAX_FRAME_BYTES if len(data) >= _SMALL_READ else _SMALL_READ
            return data

    def send_eof(self) -> None:
        with suppress(OSError):
            self.socket.shutdown(socket.SHUT_WR)

    def close(self) -> None:
        if self.socket.fileno() != -1:
            trio.lowlevel.notify_closing(self.socket)
            self.socket.close()

    async def aclose(self) -> None:
        self.close()
        await trio.lowlevel.checkpoint()
