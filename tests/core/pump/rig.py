"""Links, streams and endpoints on a pump under test, with a record of what it reports."""

import contextlib
import socket
from functools import partial

import trio

from tests.core.pump.peer import OPEN_WINDOW, RawPeer, as_stream, close, payload_of, until
from tunnelplane.core.pump import EndpointOptions, Framing
from tunnelplane.net.sockets import prepare
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.grpc import RESPONSE_HEADERS, request_headers
from tunnelplane.wire.limits import CALLER_MEMORY_BYTES

REQUEST = request_headers("localhost", tls=False)
MARK = "mark"


class Recorder:
    """A stream's handler. `react`, if set, sees each message first."""

    def __init__(self, stream=None, request=None):
        self.stream, self.request = stream, request
        self.headers, self.messages, self.ends = [], [], []
        self.react = None

    def on_headers(self, headers):
        self.headers.append(headers)

    def on_message(self, message):
        assert not self.ends
        if self.react:
            self.react(message)
        self.messages.append(message)

    def on_end(self, trailers, detail):
        assert trailers is not None or detail
        self.ends.append(trailers)


class Side:
    """One of the pump's links, with the first stream on it."""

    def __init__(
        self,
        rig,
        pump,
        sock,
        *,
        server,
        tls=None,
        name="localhost",
        respond=True,
        admit=True,
        **link,
    ):
        self.pump, self.sock, self.server = pump, sock, server
        self.end = self.peer = None
        self.calls = []
        self.overruns = self.wakes = 0
        self.budget = self.open_budget(CALLER_MEMORY_BYTES)
        self.scope = trio.CancelScope()
        self.sends = pb.DownstreamMessage if server else pb.UpstreamMessage
        self.receives = pb.UpstreamMessage if server else pb.DownstreamMessage
        self._rig, self._respond, self._admit = rig, respond, admit
        if server:
            self.link = pump.server_link(sock, tls, self._on_stream, **link)
        else:
            self.link = pump.client_link(sock, tls, name, **link)
            self.call()
        rig.nursery.start_soon(self._run)

    @property
    def handler(self):
        return self.calls[0]

    @property
    def stream(self):
        return self.handler.stream

    def call(self):
        handler = Recorder()
        handler.stream = self.link.open_stream(REQUEST, handler)
        self.calls.append(handler)
        return handler

    def encode(self, member):
        return self.sends(**member).SerializeToString()

    def open_budget(self, limit):
        def on_exceeded():
            self.overruns += 1

        return self.pump.open_budget(limit, on_exceeded)

    def outlet(self, id="t", framing=Framing.STREAM, budget=None):
        return self.stream.open_outlet(id, framing, budget or self.budget)

    def endpoint(self, id="t", *, budget=None, wake=None, **options):
        def count():
            self.wakes += 1

        endpoint = self.stream.open_endpoint(
            id, EndpointOptions(**options), budget or self.budget, wake or count
        )
        self._rig.cleanup.callback(endpoint.close)
        return endpoint

    def attached(self, id="t", **options):
        """An endpoint with a TCP socket, and the program's end of that."""
        ours, theirs = self._rig.tcp_pair()
        endpoint = self.endpoint(id, **options)
        endpoint.attach(ours)
        return endpoint, self._rig.stream_of(theirs)

    async def handled(self, count=1):
        """The payloads of the next messages that reach the handler."""
        messages = self.handler.messages
        await until(lambda: len(messages) >= count)
        return [payload_of(self.receives.FromString(messages.pop(0))) for _ in range(count)]

    async def feed(self, *members, id="t"):
        """Have the raw peer send these, wait for their effect, and return what was not taken."""
        await self.peer.send(*members, close(MARK, id=id))
        return await _up_to_mark(self.handled)

    async def sent_by(self, queue):
        """All that the raw peer gets up to a mark that is now put on `queue`."""
        queue.send(self.encode(close(MARK)))
        return await _up_to_mark(self.peer.take)

    async def fault(self):
        return (await until(lambda: self.end)).fault

    def _on_stream(self, stream, headers):
        if self._admit:
            stream.admit()
        if self._respond:
            stream.send_headers(RESPONSE_HEADERS)
        self.calls.append(Recorder(stream, headers))
        return self.calls[-1]

    async def _run(self):
        with self.sock, self.scope:
            self.end = await self.link.run()


async def _up_to_mark(take):
    taken = []
    while getattr(message := (await take())[0], "detail", "") != MARK:
        taken.append(message)
    return taken


class Rig:
    def __init__(self, pump, nursery, cleanup):
        self.pump, self.nursery, self.cleanup = pump, nursery, cleanup

    def keep(self, sock):
        sock.setblocking(False)
        return self.cleanup.enter_context(sock)

    def stream_of(self, sock):
        stream = as_stream(sock)
        self.cleanup.callback(stream.socket.close)
        return stream

    def tcp_pair(self):
        with socket.create_server(("127.0.0.1", 0)) as listener:
            dialled = socket.create_connection(listener.getsockname())
            return self.keep(prepare(listener.accept()[0])), self.keep(prepare(dialled))

    def udp_socket(self, connect_to=None):
        sock = self.keep(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
        sock.bind(("127.0.0.1", 0))
        if connect_to:
            sock.connect(connect_to.getsockname())
        return sock

    def bare(self, *, server=True, window=OPEN_WINDOW, **options):
        """A link whose raw peer has not begun to read or write."""
        ours, theirs = self.tcp_pair()
        side = Side(self, self.pump, ours, server=server, **options)
        side.peer = RawPeer(self.stream_of(theirs), client=server, window=window)
        return side

    async def greeted(self, **options):
        side = self.bare(**options)
        await side.peer.greet()
        self.nursery.start_soon(side.peer.read)
        await side.peer.ping()
        return side

    async def raw(self, *, server=True, first_message=True, **options):
        """A link with one stream open to a raw peer. `window=0` holds back all that it sends."""
        side = await self.greeted(server=server, **options)
        if not server:
            await until(lambda: side.peer.headers)
        await side.peer.write(side.peer.headers_frame(REQUEST if server else RESPONSE_HEADERS))
        await until(lambda: side.calls and (server or side.handler.headers))
        if first_message:
            await side.feed()
        return side

    def linked(self, server_pump, *, client_tls=None, server_tls=None, name="localhost", **link):
        ours, theirs = self.tcp_pair()
        client = Side(self, self.pump, ours, server=False, tls=client_tls, name=name, **link)
        return client, Side(self, server_pump, theirs, server=True, tls=server_tls, **link)

    async def joined(self, server_pump, **options):
        """A client on this rig's pump and a server on another, with a stream between them."""
        client, server = self.linked(server_pump, **options)
        client.stream.send(client.encode(close(MARK)))
        await until(lambda: server.calls)
        await server.handled()
        return client, server


@contextlib.asynccontextmanager
async def open_rig(pump):
    with contextlib.ExitStack() as cleanup:
        async with trio.open_nursery() as nursery:
            yield Rig(pump, nursery, cleanup)
            nursery.cancel_scope.cancel()


async def read_exactly(endpoint, size):
    received = bytearray()
    while len(received) < size:
        received += await until(partial(endpoint.read, size - len(received)))
    return received


async def write_all(endpoint, payload):
    view = memoryview(payload)
    while view:
        view = view[await until(partial(endpoint.write, view)) :]


async def receive_all(stream):
    with trio.fail_after(60):
        return b"".join([piece async for piece in stream])


async def ending(endpoint):
    return (await until(lambda: endpoint.end)).ending


def joined_data(frames, start=0):
    """The payload of the data frames, which must follow on from each other."""
    payload = bytearray()
    for frame in frames:
        if not isinstance(frame, pb.TunnelAck):
            assert frame.HasField("offset") and frame.offset == start + len(payload)
            payload += frame.data
    return payload


async def take_bytes(peer, size, start=0):
    payload = bytearray()
    while len(payload) < size:
        payload += joined_data(await peer.take(), start + len(payload))
    return payload
