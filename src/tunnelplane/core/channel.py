"""An endpoint that tasks can wait on."""

import os
from collections.abc import Callable
from typing import Final

import trio

from tunnelplane.core.pump import Budget, Ending, EndpointEnd, EndpointOptions, Stream
from tunnelplane.wire import closes
from tunnelplane.wire.limits import MAX_FRAME_BYTES

_CLOSED_BY_PEER: Final = closes.reset("the other end has closed the tunnel")


def close_for(end: EndpointEnd, max_bytes: int) -> closes.Close:
    """The close that tells the peer why an endpoint stopped."""
    match end.ending:
        case Ending.FINISHED:
            return closes.NORMAL
        case Ending.SOCKET_ERROR:
            return closes.socket_error(os.strerror(end.errno))
        case Ending.BYTE_LIMIT:
            return closes.over_quota(
                f"tunnel byte cap {max_bytes} exceeded", "raise max_bytes, or set it to -1"
            )
        case Ending.GAP:
            return closes.error("data was lost on the way", "check the gateways and their broker")
    return closes.error(
        "the other end sent a frame that is too large, past its credit or after its fin",
        "correct the program at the other end",
    )


class Channel:
    """An endpoint that tasks can wait on. Once it has failed, they get a TunnelplaneError."""

    def __init__(self, stream: Stream, id: str, options: EndpointOptions, budget: Budget) -> None:
        self.failure: closes.Close | None = None
        self.options = options
        self._received_fin = False
        # Made on demand, since no task waits on an endpoint that has a socket.
        self._waiting: trio.lowlevel.ParkingLot | None = None
        self._on_wake: Callable[[], bool] | None = None
        self.endpoint = stream.open_endpoint(id, options, budget, self.wake)

    @property
    def queued(self) -> int:
        return self.endpoint.queued

    def wake(self) -> None:
        if self._waiting is not None:
            on_wake, self._on_wake = self._on_wake, None
            if on_wake and len(self._waiting) == 1 and not self.failure and on_wake():
                self._on_wake = on_wake
            else:
                self._waiting.unpark_all()

    async def wait_wake(self) -> None:
        """Wait until something may have changed."""
        if self._waiting is None:
            self._waiting = trio.lowlevel.ParkingLot()
        await self._waiting.park()

    async def wait_wake_unless(self, on_wake: Callable[[], bool]) -> None:
        """`wait_wake`, but it sleeps on if `on_wake` says that it has done this task's work."""
        self._on_wake = on_wake
        try:
            await self.wait_wake()
        finally:
            self._on_wake = None

    def fail(self, close: closes.Close) -> None:
        """Sending fails from now on. Receiving fails once what has arrived is read."""
        self.failure = self.failure or close
        self.wake()

    async def send_all(self, data: bytes | bytearray | memoryview) -> None:
        """If this is cancelled, a part of `data` may have been sent."""
        await trio.lowlevel.checkpoint_if_cancelled()
        rest = memoryview(data).cast("B")
        waited = False
        while True:
            self.check_sendable()
            rest = rest[self.endpoint.write(rest) :] if rest else rest
            if not rest:
                break
            await self.wait_wake()
            waited = True
        if not waited:
            await trio.lowlevel.cancel_shielded_checkpoint()

    async def wait_sendable(self) -> None:
        await trio.lowlevel.checkpoint()
        while True:
            self.check_sendable()
            self.endpoint.write(b"")  # asks for a wake at new credit
            if self.endpoint.counts().credit:
                return
            await self.wait_wake()

    async def receive(self, max_bytes: int = MAX_FRAME_BYTES) -> bytes:
        """Some bytes, or one datagram; b"" at the fin."""
        await trio.lowlevel.checkpoint_if_cancelled()
        if (data := self.receive_nowait(max_bytes)) is not None:
            await trio.lowlevel.cancel_shielded_checkpoint()
            return data
        while data is None:
            await self.wait_wake()
            data = self.receive_nowait(max_bytes)
        return data

    def receive_nowait(self, max_bytes: int = MAX_FRAME_BYTES) -> bytes | None:
        if self._received_fin:
            return b""
        data = self.endpoint.read(max_bytes)
        if data is None and (failure := self._failure()):
            raise failure.to_error()
        self._received_fin = data == b""
        return data

    def check_sendable(self) -> None:
        if failure := self._failure():
            raise (_CLOSED_BY_PEER if failure.is_normal else failure).to_error()

    def _failure(self) -> closes.Close | None:
        if self.failure is None and (end := self.endpoint.end):
            return close_for(end, self.options.max_bytes)
        return self.failure
