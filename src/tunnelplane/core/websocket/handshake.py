"""A local WebSocket's opening handshake, which trio-websocket makes.

It is given the peer's head and nothing after it, so all frames are left for the relay.
"""

import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Final

import h11
import trio
import trio_websocket
from wsproto.utilities import ProtocolError

from tunnelplane.net.nurseries import open_background
from tunnelplane.wire.limits import KIB

MAX_HANDSHAKE_BYTES: Final = 128 * KIB
_BLANK_LINE: Final = re.compile(rb"\n\r?\n")
_REFUSAL: Final = re.compile(rb"HTTP/\d\.\d (?!101)(\d{3})")
_REFUSED: Final = "the upgrade was refused"
_CLOSED: Final = "the connection closed before the handshake was complete"
_MALFORMED: Final = "the handshake is not a WebSocket's"


class HandshakeError(Exception):
    def __init__(self, cause: str, status: int = 0) -> None:
        super().__init__(cause)
        self.status = status


class HeadStream(trio.abc.Stream):
    """A stream that goes quiet after the peer's head. What came behind that is kept in `rest`.

    It raises HandshakeError where trio-websocket would leave its caller waiting for ever.
    """

    def __init__(self, stream: trio.abc.Stream, max_bytes: int = MAX_HANDSHAKE_BYTES) -> None:
        self._max_bytes = max_bytes
        self.rest: bytes | None = None
        self._stream = stream
        self._head = bytearray()

    async def receive_some(self, max_bytes: int | None = None) -> bytes:
        if self.rest is not None:
            # trio-websocket would report a refusal only behind its body.
            if refusal := _REFUSAL.match(self._head):
                raise HandshakeError(_REFUSED, int(refusal[1]))
            await trio.sleep_forever()
        start = len(self._head)
        if start > self._max_bytes:
            raise HandshakeError(f"the handshake exceeds {self._max_bytes} bytes")
        with suppress(trio.BrokenResourceError):
            self._head += await self._stream.receive_some(max_bytes)
        if (end := len(self._head)) == start:
            raise HandshakeError(_CLOSED)
        if blank := _BLANK_LINE.search(self._head, max(start - 2, 0)):
            end = blank.end()
            self.rest = bytes(self._head[end:])
        return bytes(self._head[start:end])

    async def send_all(self, data: bytes | bytearray | memoryview) -> None:
        # Whoever reads next finds out.
        with suppress(trio.BrokenResourceError):
            await self._stream.send_all(data)

    async def wait_send_all_might_not_block(self) -> None:
        await self._stream.wait_send_all_might_not_block()

    async def aclose(self) -> None:
        """This is how trio-websocket gives up on a head."""
        raise HandshakeError(_MALFORMED)


@asynccontextmanager
async def shaking_hands() -> AsyncIterator[trio.Nursery]:
    """Give the nursery for `wrap_client_stream` or `wrap_server_stream`. Raises HandshakeError."""
    try:
        async with open_background() as nursery:
            yield nursery
    except trio_websocket.ConnectionRejected as error:
        raise HandshakeError(_REFUSED, error.status_code) from None
    except (ProtocolError, h11.ProtocolError, ValueError):
        raise HandshakeError(_MALFORMED) from None
