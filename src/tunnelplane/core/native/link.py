"""Links and streams of the C pump. HPACK, and messages in unusual encodings, are handled here."""

import socket
from collections.abc import Callable
from typing import Final

import hpack
import trio
from google.protobuf.message import DecodeError

from tunnelplane.core.native import _pump
from tunnelplane.core.native.events import Event, handle_event
from tunnelplane.core.pump import LinkEnd, LinkFault, Stream, StreamHandler, TlsContext
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.grpc import RESPONSE_HEADERS, Headers
from tunnelplane.wire.header_blocks import BlockDecoder, BlockTooLarge
from tunnelplane.wire.header_rules import content_length, is_valid_request, is_valid_trailers
from tunnelplane.wire.message_limits import check_upstream

# RFC 8446, 5.5 lets one AES-GCM key seal about 24 million records.
RECORDS_PER_KEY: Final = 2**23
_FRAMES: Final = ("tunnel_data", "tunnel_ack", "proxy_http_body_chunk")


class NativeLink:
    """A link of the C pump, with its HPACK state and the streams that have a handler."""

    def __init__(
        self,
        engine: _pump.Engine,
        sock: socket.socket,
        tls: TlsContext | None,
        *,
        server_name: str | None = None,
        on_stream: Callable[[Stream, Headers], StreamHandler] | None = None,
        raw: bool = False,
    ) -> None:
        # The streams whose handlers have yet to hear of their end.
        self._streams: dict[int, _pump.Stream] = {}
        self._sock = sock
        self._on_stream = on_stream
        self._decoder = BlockDecoder()
        self._checks_headers = on_stream is not None and not raw
        self._end: LinkEnd | None = None
        self._ended = trio.Event()
        self._pings_heard = 0
        self._ping_waiters = trio.lowlevel.ParkingLot()
        self._handle = handle = engine.new_link(tls, server_name, raw, RECORDS_PER_KEY)
        handle.listener = self
        self.ping = handle.ping
        self.take_round_trip = handle.take_round_trip
        self.silence = handle.silence
        self.peer_certificate = handle.peer_certificate
        self.refuse_new_streams = handle.refuse_new_streams
        self.can_open_stream = handle.can_open_stream
        self.close = handle.close

    async def run(self) -> LinkEnd:
        try:
            self._handle.start(self._sock)
            await self._ended.wait()
        finally:
            self.abort(LinkFault.CLOSED, "the link was closed")
            # Every stream must have had its `on_end` before this returns.
            while handle_event(self._handle):
                pass
        assert self._end is not None
        return self._end

    def open_stream(self, headers: Headers, handler: StreamHandler) -> "NativeStream":
        handle = self._handle.open_stream(_encode_headers(headers))
        handle.listener = handler
        self._streams[handle.id] = handle
        # A link that has ended must still tell this handler so.
        self._handle.listener = self
        return NativeStream(self, handle)

    async def wait_heard(self) -> bool:
        self.ping()
        ping = self._handle.pings
        await trio.lowlevel.checkpoint()
        while self._pings_heard < ping and not self._ended.is_set():
            await self._ping_waiters.park()
        return self._pings_heard >= ping

    def abort(self, fault: LinkFault, detail: str) -> None:
        self._end = self._end or LinkEnd(fault, detail)
        self._handle.abort(fault, detail)

    def forget_stream(self, id: int) -> StreamHandler | None:
        """Stop the stream's events, and return the handler that had them."""
        handler = None
        if stream := self._streams.pop(id, None):
            handler, stream.listener = stream.listener, None
        self._stop_listening_if_done()
        return handler

    def on_event(self, kind: int, number: int, data: bytes, new: _pump.Stream | None) -> None:
        """Take any event but a usual message, which goes straight to its stream's handler."""
        stream = self._streams.get(number)
        if kind == Event.UNUSUAL_MESSAGE:
            if stream and stream.listener is not None and not self._offer(stream, data):
                stream.listener.on_message(data)
        elif kind == Event.STREAM_END:
            self._end_stream(number, None, data.decode(errors="replace"))
        elif kind == Event.LINK_END:
            self._end = self._end or LinkEnd(LinkFault(number), data.decode(errors="replace"))
            self._ended.set()
            self._ping_waiters.unpark_all()
            self._stop_listening_if_done()
        elif kind == Event.HEARD:
            self._pings_heard = number
            self._ping_waiters.unpark_all()
        elif (headers := self._decode_headers(data)) is not None:
            if new is not None:
                self._accept(new, headers)
            elif kind == Event.TRAILERS and self._checks_headers and not is_valid_trailers(headers):
                if stream:
                    stream.reject()
            elif kind == Event.TRAILERS:
                self._end_stream(number, headers, "the peer ended the stream")
            elif kind == Event.HEADERS and stream and stream.listener is not None:
                stream.listener.on_headers(headers)

    def _stop_listening_if_done(self) -> None:
        if self._ended.is_set() and not self._streams:
            self._handle.listener = None

    def _accept(self, handle: _pump.Stream, headers: Headers) -> None:
        assert self._on_stream is not None
        if self._checks_headers:
            if not is_valid_request(headers):
                handle.reject()
                return
            if (length := content_length(headers)) is not None:
                handle.expect(length)
        self._streams[handle.id] = handle
        handler = self._on_stream(NativeStream(self, handle), headers)
        # `on_stream` may have reset it.
        if handle.id in self._streams:
            handle.listener = handler

    def _end_stream(self, id: int, trailers: Headers | None, detail: str) -> None:
        # A raw stream that ends in order has no detail, since its pipe reports that end.
        if (handler := self.forget_stream(id)) is not None and detail:
            handler.on_end(trailers, detail)

    def _decode_headers(self, block: bytes) -> Headers | None:
        if self._end is not None:
            return None
        try:
            fields = self._decoder.decode(block, raw=True)
        except BlockTooLarge as error:
            self.abort(LinkFault.LIMIT, str(error))
        except hpack.HPACKError:
            self._end = LinkEnd(LinkFault.PROTOCOL, "bad HTTP/2: a header block that is not HPACK")
            self._handle.fail_hpack(self._end.detail)
        else:
            return [(bytes(name), bytes(value)) for name, value in fields]
        return None

    def _offer(self, stream: _pump.Stream, message: bytes) -> bool:
        """If protobuf finds a frame in the message, offer that in its usual encoding."""
        envelope = pb.UpstreamMessage() if self._on_stream else pb.DownstreamMessage()
        try:
            if self._on_stream:
                check_upstream(message)
            envelope.ParseFromString(message)
        except DecodeError:
            return False
        if envelope.WhichOneof("payload") not in _FRAMES:
            return False
        envelope.DiscardUnknownFields()
        del envelope.active_extensions[:]
        return stream.offer(envelope.SerializeToString())


class NativeStream:
    """A stream of the C pump. Only what needs HPACK or the link passes through Python."""

    def __init__(self, link: NativeLink, handle: _pump.Stream) -> None:
        self._link = link
        # The C of `Endpoint.resume` reads this attribute.
        self.handle = handle
        self.send = handle.send
        self.admit = handle.admit
        self.charge_to = handle.charge_to
        self.silence = handle.silence
        self.arriving = handle.arriving
        self.open_outlet = handle.open_outlet
        self.route = handle.route
        self.open_endpoint = handle.open_endpoint
        self.open_pipe = handle.open_pipe

    def send_headers(self, headers: Headers) -> None:
        self.handle.send_headers(_encode_headers(headers))

    def decline(self, headers: Headers, body: bytes) -> None:
        self.handle.decline(_encode_headers(headers), body)

    def finish(self, trailers: Headers | None = None) -> None:
        trailers = trailers or []
        response = trailers if b":status" in dict(trailers) else RESPONSE_HEADERS + trailers
        self.handle.finish(_encode_headers(trailers), _encode_headers(response))

    def reset(self) -> None:
        self._link.forget_stream(self.handle.id)
        self.handle.reset()


def _encode_headers(headers: Headers) -> bytes:
    """Encode without a dynamic table, so that C may send blocks in any order, or drop one."""
    encoder = hpack.Encoder()
    encoder.header_table_size = 0
    return encoder.encode(headers, huffman=False)
