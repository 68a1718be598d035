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
    CloseFrame,
    Decoder,
    Format,
    Message,
    RecordError,
    encode_close,
)

_CUT_SHORT: Final = CloseFrame(INTERNAL_ERROR, "the tunnel ended within a message")
_DROPPED: Final = closes.reset("the WebSocket's connection was dropped")


class RecordTunnel:
    """A tunnel that is read and written in WebSocket messages.

    Receiving is safe to cancel. Once `close_frame` is set, no more messages come.
    """

    __slots__ = ("_decoder", "_sent_close", "close_frame", "format", "tunnel")

    def __init__(self, tunnel: Tunnel, format: Format) -> None:
        self.tunnel = tunnel
        self.format = format
        self.close_frame: CloseFrame | None = None
        self._decoder = Decoder(format)
        self._sent_close = False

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
            record = None if self.close_frame else self._decoder.next()
        except RecordError as error:
            self._refuse(error)
            return None
        if isinstance(record, CloseFrame):
            self.close_frame = record
            return None
        return record

    async def receive(self) -> Message | None:
        """The next message, or None at the end."""
        while (message := self.receive_nowait()) is None and not self.close_frame:
            try:
                if not await self._receive_more():
                    self._note_fin()
            except TunnelplaneError as error:
                self._note_failure(error)
        return message

    def fill_nowait(self) -> bool:
        """Once `receive_nowait` has no message, take more bytes or the end. False if neither."""
        try:
            data = self.tunnel.receive_nowait()
        except TunnelplaneError as error:
            self._note_failure(error)
            return True
        if data:
            self._decoder.buffer += data
        elif data is None:
            self.tunnel.hold(len(self._decoder.buffer))
        else:
            self._note_fin()
        return data is not None

    async def send_records(self, data: bytes) -> None:
        """This lets other tasks run only if it must wait. A closed tunnel takes them in silence.

        That is for the receiving side to report. A local peer may be waiting to write before it
        reads, so its messages must still be taken.
        """
        try:
            self.tunnel.check_sendable()
            if data and (sent := self.tunnel.endpoint.write(data)) < len(data):
                await self.tunnel.send_all(memoryview(data)[sent:])
        except TunnelplaneError:
            pass

    async def discard_rest(self) -> None:
        """Read up to the fin, without which the tunnel would never finish."""
        self._decoder.buffer.clear()
        self.tunnel.hold(0)
        with suppress(TunnelplaneError):
            while await self.tunnel.receive():
                pass

    async def send_close(self, close_frame: CloseFrame) -> None:
        """End this direction, and tell the other end as much as the format can."""
        if self._sent_close:
            return
        self._sent_close = True
        with suppress(TunnelplaneError):
            if self.format.extended:
                await self.tunnel.send_all(encode_close(close_frame))
            elif close_frame.code == DROPPED and not self.close_frame:
                self.tunnel.close(_DROPPED)
        self.tunnel.endpoint.write_eof()

    async def _receive_more(self) -> bool:
        self.tunnel.hold(len(self._decoder.buffer))
        data = await self.tunnel.receive()
        if not self.close_frame:
            self._decoder.buffer += data
        return bool(data)

    def _note_fin(self) -> None:
        if self._decoder.buffer and not self.close_frame:
            self._refuse(RecordError(_CUT_SHORT))
        self.close_frame = self.close_frame or CloseFrame(NORMAL)

    def _note_failure(self, error: TunnelplaneError) -> None:
        close = self.tunnel.failure or closes.error(error.cause)
        self.close_frame = self.close_frame or CloseFrame.from_close(close)

    def _refuse(self, error: RecordError) -> closes.Close:
        self.close_frame = error.close_frame
        close = closes.error(
            error.close_frame.reason, "correct the program that writes the records"
        )
        self.tunnel.close(close)
        return close
