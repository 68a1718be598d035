"""A tunnel that is read and written in WebSocket messages."""

from contextlib import suppress
from typing import Final

from tunnelplane.core.tunnel import Tunnel
from tunnelplane.wire import closes
from tunnelplane.wire.errors import TunnelplaneError
from tunnelplane.wire.websocket import (
    DROPPED,
    INTERNAL_ERROR,
    NORMAL,
    Decoder,
    Farewell,
    Format,
    Message,
    RecordError,
    encode_farewell,
)

_CUT_SHORT: Final = Farewell(INTERNAL_ERROR, "the tunnel ended within a message")
_DROPPED: Final = closes.reset("the WebSocket's connection was dropped")


class RecordTunnel:
    """Receiving is safe to cancel. Once `farewell` is set, no more messages come."""

    __slots__ = ("_decoder", "_said_farewell", "farewell", "format", "tunnel")

    def __init__(self, tunnel: Tunnel, format: Format) -> None:
        self.tunnel = tunnel
        self.format = format
        self.farewell: Farewell | None = None
        self._decoder = Decoder(format)
        self._said_farewell = False

    async def receive_subprotocol(self) -> str:
        """Raises TunnelplaneError."""
        try:
            while (name := self._decoder.next_subprotocol()) is None:
                if not await self._receive_more():
                    raise RecordError(_CUT_SHORT)
        except RecordError as error:
            raise self._refuse(error).to_error() from None
        return name

    def receive_nowait(self) -> Message | None:
        try:
            record = None if self.farewell else self._decoder.next()
        except RecordError as error:
            self._refuse(error)
            return None
        if isinstance(record, Farewell):
            self.farewell = record
            return None
        return record

    async def receive(self) -> Message | None:
        """The next message, or None at the end."""
        while (message := self.receive_nowait()) is None and not self.farewell:
            try:
                if await self._receive_more() or self.farewell:
                    continue
                if self._decoder.buffer:
                    self._refuse(RecordError(_CUT_SHORT))
                else:
                    self.farewell = Farewell(NORMAL)
            except TunnelplaneError as error:
                close = self.tunnel.failure or closes.error(error.cause)
                self.farewell = self.farewell or Farewell.from_close(close)
        return message

    async def discard_rest(self) -> None:
        """Read up to the fin, without which the tunnel would never finish."""
        self._decoder.buffer.clear()
        self.tunnel.hold(0)
        with suppress(TunnelplaneError):
            while await self.tunnel.receive():
                pass

    async def say_farewell(self, farewell: Farewell) -> None:
        """End this direction, and tell the other end as much as the format can."""
        if self._said_farewell:
            return
        self._said_farewell = True
        with suppress(TunnelplaneError):
            if self.format.extended:
                await self.tunnel.send_all(encode_farewell(farewell))
            elif farewell.code == DROPPED and not self.farewell:
                self.tunnel.close(_DROPPED)
        self.tunnel.endpoint.write_eof()

    async def _receive_more(self) -> bool:
        self.tunnel.hold(len(self._decoder.buffer))
        data = await self.tunnel.receive()
        if not self.farewell:
            self._decoder.buffer += data
        return bool(data)

    def _refuse(self, error: RecordError) -> closes.Close:
        self.farewell = error.farewell
        close = closes.error(error.farewell.reason, "correct the program that writes the records")
        self.tunnel.close(close)
        return close
