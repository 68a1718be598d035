"""Links and streams of the C pump. HPACK, and messages in unusual encodings, are handled here."""

import socket
from collections.abc import Callable
from typing import Final

import hpack
import trio
from google.protobuf.message import DecodeError

from tunnelplane.core.native import _pump
from tunnelplane.core.native.events import Engine, Event, call_logged
from tunnelplane.core.native.tunnel import (
    NativeBudget,
    NativeEndpoint,
    NativeOutlet,
    NativePipe,
    NativeRoute,
)
from tunnelplane.core.pump import (
    Budget,
    EndpointOptions,
    Framing,
    LinkEnd,
    LinkFault,
    Outlet,
    Stream,
    StreamHandler,
)
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.grpc import RESPONSE_HEADERS, Headers
from tunnelplane.wire.limits import MAX_HEADER_BLOCK_BYTES, MAX_QUEUED_BYTES

_FRAMES: Final = ("tunnel_data", "tunnel_ack", "proxy_http_body_chunk")


class NativeLink:
    def __init__(
        self,
        engine: Engine,
        sock: socket.socket,
        tls: "_pump.Tls | None",
        *,
        server_name: str | None = None,
        on_stream: Callable[[Stream, Headers], StreamHandler] | None = None,
        raw: bool = False,
    ) -> None:
        self.engine = engine
        # The streams whose handlers have yet to hear of their end.
        self.streams: dict[int, NativeStream] = {}
        self._sock = sock
        self._on_stream = on_stream
        self._decoder = hpack.Decoder(MAX_HEADER_BLOCK_BYTES)
        self._end: LinkEnd | None = None
        self._ended = trio.Event()
        self._pings_heard = 0
        self._listeners = trio.lowlevel.ParkingLot()
        self._handle = _pump.link_new(engine.handle, tls, server_name, raw)
        self._key = _pump.key(self._handle)
        engine.owners[self._key] = self

    async def run(self) -> LinkEnd:
        try:
            _pump.link_start(self._handle, self._sock.fileno())
            await self._ended.wait()
        finally:
            self._abort(LinkFault.CLOSED, "the link was closed")
            while self._key in self.engine.owners and self.engine.handle_next_event():
                pass
        assert self._end is not None
        return self._end

    def open_stream(self, headers: Headers, handler: StreamHandler) -> "NativeStream":
        handle, id = _pump.stream_open(self._handle, _encode_headers(headers))
        stream = self.streams[id] = NativeStream(self, handle, id)
        stream.handler = handler
        # A link that has ended must still tell this handler so.
        self.engine.owners[self._key] = self
        return stream

    def ping(self) -> None:
        _pump.link_ping(self._handle)

    async def wait_heard(self) -> bool:
        ping = _pump.link_ping(self._handle)
        await trio.lowlevel.checkpoint()
        while self._pings_heard < ping and not self._ended.is_set():
            await self._listeners.park()
        return self._pings_heard >= ping

    def silence(self) -> float:
        return _pump.link_silence(self._handle)

    def peer_certificate(self) -> bytes | None:
        return _pump.link_peer_certificate(self._handle)

    def refuse_new_streams(self) -> None:
        _pump.link_refuse_new_streams(self._handle)

    def can_open_stream(self) -> bool:
        return _pump.link_can_open_stream(self._handle)

    def close(self) -> None:
        _pump.link_close(self._handle)

    def call(self, handler: Callable[..., object], *arguments: object) -> None:
        if not call_logged(handler, *arguments):
            self._abort(LinkFault.INTERNAL, "a handler failed")

    def on_event(self, kind: int, number: int, data: bytes, new: "_pump.Stream | None") -> None:
        stream = self.streams.get(number)
        if kind <= Event.UNUSUAL_MESSAGE:
            if stream and not (kind == Event.UNUSUAL_MESSAGE and self._offer(stream, data)):
                self.call(stream.handler.on_message, data)
            return
        if kind == Event.STREAM_END:
            self._end_stream(number, None, data.decode(errors="replace"))
        elif kind == Event.LINK_END:
            self._end = self._end or LinkEnd(LinkFault(number), data.decode(errors="replace"))
            self._ended.set()
            self._listeners.unpark_all()
        elif kind == Event.HEARD:
            self._pings_heard = number
            self._listeners.unpark_all()
        elif (headers := self._decode_headers(data)) is not None:
            if new is not None:
                self.call(self._accept, NativeStream(self, new, number), headers)
            elif kind == Event.TRAILERS:
                self._end_stream(number, headers, "the peer ended the stream")
            elif kind == Event.HEADERS and stream:
                self.call(stream.handler.on_headers, headers)
        if self._ended.is_set() and not self.streams:
            del self.engine.owners[self._key]

    def _abort(self, fault: LinkFault, detail: str) -> None:
        self._end = self._end or LinkEnd(fault, detail)
        _pump.link_abort(self._handle, fault, detail)

    def _accept(self, stream: "NativeStream", headers: Headers) -> None:
        assert self._on_stream is not None
        stream.handler = self._on_stream(stream, headers)
        if not stream.was_reset:
            self.streams[stream.id] = stream

    def _end_stream(self, id: int, trailers: Headers | None, detail: str) -> None:
        if stream := self.streams.pop(id, None):
            handler = stream.handler
            del stream.handler
            # A raw stream that ends in order has no detail, and its pipe is what tells of it.
            if detail:
                self.call(handler.on_end, trailers, detail)

    def _decode_headers(self, block: bytes) -> Headers | None:
        if self._end is not None:
            return None
        try:
            fields = self._decoder.decode(block, raw=True)
        except hpack.OversizedHeaderListError:
            self._abort(LinkFault.LIMIT, f"a header block of over {MAX_HEADER_BLOCK_BYTES} bytes")
        except hpack.HPACKError:
            self._abort(LinkFault.PROTOCOL, "bad HTTP/2: a header block that is not HPACK")
        else:
            return [(bytes(name), bytes(value)) for name, value in fields]
        return None

    def _offer(self, stream: "NativeStream", message: bytes) -> bool:
        """If protobuf finds a frame in the message, offer that in its usual encoding."""
        envelope = pb.UpstreamMessage() if self._on_stream else pb.DownstreamMessage()
        try:
            envelope.ParseFromString(message)
        except DecodeError:
            return False
        if envelope.WhichOneof("payload") not in _FRAMES:
            return False
        envelope.DiscardUnknownFields()
        del envelope.active_extensions[:]
        return _pump.stream_offer(stream.handle, envelope.SerializeToString())


class NativeStream:
    __slots__ = ("handle", "handler", "id", "link", "was_reset")

    handler: StreamHandler

    def __init__(self, link: NativeLink, handle: "_pump.Stream", id: int) -> None:
        self.link = link
        self.handle = handle
        self.id = id
        self.was_reset = False

    def send_headers(self, headers: Headers) -> None:
        _pump.stream_send_headers(self.handle, _encode_headers(headers))

    def send(self, message: bytes) -> None:
        _pump.stream_send(self.handle, message)

    def finish(self, trailers: Headers | None = None) -> None:
        trailers = trailers or []
        response = trailers if b":status" in dict(trailers) else RESPONSE_HEADERS + trailers
        _pump.stream_finish(self.handle, _encode_headers(trailers), _encode_headers(response))

    def reset(self) -> None:
        self.was_reset = True
        self.link.streams.pop(self.id, None)
        _pump.stream_reset(self.handle)

    def open_outlet(self, id: str, framing: Framing, budget: Budget) -> NativeOutlet:
        assert isinstance(budget, NativeBudget)
        return NativeOutlet(_pump.outlet_new(self.handle, id, framing, budget.handle), budget)

    def route(
        self, id: str, outlet: Outlet, *, capacity: int = MAX_QUEUED_BYTES, max_bytes: int = 0
    ) -> NativeRoute:
        assert isinstance(outlet, NativeOutlet)
        handle = _pump.route_new(self.handle, id, outlet.handle, capacity, max_bytes)
        return NativeRoute(self.link.engine, handle, outlet)

    def open_endpoint(
        self, id: str, options: EndpointOptions, budget: Budget, wake: Callable[[], None]
    ) -> NativeEndpoint:
        assert isinstance(budget, NativeBudget)
        return NativeEndpoint(self, id, options, budget, wake)

    def open_pipe(self, sock: socket.socket, wake: Callable[[], None]) -> NativePipe:
        return NativePipe(self, sock, wake)


def _encode_headers(headers: Headers) -> bytes:
    """With no dynamic table, a block can be sent in any order, or never."""
    encoder = hpack.Encoder()
    encoder.header_table_size = 0
    return encoder.encode(headers, huffman=False)
