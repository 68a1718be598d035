"""A WebSocket tunnel that the application reads and writes itself."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from types import TracebackType
from typing import Final, Self

import trio

from tunnelplane.core.connection import Connection
from tunnelplane.core.tunnel import GAVE_UP
from tunnelplane.forwards.tunnels import Target
from tunnelplane.forwards.websocket_tunnels import Opened, open_records
from tunnelplane.net.nurseries import open_background
from tunnelplane.wire.errors import TunnelplaneError
from tunnelplane.wire.http.errors import ProxyError
from tunnelplane.wire.websocket import (
    DROPPED,
    GOING_AWAY,
    MAX_REASON_BYTES,
    NO_CODE,
    NORMAL,
    CloseFrame,
    Message,
    RecordError,
    WebSocketClosedError,
    may_be_sent,
)
from tunnelplane.wire.websocket_upgrade import Upgrade

# How long `aclose` waits for the backend to answer.
_ANSWER_SECONDS: Final = 60.0


async def open_websocket(
    connection: Connection,
    target: Target,
    nursery: trio.Nursery,
    *,
    path: str = "/",
    headers: Mapping[str, str] | Iterable[tuple[str, str]] = (),
    subprotocols: Iterable[str] = (),
) -> "WebSocket":
    """Raises ValueError for a bad path, header or subprotocol, else TunnelplaneError.

    A task in `nursery` answers a close that the backend begins.
    """
    pairs = headers.items() if isinstance(headers, Mapping) else headers
    fields = [(name.encode(), value.encode()) for name, value in pairs]
    names = [subprotocols] if isinstance(subprotocols, str) else subprotocols
    try:
        upgrade = Upgrade.checked(path, fields, names)
    except ProxyError as error:
        raise ValueError(str(error)) from None
    return WebSocket(nursery, await open_records(connection, target, upgrade))


class WebSocket(trio.abc.AsyncResource):
    """A WebSocket to a backend. Once it has closed, its methods raise WebSocketClosedError."""

    def __init__(self, nursery: trio.Nursery, opened: Opened) -> None:
        self._nursery = nursery
        self._records = opened.records
        self._tunnel = opened.records.tunnel
        self._subprotocol = opened.subprotocol
        self._sending = trio.StrictFIFOLock()
        self._closed: CloseFrame | None = None

    @property
    def subprotocol(self) -> str | None:
        """The one that the backend chose."""
        return self._subprotocol

    async def send_message(self, message: str | bytes | bytearray | memoryview) -> None:
        """Send text or bytes. Cancelling it after a part has gone resets the WebSocket."""
        if not isinstance(message, str | bytes):
            message = bytes(memoryview(message))
        try:
            record = self._records.format.encode(message)
        except RecordError as error:
            await self.aclose(*error.close_frame)
            raise WebSocketClosedError(*error.close_frame) from None
        async with self._sending:
            if self._closed:
                raise WebSocketClosedError(*self._closed)
            sent_before = self._tunnel.endpoint.counts().sent
            try:
                await self._tunnel.send_all(record)
            except TunnelplaneError as error:
                raise WebSocketClosedError(*self._closed or (DROPPED, str(error))) from None
            except BaseException:
                if self._tunnel.endpoint.counts().sent != sent_before:
                    self._abort()
                raise

    async def get_message(self) -> str | bytes:
        """The next message. Cancelling it loses nothing."""
        await trio.lowlevel.checkpoint()
        if self._closed is None:
            if (message := await self._records.receive()) is not None:
                return message
            if self._closed is None:
                self._closed = self._why_closed()
                self._nursery.start_soon(self._finish, self._closed)
        raise WebSocketClosedError(*self._closed)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Message:
        """Iteration ends at a close with code 1000, 1001 or none. Any other is raised."""
        with until_orderly_close():
            return await self.get_message()
        raise StopAsyncIteration

    async def aclose(self, code: int = NORMAL, reason: str = "") -> None:
        """Close behind what was sent, and wait for the backend to answer."""
        if not may_be_sent(code):
            raise ValueError(f"{code} cannot be sent: use 1000, or a code from 3000 to 4999")
        if len(reason.encode()) > MAX_REASON_BYTES:
            raise ValueError(f"a close's reason holds at most {MAX_REASON_BYTES} bytes")
        if self._closed is None:
            self._closed = self._records.close_frame = CloseFrame(code, reason)
            self._tunnel.wake()
            await self._finish(self._closed)
        await trio.lowlevel.checkpoint()

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        """A block that fails resets the WebSocket, so that a part never passes for the whole."""
        if error is None:
            await self.aclose()
        elif self._closed is None:
            self._abort()

    def _why_closed(self) -> CloseFrame:
        failure, close_frame = self._tunnel.failure, self._records.close_frame
        assert close_frame
        if failure and not failure.is_normal and close_frame == CloseFrame.from_close(failure):
            return CloseFrame(DROPPED, str(failure.to_error()))
        return close_frame

    def _abort(self) -> None:
        self._closed = self._closed or CloseFrame(DROPPED, GAVE_UP.cause)
        self._tunnel.reset(GAVE_UP)

    async def _finish(self, close_frame: CloseFrame) -> None:
        try:
            async with open_background() as nursery:
                nursery.start_soon(self._records.discard_rest)
                nursery.start_soon(self._stop_waiting_later, nursery.cancel_scope)
                async with self._sending:
                    await self._records.send_close(close_frame)
                await self._tunnel.wait_closed()
        finally:
            self._abort()

    async def _stop_waiting_later(self, scope: trio.CancelScope) -> None:
        await trio.sleep(_ANSWER_SECONDS)
        # What was written still reaches the backend, whenever it reads.
        self._tunnel.close()
        scope.cancel()


@contextmanager
def until_orderly_close() -> Iterator[None]:
    """Swallow the closes at which iteration over a WebSocket ends."""
    try:
        yield
    except WebSocketClosedError as error:
        if error.code not in (NORMAL, GOING_AWAY, NO_CODE):
            raise
