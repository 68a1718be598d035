"""An h2 connection with our settings and limits. No I/O.

h2 takes longer over a DATA frame than the pump does over all else, so plain ones go around it.
"""

import re
import struct
from collections.abc import Iterator
from typing import Final, NamedTuple

import h2.events
import h2.exceptions
import hpack
from h2.config import H2Configuration
from h2.connection import H2Connection
from h2.errors import ErrorCodes
from h2.settings import SettingCodes, Settings
from h2.stream import StreamState

from tunnelplane.core import floods
from tunnelplane.core.pump import LinkFault
from tunnelplane.wire.grpc import Headers
from tunnelplane.wire.header_blocks import BlockDecoder, BlockTooLarge
from tunnelplane.wire.limits import MAX_FRAME_BYTES, MAX_HEADER_BLOCK_BYTES, MAX_STREAMS_PER_LINK

_PREFACE: Final = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
# Length and type, flags, stream.
_HEAD: Final = struct.Struct(">IBI")
_GOAWAY_BODY: Final = struct.Struct(">II")
_GOAWAY_TEXT_BYTES: Final = 100
_DATA, _HEADERS, _RESET, _SETTINGS, _GOAWAY, _WINDOW_UPDATE, _CONTINUATION = 0, 1, 3, 4, 7, 8, 9
_DEFAULT_FRAME_BYTES: Final = 16384
_SETTING: Final = struct.Struct(">HI")
_END_HEADERS: Final = 4
_PADDED: Final = 8
# Tunnel credit is what holds a sender back, so HTTP/2's window is kept wide open.
_WINDOW: Final = 2**30
_RECEIVING: Final = (StreamState.OPEN, StreamState.HALF_CLOSED_LOCAL)


class PlainData(NamedTuple):
    """A DATA frame that h2 has not seen. Its window is given back here."""

    stream_id: int
    data: bytearray


class Http2Error(Exception):
    """A peer's breach of HTTP/2 or of a limit, which ends the link."""

    def __init__(self, detail: str, code: int = ErrorCodes.PROTOCOL_ERROR) -> None:
        super().__init__(detail)
        self.code = code
        self.fault = LinkFault.LIMIT if code == ErrorCodes.ENHANCE_YOUR_CALM else LinkFault.PROTOCOL


def _flood(detail: str) -> Http2Error:
    return Http2Error(detail, ErrorCodes.ENHANCE_YOUR_CALM)


class _Decoder(BlockDecoder):
    def __init__(self, *, is_server: bool) -> None:
        super().__init__()
        self.is_server = is_server
        self.last_block: Headers = []

    def decode(self, data: bytes, raw: bool = False) -> list[hpack.HeaderTuple]:
        """Without content-length, over which h2 would end the whole connection."""
        try:
            fields = super().decode(data, raw)
        except BlockTooLarge as error:
            raise _flood(str(error)) from None
        except hpack.HPACKError:
            detail = "bad HTTP/2: a header block that is not HPACK"
            raise Http2Error(detail, ErrorCodes.COMPRESSION_ERROR) from None
        self.last_block = [(bytes(name), bytes(value)) for name, value in fields]
        # h2 would also take a request with a status of 1xx for a response.
        hidden = (b"content-length", b":status") if self.is_server else (b"content-length",)
        return [field for field in fields if field[0] not in hidden]


class Http2(H2Connection):
    """One link's HTTP/2 state: h2's, with our limits and a shortcut for plain DATA frames."""

    MAX_CLOSED_STREAMS = 1024

    def __init__(self, *, client: bool, raw: bool) -> None:
        super().__init__(
            H2Configuration(
                client_side=client,
                validate_inbound_headers=False,
                normalize_inbound_headers=False,
                validate_outbound_headers=False,
                normalize_outbound_headers=False,
            )
        )
        self.decoder = self._decoder = _Decoder(is_server=not client)
        self.anonymous = not client
        # The code and text of the peer's GOAWAY, if it gave a reason.
        self.peer_goaway = ""
        self.received = bytearray()
        # The last stream that we take, once a GOAWAY has named it.
        self.last_stream_id: int | None = None
        self._goaway = b""
        self._output = bytearray()
        # By stream, the window that plain DATA has taken. Stream 0 is the connection.
        self._taken = {0: 0}
        self._preface = b"" if client else _PREFACE
        self._raw = raw
        self._owed = self._late_streams = 0
        self._greeted = False
        self._in_block = False
        self._block_bytes = self._continuations = 0
        self._overhead = floods.Allowance(
            floods.OVERHEAD_FRAME_BURST, floods.OVERHEAD_FRAMES_PER_SECOND
        )
        self._new_streams = floods.Allowance(floods.NEW_STREAM_BURST, floods.NEW_STREAMS_PER_SECOND)
        settings = {
            SettingCodes.ENABLE_PUSH: 0,
            SettingCodes.INITIAL_WINDOW_SIZE: _WINDOW,
            SettingCodes.MAX_FRAME_SIZE: MAX_FRAME_BYTES,
            SettingCodes.MAX_HEADER_LIST_SIZE: MAX_HEADER_BLOCK_BYTES,
        }
        announced = {**settings, SettingCodes.MAX_CONCURRENT_STREAMS: MAX_STREAMS_PER_LINK}
        if raw:
            announced[SettingCodes.INITIAL_WINDOW_SIZE] = floods.RAW_INITIAL_WINDOW
        elif not client:
            announced[SettingCodes.INITIAL_WINDOW_SIZE] = floods.LOGIN_WINDOW
            announced[SettingCodes.MAX_FRAME_SIZE] = _DEFAULT_FRAME_BYTES
        self._max_frame_bytes = announced[SettingCodes.MAX_FRAME_SIZE]
        self.local_settings = Settings(client, announced)
        self.initiate_connection()
        # h2 would end the connection for one stream too many, or one that overruns its window.
        # We end only that stream.
        self.local_settings = Settings(client, settings)
        self.max_inbound_frame_size = MAX_FRAME_BYTES
        self.increment_flow_control_window(_WINDOW - self.inbound_flow_control_window)

    def take_headers(self) -> Headers:
        """All the fields of the block that the present event is about."""
        headers, self._decoder.last_block = self._decoder.last_block, []
        return headers

    def admit(self, stream_id: int) -> None:
        """Open the window as wide as h2 has believed it to be all along."""
        self._send_number(_WINDOW_UPDATE, stream_id, _WINDOW - floods.LOGIN_WINDOW)
        if self.anonymous:
            self.anonymous, self._max_frame_bytes = False, MAX_FRAME_BYTES
            self._output += _HEAD.pack(_SETTING.size << 8 | _SETTINGS, 0, 0)
            self._output += _SETTING.pack(SettingCodes.MAX_FRAME_SIZE, MAX_FRAME_BYTES)

    def reject(self, stream_id: int) -> None:
        """Reset a malformed request, even if its last frame has closed the stream."""
        if stream_id in self.streams and not self.streams[stream_id].closed:
            self.reset_stream(stream_id, ErrorCodes.PROTOCOL_ERROR)
        else:
            self._send_number(_RESET, stream_id, ErrorCodes.PROTOCOL_ERROR)

    def _send_number(self, kind: int, stream_id: int, number: int) -> None:
        self._output += self.data_to_send()
        self._output += _HEAD.pack(4 << 8 | kind, 0, stream_id) + number.to_bytes(4)

    def send_payload(self, stream_id: int, payload: memoryview) -> None:
        """The stream must be open, with window for all of it."""
        self.outbound_flow_control_window -= len(payload)
        self.streams[stream_id].outbound_flow_control_window -= len(payload)
        self._output += self.data_to_send()
        for start in range(0, len(payload), self.max_outbound_frame_size):
            piece = payload[start : start + self.max_outbound_frame_size]
            self._output += _HEAD.pack(len(piece) << 8 | _DATA, 0, stream_id)
            self._output += piece
            self._overhead.earn_for_data(len(piece))

    def go_away(self, code: int, detail: str = "") -> None:
        """Unlike h2's own GOAWAY, this one lets the streams go on."""
        if self.last_stream_id is None:
            self.last_stream_id = self.highest_inbound_stream_id
        body = _GOAWAY_BODY.pack(self.last_stream_id, code) + (detail.encode() if code else b"")
        self._goaway = _HEAD.pack(len(body) << 8 | _GOAWAY, 0, 0) + body

    def take_output(self) -> bytes:
        output = b"".join((self._output, self.data_to_send(), self._goaway))
        self._output.clear()
        self._goaway = b""
        return output

    def earn_for_answer(self) -> None:
        self._new_streams.earn(1)
        self._overhead.earn_for_data(0)

    def open_window(self, stream_id: int, size: int) -> None:
        if not self.streams[stream_id].closed:
            self.increment_flow_control_window(size, stream_id)

    def acknowledge(self, stream_id: int, size: int) -> None:
        """Give back the window that DATA took, but for a raw stream's own."""
        if not self._raw:
            self.acknowledge_received_data(size, stream_id)
            if stream_id not in self._taken:
                for gone in self._taken.keys() - self.streams.keys() - {0}:
                    del self._taken[gone]
                self._taken[stream_id] = 0
            return
        self._owed += size
        if self._owed >= _WINDOW // 4:
            self.increment_flow_control_window(self._owed)
            self._owed = 0

    def reset_if_open(self, stream_id: int, code: ErrorCodes) -> None:
        if stream_id in self.streams and not self.streams[stream_id].closed:
            self.reset_stream(stream_id, code)

    def events(self, now: float) -> Iterator[h2.events.Event | PlainData | None]:
        """Consume `received`. h2 gets one frame at a time, so it is never ahead of the caller.

        None follows each frame that is not plain DATA, since it may have had no event.
        """
        if self._preface and not self._take_preface():
            return
        while len(self.received) >= _HEAD.size:
            length_and_type, flags, stream_id = _HEAD.unpack_from(self.received)
            length, kind = length_and_type >> 8, length_and_type & 0xFF
            if not self._greeted and kind != _SETTINGS:
                raise Http2Error("the peer does not speak HTTP/2")
            if length > self._max_frame_bytes:
                raise Http2Error(f"an HTTP/2 frame of {length} bytes", ErrorCodes.FRAME_SIZE_ERROR)
            if kind == _HEADERS and stream_id % 2 == 0:
                raise Http2Error("bad HTTP/2: headers on a stream that no client opened")
            if len(self.received) < _HEAD.size + length:
                return
            if kind == _DATA and length and not flags and self._takes_plain_data(stream_id):
                yield self._take_plain_data(stream_id, length)
                continue
            frame = self.received[: _HEAD.size + length]
            del self.received[: len(frame)]
            self._greeted = True
            stream_id &= 0x7FFF_FFFF
            is_idle = stream_id % 2 == 0 or stream_id > max(
                self.highest_inbound_stream_id, self.highest_outbound_stream_id
            )
            if kind == _RESET and is_idle:
                raise Http2Error("bad HTTP/2: a reset of a stream that nobody opened")
            self._count(kind, flags, frame, now)
            if kind == _HEADERS and is_idle and not self.config.client_side:
                self._count_new_stream(now)
            if kind == _GOAWAY and not self._in_block:
                yield self._take_goaway(stream_id, frame[_HEAD.size :])
            # Extensions are ignored here: h2 raises KeyError for some that hyperframe can parse.
            elif kind <= _CONTINUATION:
                yield from self._feed(frame)
            elif self._in_block:
                raise Http2Error("bad HTTP/2: another frame inside a header block")
            yield None

    def _takes_plain_data(self, stream_id: int) -> bool:
        """Whether h2 would find nothing wrong with it. It has taken the stream's first."""
        stream = self.streams.get(stream_id)
        if stream is None or stream_id not in self._taken or self._in_block:
            return False
        return stream.state_machine.state in _RECEIVING

    def _take_plain_data(self, stream_id: int, size: int) -> PlainData:
        data = self.received[_HEAD.size : _HEAD.size + size]
        del self.received[: _HEAD.size + size]
        self._overhead.earn_for_data(size)
        for each in (0, stream_id):
            self._taken[each] += size
            if self._taken[each] >= _WINDOW // 4:
                self._send_number(_WINDOW_UPDATE, each, self._taken[each])
                self._taken[each] = 0
        return PlainData(stream_id, data)

    def _take_preface(self) -> bool:
        if not self._preface.startswith(self.received[: len(self._preface)]):
            raise Http2Error("the peer does not speak HTTP/2")
        if len(self.received) < len(self._preface):
            return False
        del self.received[: len(self._preface)]
        self._feed(self._preface)
        self._preface = b""
        return True

    def _count(self, kind: int, flags: int, frame: bytearray, now: float) -> None:
        size = len(frame) - _HEAD.size
        if kind == _DATA:
            if flags & _PADDED and size:
                size -= 1 + frame[_HEAD.size]
            if size > 0:
                self._overhead.earn_for_data(size)
                return
        if not self._overhead.take(now):
            raise _flood(f"over {floods.OVERHEAD_FRAME_BURST} HTTP/2 frames that carry no data")
        if kind == _HEADERS:
            self._block_bytes = self._continuations = 0
        if kind in (_HEADERS, _CONTINUATION):
            self._in_block = not flags & _END_HEADERS
            self._block_bytes += size
            self._continuations += kind == _CONTINUATION
            if self._block_bytes > MAX_HEADER_BLOCK_BYTES:
                raise _flood(f"a header block of over {MAX_HEADER_BLOCK_BYTES} bytes")
            if self._continuations > floods.MAX_CONTINUATION_FRAMES:
                raise _flood(f"over {floods.MAX_CONTINUATION_FRAMES} CONTINUATION frames")

    def _count_new_stream(self, now: float) -> None:
        has_sessions = not (self._raw or self.anonymous)
        if has_sessions:
            self._overhead.earn_for_data(0)
        if self._new_streams.take(now):
            return
        self._late_streams += 1
        if not has_sessions or self._late_streams > floods.LATE_STREAMS:
            raise _flood(f"over {floods.NEW_STREAM_BURST} new streams in a burst")
        if self.last_stream_id is None:
            self.go_away(ErrorCodes.NO_ERROR)

    def _feed(self, data: bytes | bytearray) -> list[h2.events.Event]:
        self._output += self.data_to_send()
        try:
            return self.receive_data(data)
        except h2.exceptions.ProtocolError as error:
            # The link sends a GOAWAY of its own, which has a text.
            self.clear_outbound_data_buffer()
            detail = f"bad HTTP/2: {type(error).__name__}: {error}"
            raise Http2Error(detail[:200], error.error_code) from error

    def _take_goaway(self, stream_id: int, body: bytearray) -> h2.events.ConnectionTerminated:
        """h2 never sees a GOAWAY: it would close at once, though the streams taken must go on."""
        if stream_id or len(body) < _GOAWAY_BODY.size:
            raise Http2Error("bad HTTP/2: a malformed GOAWAY")
        event = h2.events.ConnectionTerminated()
        last_stream_id, code = _GOAWAY_BODY.unpack_from(body)
        event.last_stream_id = last_stream_id & 0x7FFF_FFFF
        # The text goes into logs, so only printable ASCII is kept.
        text = re.sub(rb"[^ -~]", b"?", body[_GOAWAY_BODY.size :][:_GOAWAY_TEXT_BYTES]).decode()
        if code or text:
            reason = f"{code}: {text}" if text else code
            self.peer_goaway = f"the peer is going away (HTTP/2 error {reason})"
        return event
