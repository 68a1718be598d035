"""A peer that frames HTTP/2 by hand, and checks that the pump keeps to its settings."""

import contextlib
import struct

import hpack
import trio

from testbed import raw
from testbed.raw import frame
from tunnelplane.wire import tunnelplane_pb2 as pb

PATIENCE_SECONDS = 20
OPEN_WINDOW = 2**30


async def until(condition):
    """Wait for a true value, and return it. The native pump's thread signals no Trio event."""
    with trio.fail_after(PATIENCE_SECONDS):
        while not (value := condition()):
            await trio.sleep(0.001)
    return value


def prefixed(message):
    return struct.pack(">BI", 0, len(message)) + message


def window_update(stream, size):
    return frame(raw.WINDOW_UPDATE, 0, stream, size.to_bytes(4))


def as_stream(sock):
    return trio.SocketStream(trio.socket.from_stdlib_socket(sock))


class RawPeer:
    """`messages`, `headers` and `ended` are about stream 1. `frames` holds all but DATA."""

    def __init__(self, transport, *, client, window=OPEN_WINDOW):
        self.transport = transport
        self.client = client
        self.sends = pb.UpstreamMessage if client else pb.DownstreamMessage
        self.receives = pb.DownstreamMessage if client else pb.UpstreamMessage
        self.frames, self.messages, self.headers = [], [], []
        self.settings = {}
        self.ended = self.gone = False
        self.data_bytes = 0
        # Whether DATA holds gRPC messages. If not, it gathers in `payload`.
        self.framed = True
        self.max_frame = raw.DEFAULT_FRAME
        self.reading = trio.CancelScope()
        self.initial_window = self.window = window
        self._sent = self._pings = 0
        self._granted = {0: raw.DEFAULT_WINDOW, 1: 0}
        self._encoder, self.decoder = hpack.Encoder(), hpack.Decoder()
        self.payload, self._block = bytearray(), b""
        self._writing = trio.Lock()

    async def greet(self):
        settings = raw.settings({raw.INITIAL_WINDOW_SIZE: self.window})
        await self.write(raw.PREFACE * self.client + settings + window_update(0, OPEN_WINDOW))

    async def write(self, data):
        async with self._writing:
            with contextlib.suppress(trio.BrokenResourceError, trio.ClosedResourceError):
                await self.transport.send_all(data)

    def block(self, headers):
        return self._encoder.encode(headers)

    def headers_frame(self, headers, stream=1, flags=0):
        return frame(raw.HEADERS, raw.END_HEADERS | flags, stream, self.block(headers))

    def encode(self, *members):
        """Each member is a dict with one field of the envelope."""
        return b"".join(prefixed(self.sends(**each).SerializeToString()) for each in members)

    async def send(self, *members):
        await self.send_bytes(self.encode(*members))

    async def send_bytes(self, data):
        for start in range(0, len(data), raw.DEFAULT_FRAME):
            piece = data[start : start + raw.DEFAULT_FRAME]
            self._sent += len(piece)
            await until(lambda: self.gone or self.resets or self.may_send() >= self._sent)
            await self.write(frame(raw.DATA, 0, 1, piece))

    async def grant(self, size=OPEN_WINDOW):
        self.window += size
        await self.write(window_update(1, size))

    async def change_window(self, size):
        self.window += size - self.initial_window
        self.initial_window = size
        await self.write(raw.settings({raw.INITIAL_WINDOW_SIZE: size}))

    async def ping(self):
        """Return once the pump has read all that was written before."""
        self._pings += 1
        token = self._pings.to_bytes(8)
        await self.write(frame(raw.PING, payload=token))
        await until(lambda: (raw.PING, raw.ACK, 0, token) in self.frames)

    async def take(self, count=1):
        """The payloads of the next messages."""
        await until(lambda: len(self.messages) >= count)
        taken, self.messages = self.messages[:count], self.messages[count:]
        return [payload_of(self.receives.FromString(message)) for message in taken]

    async def take_one(self):
        return (await self.take())[0]

    def of_kind(self, kind):
        return [each for each in self.frames if each[0] == kind]

    @property
    def resets(self):
        return {each[2]: int.from_bytes(each[3]) for each in self.of_kind(raw.RST_STREAM)}

    async def read(self):
        buffer = bytearray()
        preface = b"" if self.client else raw.PREFACE
        with self.reading:
            with contextlib.suppress(trio.BrokenResourceError, trio.ClosedResourceError):
                async for data in self.transport:
                    buffer += data
                    if preface and len(buffer) >= len(preface):
                        assert buffer.startswith(preface)
                        del buffer[: len(preface)]
                        preface = b""
                    while not preface and len(buffer) >= (end := 9 + int.from_bytes(buffer[:3])):
                        head, payload = struct.unpack(">BBI", buffer[3:9]), bytes(buffer[9:end])
                        del buffer[:end]
                        await self._take_frame(*head, payload)
            self.gone = True

    def may_send(self):
        initial = self.settings.get(raw.INITIAL_WINDOW_SIZE, raw.DEFAULT_WINDOW)
        return min(self._granted[0], self._granted[1] + initial)

    async def _take_frame(self, kind, flags, stream, payload):
        assert len(payload) <= self.max_frame
        if kind != raw.DATA:
            self.frames.append((kind, flags, stream, payload))
        if kind == raw.DATA and stream == 1:
            assert not self.ended
            self._take_data(payload)
        elif kind in (raw.HEADERS, raw.CONTINUATION):
            self._block += payload
            if flags & raw.END_HEADERS:
                headers, self._block = self.decoder.decode(self._block, raw=True), b""
                self.headers += [headers] * (stream == 1)
        elif kind == raw.WINDOW_UPDATE and stream in self._granted:
            self._granted[stream] += int.from_bytes(payload)
        elif kind == raw.SETTINGS and not flags & raw.ACK:
            self.settings.update(struct.iter_unpack(">HI", payload))
            await self.write(frame(raw.SETTINGS, raw.ACK))
        if kind in (raw.DATA, raw.HEADERS) and stream == 1 and flags & raw.END_STREAM:
            self.ended = True

    def _take_data(self, payload):
        self.data_bytes += len(payload)
        assert not payload or self.data_bytes <= self.window
        self.payload += payload
        if self.framed:
            self._cut_messages()

    def _cut_messages(self):
        while len(self.payload) >= (end := 5 + int.from_bytes(self.payload[1:5])):
            assert self.payload[0] == 0
            self.messages.append(bytes(self.payload[5:end]))
            del self.payload[:end]


def payload_of(envelope):
    return getattr(envelope, envelope.WhichOneof("payload"))


def data(payload=b"", offset=None, *, id="t", **fields):
    return {"tunnel_data": pb.TunnelData(tunnel_id=id, data=payload, offset=offset, **fields)}


def fin(offset=None, *, id="t"):
    return data(b"", offset, id=id, fin=True)


def ack(*, id="t", **fields):
    return {"tunnel_ack": pb.TunnelAck(tunnel_id=id, **fields)}


def chunk(payload=b"", offset=None, *, id="t", **fields):
    body = pb.ProxyHttpBodyChunk(request_id=id, data=payload, offset=offset, **fields)
    return {"proxy_http_body_chunk": body}


def close(detail="", *, id="t"):
    return {"tunnel_close": pb.TunnelClose(tunnel_id=id, detail=detail)}


def in_frames(payload, start=0, size=256 * 1024):
    """With `start` None, the frames have no offsets."""
    return [
        data(payload[at : at + size], None if start is None else start + at)
        for at in range(0, len(payload), size)
    ]


def payloads(*members):
    return [next(iter(member.values())) for member in members]
