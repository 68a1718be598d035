"""A blocking gRPC client that writes HTTP/2 frames itself, so that it can also write bad ones."""

import collections
import contextlib
import ssl
import struct
import uuid

import hpack

from testbed.processes import LOOPBACK
from testbed.sockets import KIB, MIB, connect, receive_exactly
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.grpc import Status, request_headers

PREFACE = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n"
DATA, HEADERS, _, RST_STREAM, SETTINGS, _, PING, GOAWAY, WINDOW_UPDATE, CONTINUATION = range(10)
ACK = END_STREAM = 1
END_HEADERS, PADDED = 4, 8
HEADER_TABLE_SIZE, INITIAL_WINDOW_SIZE, MAX_FRAME_SIZE = 1, 4, 5
DEFAULT_WINDOW, DEFAULT_FRAME = 65_535, 16 * KIB
# No field enters HPACK's table, so the same block serves any number of streams.
REQUEST = hpack.Encoder().encode([(*field, True) for field in request_headers(LOOPBACK, tls=True)])


def frame(kind, flags=0, stream=0, payload=b""):
    return len(payload).to_bytes(3) + struct.pack(">BBI", kind, flags, stream) + payload


def settings(values):
    return frame(SETTINGS, payload=b"".join(struct.pack(">HI", *each) for each in values.items()))


def grpc_message(**member):
    body = pb.UpstreamMessage(**member).SerializeToString()
    return struct.pack(">BI", 0, len(body)) + body


def tls_context(ca):
    context = ssl.create_default_context(cafile=ca)
    context.set_alpn_protocols(["h2"])
    return context


class RawLink(contextlib.AbstractContextManager):
    """A link with its preface sent. `log_in` starts the one call that the other methods use.

    The end of the link or of the call raises ConnectionError or EOFError.
    """

    def __init__(self, port, context):
        self.socket = context.wrap_socket(connect(port), server_hostname=LOOPBACK)
        self.status = None
        self._decoder = hpack.Decoder()
        self._windows = {0: DEFAULT_WINDOW, 1: DEFAULT_WINDOW}
        self._initial_window = DEFAULT_WINDOW
        self._received = bytearray()
        self._messages = collections.deque()
        self.write(PREFACE + settings({INITIAL_WINDOW_SIZE: 64 * MIB}))
        self.write(frame(WINDOW_UPDATE, payload=(64 * MIB).to_bytes(4)))

    def __exit__(self, *exc_info):
        self.socket.close()

    def write(self, data):
        try:
            self.socket.sendall(data)
        except ssl.SSLError as error:
            raise ConnectionError(error) from error

    def start_call(self):
        self.write(frame(HEADERS, END_HEADERS, 1, REQUEST))

    def log_in(self, key_file, **init):
        """Connect as a new agent, unless `init` names an identity. Returns the ConnectionAck."""
        if not init.keys() & {"agent", "service"}:
            agent = {"workspace": "default", "implementation": "raw", "specifier": uuid.uuid4().hex}
            init["agent"] = agent
        self.start_call()
        self.send(init={"credentials": {"api_key": key_file.read_text().strip()}, **init})
        return self.receive("connection_ack")

    def send(self, **member):
        self.send_bytes(grpc_message(**member))

    def send_bytes(self, data, frame_size=DEFAULT_FRAME, padding=0):
        """Send DATA frames as HTTP/2's flow control allows."""
        for start in range(0, len(data), frame_size):
            payload = data[start : start + frame_size]
            if padding:
                payload = bytes([padding]) + payload + bytes(padding)
            while min(self._windows.values()) < len(payload):
                self.step()
            self._windows = {id: size - len(payload) for id, size in self._windows.items()}
            self.write(frame(DATA, PADDED if padding else 0, 1, payload))

    def next_message(self):
        while not self._messages:
            self.step()
        return self._messages.popleft()

    def receive(self, member):
        """The next message of this kind. Others before it are dropped."""
        while not (message := self.next_message()).HasField(member):
            pass
        return getattr(message, member)

    def wait_for_end(self):
        """Read until the gateway ends the call or the link. Returns the call's status, if any."""
        with contextlib.suppress(ConnectionError, EOFError):
            while True:
                self.step()
        return self.status

    def read_frame(self):
        """The next frame's kind, flags, stream and payload."""
        head = self._read(9)
        return *struct.unpack(">BBI", head[3:]), self._read(int.from_bytes(head[:3]))

    def step(self):
        """Read one frame and act on it."""
        kind, flags, stream, payload = self.read_frame()
        if kind == DATA and payload:
            self._take_data(payload)
        elif kind == WINDOW_UPDATE and stream in self._windows:
            self._windows[stream] += int.from_bytes(payload)
        elif kind == SETTINGS and not flags & ACK:
            values = dict(struct.iter_unpack(">HI", payload))
            initial = values.get(INITIAL_WINDOW_SIZE, self._initial_window)
            self._windows[1] += initial - self._initial_window
            self._initial_window = initial
            self.write(frame(SETTINGS, ACK))
        elif kind == PING and not flags & ACK:
            self.write(frame(PING, ACK, 0, payload))
        elif kind == HEADERS:
            fields = self._decoder.decode(payload, raw=True)
            if flags & END_STREAM:
                self.status = Status.from_trailers(fields)
                raise EOFError(self.status)
        elif kind == RST_STREAM:
            raise ConnectionResetError(f"RST_STREAM {int.from_bytes(payload)}")

    def _read(self, size):
        try:
            return receive_exactly(self.socket, size)
        except ssl.SSLError as error:
            raise ConnectionError(error) from error

    def _take_data(self, payload):
        more = len(payload).to_bytes(4)
        with contextlib.suppress(ConnectionError):  # What has arrived is still to be read.
            self.write(frame(WINDOW_UPDATE, 0, 0, more) + frame(WINDOW_UPDATE, 0, 1, more))
        self._received += payload
        while len(self._received) >= (end := 5 + int.from_bytes(self._received[1:5])):
            self._messages.append(pb.DownstreamMessage.FromString(bytes(self._received[5:end])))
            del self._received[:end]


@contextlib.contextmanager
def raw_session(stack, key_file=None, **init):
    """A RawLink that has logged in to the stack's gateway, by default as a caller."""
    with RawLink(stack.gateway.port, tls_context(stack.ca)) as link:
        link.log_in(key_file or stack.caller_key, **init)
        yield link
