"""Tunnels that the application reads and writes itself."""

import math
import operator
from collections.abc import Iterator
from contextlib import contextmanager
from types import TracebackType
from typing import Final, Self

import trio

from tunnelplane.core.tunnel import GAVE_UP, State, Tunnel
from tunnelplane.forwards.tcp import SETTLE_SECONDS
from tunnelplane.wire import closes
from tunnelplane.wire.errors import TunnelplaneError, TunnelResetError
from tunnelplane.wire.limits import MAX_DATAGRAM_BYTES, MAX_FRAME_BYTES

_STALLED: Final = closes.reset(
    f"the backend has read nothing for {SETTLE_SECONDS:g} s", "check the backend"
)


class _BrokenError(TunnelResetError, trio.BrokenResourceError):
    """A reset that is also Trio's BrokenResourceError, for code written for any Trio stream."""


class _Resource(trio.abc.AsyncResource):
    """What the library's TCP and UDP tunnels share: closing, and one task for each direction."""

    def __init__(self, tunnel: Tunnel) -> None:
        self._tunnel = tunnel
        self._closed = False
        # A write is under way or was cancelled, so a normal close would hide a missing part.
        self._half_sent = False
        self._busy: set[str] = set()

    async def aclose(self) -> None:
        """Close behind what was sent. A TCP tunnel first waits until that has been delivered.

        Raises TunnelResetError if the link is not mended, or the backend stops reading.
        """
        if not self._closed:
            self._closed = True
            try:
                if not self._half_sent:
                    await self._flush()
            finally:
                self._tunnel.close(GAVE_UP if self._half_sent else closes.NORMAL)
                self._tunnel.release()
        await trio.lowlevel.checkpoint()

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        """A block that fails resets the tunnel, so that a part never passes for the whole."""
        if error is None:
            await self.aclose()
        else:
            self._closed = True
            self._tunnel.reset(GAVE_UP)

    async def _flush(self) -> None:
        pass

    @contextmanager
    def _using(self, direction: str) -> Iterator[None]:
        if direction in self._busy:
            raise trio.BusyResourceError(f"another task is already {direction} on this tunnel")
        self._check_open()
        self._busy.add(direction)
        try:
            yield
            self._check_open()
        except TunnelplaneError as error:
            self._check_open()
            raise _BrokenError(error.cause, error.remedy) from None
        finally:
            self._busy.remove(direction)

    def _check_open(self) -> None:
        if self._closed:
            raise trio.ClosedResourceError("this tunnel is closed") from None


class TunnelStream(_Resource, trio.abc.HalfCloseableStream):
    """A TCP tunnel. An abnormal end raises TunnelResetError, and never looks like EOF."""

    _sent_eof = False

    async def send_all(self, data: bytes | bytearray | memoryview) -> None:
        """Wait until the tunnel has taken all of `data`. If cancelled, a part may have gone."""
        with self._using("sending"):
            self._check_no_eof()
            view = memoryview(data).cast("B")
            before, self._half_sent = self._half_sent, True
            await self._tunnel.send_all(view)
            self._half_sent = before

    async def wait_send_all_might_not_block(self) -> None:
        with self._using("sending"):
            self._check_no_eof()
            await self._tunnel.wait_sendable()

    async def send_eof(self) -> None:
        """Tell the backend that nothing more will be sent. Receiving goes on."""
        with self._using("sending"):
            await trio.lowlevel.checkpoint()
            if not self._sent_eof:
                self._sent_eof = True
                if self._tunnel.failure and not self._tunnel.failure.is_normal:
                    self._tunnel.check_sendable()
                self._tunnel.endpoint.write_eof()

    async def receive_some(self, max_bytes: int | None = None) -> bytes:
        """At least one byte, or b"" once the backend has sent its all."""
        with self._using("receiving"):
            return await self._tunnel.receive(checked_size(max_bytes))

    async def _flush(self) -> None:
        """A link can be dead for seconds before it shows, so only an ack proves delivery."""
        tunnel = self._tunnel
        tunnel.endpoint.write_eof()
        tunnel.endpoint.watch_progress()
        before, deadline, suspended = 0, 0.0, False
        while tunnel.state in (State.OPEN, State.SUSPENDED):
            suspended = tunnel.state is State.SUSPENDED
            unacked = tunnel.endpoint.counts().unacked
            if unacked <= 1 and not suspended:  # the 1 is the EOF, which the close repeats
                break
            if suspended:
                before, deadline = 0, math.inf
            elif unacked != before:
                before, deadline = unacked, trio.current_time() + SETTLE_SECONDS
            elif trio.current_time() >= deadline:
                tunnel.close(_STALLED)
                break
            # A backend may not read on until what it writes is taken.
            while tunnel.endpoint.read(MAX_FRAME_BYTES):
                pass
            with trio.move_on_at(deadline):
                await tunnel.wait_wake()
        failure = tunnel.failure
        if failure and not failure.is_normal and (suspended or failure is _STALLED):
            raise _BrokenError(failure.text, failure.remedy)

    def _check_no_eof(self) -> None:
        if self._sent_eof:
            raise trio.ClosedResourceError("nothing can be sent after send_eof")


class DatagramFlow(_Resource):
    """A UDP tunnel. Datagrams arrive whole and in order, or not at all."""

    async def send(self, datagram: bytes | bytearray | memoryview) -> None:
        """This never waits: a datagram that is empty, or has no room, is dropped and counted."""
        view = memoryview(datagram).cast("B")
        if len(view) > MAX_DATAGRAM_BYTES:
            raise ValueError(
                f"a datagram holds at most {MAX_DATAGRAM_BYTES} bytes, not {len(view)}"
            )
        await trio.lowlevel.checkpoint()
        with self._using("sending"):
            self._tunnel.check_sendable()
            self._tunnel.endpoint.write(view)

    async def receive(self) -> bytes:
        """The next datagram."""
        with self._using("receiving"):
            if datagram := await self._tunnel.receive():
                return datagram
            raise TunnelResetError("the other end has closed the tunnel", "open another")

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> bytes:
        return await self.receive()


async def discard(resource: trio.abc.AsyncResource) -> None:
    """End what was opened for a caller who has gone, as a failed block would."""
    await resource.__aexit__(TunnelResetError, GAVE_UP.to_error(), None)


def checked_size(max_bytes: int | None) -> int:
    if max_bytes is None:
        return MAX_FRAME_BYTES
    if operator.index(max_bytes) < 1:
        raise ValueError("max_bytes must be 1 or more")
    return min(max_bytes, MAX_FRAME_BYTES)
