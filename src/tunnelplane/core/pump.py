"""The interface between Python, which decides, and a pump, which moves bytes.

Rules that hold throughout:

- Every method is called from the Trio thread, and only `Link.run` and `wait_heard` wait.
- Handlers and callbacks run in the Trio thread, never from inside a call to the pump, and must
  not block. If a handler raises, that is logged and its link ends with `LinkFault.INTERNAL`.
- Python opens and closes every socket, and makes it non-blocking. The pump borrows it until the
  matching `run` or `close` returns, and sets no option that changes what a close does.
- After a close, or the end of its stream or link, an object's methods do nothing, and its counts
  stay readable. Only an endpoint outlives its stream: it is then suspended. What is made on an
  ended link or stream starts out ended, or suspended.
- A *frame* is a TunnelData, TunnelAck or ProxyHttpBodyChunk. Its *id* is field 1, as it is of
  the control messages for a tunnel or request. On one stream, messages with the same id take
  effect strictly in order, as if the pump waited for the handler after each. So a route or
  endpoint made during `on_message` gets the very next frame, and a frame that came behind a
  close is never taken before the handler has seen that close.
- A server's streams receive UpstreamMessage and send DownstreamMessage; a client's, the reverse.
  Frames that the pump writes hold the fields of our .proto and no others.
- A link ends with `LinkFault.LIMIT` past the rates of `core.floods`. A stream past
  MAX_STREAMS_PER_LINK is refused, and the link goes on. So it does when a gRPC server resets a
  stream for malformed headers. `on_stream` never sees such a request.
- Links are served in turn. A server's link is *anonymous* until one of its streams is admitted or
  has a pipe, and all anonymous links share one turn.
"""

import socket
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple, Protocol

from tunnelplane.net.tls import TlsSettings
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.grpc import Headers
from tunnelplane.wire.limits import MAX_DATAGRAM_BYTES, MAX_QUEUED_BYTES

Frame = pb.TunnelData | pb.TunnelAck | pb.ProxyHttpBodyChunk
# An address as the socket module gives it. See `net.reply_address` for what may follow it.
SourceAddress = tuple[Any, ...]


class LinkFault(IntEnum):
    """Why a link ended."""

    CLOSED = 0  # by the peer or by `close`
    NETWORK = 1
    TLS = 2
    CERTIFICATE = 3  # we do not trust the peer's
    PROTOCOL = 4
    LIMIT = 5
    INTERNAL = 6


class LinkEnd(NamedTuple):
    """How a link ended: the kind of fault, and its cause in words."""

    fault: LinkFault
    detail: str


class Framing(IntEnum):
    """Which data frames an outlet or endpoint sends."""

    STREAM = 0  # TunnelData; seq counts from 1 and skips 0 when it wraps
    DATAGRAM = 1  # the same, with one datagram in each
    REQUEST_BODY = 2  # ProxyHttpBodyChunk with is_request; seq counts from 0
    RESPONSE_BODY = 3  # the same without is_request


class Ending(IntEnum):
    """Why an endpoint stopped."""

    # Our fin is sent and the peer's is delivered. If the peer's frames carry offsets, it has
    # also acked ours.
    FINISHED = 0
    SOCKET_ERROR = 1
    BYTE_LIMIT = 2
    # A frame's offset lies past what has arrived.
    GAP = 3
    # A frame that is too large, past its credit, after the fin, or of the wrong type.
    VIOLATION = 4


class EndpointEnd(NamedTuple):
    """How an endpoint or a pipe stopped."""

    ending: Ending
    errno: int = 0


class EndpointCounts(NamedTuple):
    """What an endpoint has carried so far, and the state of its credit."""

    sent: int  # payload bytes
    delivered: int  # payload bytes written to the socket or read by Python
    dropped_too_large: int  # datagrams
    dropped_no_room: int  # datagrams: no credit, a full or failing socket, or empty
    stalled_seconds: float  # spent with no credit, the current stall included
    window: int  # the credit that the peer has once everything is delivered
    unacked: int = 0  # retained bytes, plus 1 for a fin that is not acked; 0 if it does not retain
    credit: int = 0  # what the peer lets it send now


class RouteCounts(NamedTuple):
    """What a route has passed so far."""

    data_frames: int
    ack_frames: int
    payload_bytes: int
    fin: bool  # a fin has passed


class Budget(Protocol):
    """The memory that one owner makes us hold. Each charge also counts in its parent."""

    @property
    def used(self) -> int:
        """What its streams, outlets, endpoints and children hold, plus Python's charges."""

    @property
    def retained(self) -> int:
        """The part of `used` that its own endpoints keep for resumes."""

    @property
    def unreserved(self) -> int:
        """Its first limit, less what is reserved and what its endpoints' windows have grown by."""

    def charge(self, amount: int, /) -> None:
        """Count bytes that Python holds. A negative amount releases them."""

    def reserve(self, amount: int, /) -> None:
        """Keep windows from growing into this many bytes. A negative amount releases them."""

    def set_limit(self, limit: int, /) -> None:
        """It applies from the next charge, and not to windows."""


class Outlet(Protocol):
    """An ordered queue to a stream, for one id. Outlets with data share their link by deficit.

    Each budget on a stream gets the same turns, which its outlets share. `core.pace` sizes them.
    It needs no closing: what is queued is sent even after the last reference has gone.
    """

    @property
    def queued(self) -> int:
        """Encoded bytes that wait for the link."""

    def send(self, message: bytes, /) -> None:
        """Queue an encoded message behind this outlet's data."""

    def send_frame(self, frame: Frame, /) -> None:
        """Queue a frame, with this outlet's id and, for data, its next seq.

        Acks go ahead of all data, but never overtake the first message queued on their outlet,
        which may be the open. An ack does not wait for a message that is not yet queued.

        While an ack waits, the next merges into it: `credits` add up (saturating), `limit` and
        `delivered` take the larger, `fin` sticks, and `ack_seq` is the last.
        """

    def discard(self) -> None:
        """Drop what is queued, but for a message that has begun to leave. It stays usable."""


class Route(Protocol):
    """A cached bypass decision: one id's frames go from a stream straight to an outlet.

    They are queued as `Outlet.send_frame` would queue them.
    """

    def counts(self) -> RouteCounts: ...

    def last_size(self) -> int:
        """The payload of the last frame that had any, or 0."""

    def watch(self, on_moved: Callable[[], None], /) -> None:
        """Let `Pump.report_routes` call `on_moved`. A watched route must be removed in the end."""

    def remove(self) -> None:
        """From now on the id's frames go to the stream's handler."""


@dataclass(frozen=True, slots=True)
class EndpointOptions:
    """The settings of an endpoint, fixed when it is opened."""

    # What it sends. For a body, it receives chunks of the other direction.
    framing: Framing = Framing.STREAM
    # False for a peer who never acks: sending is then held back by the link alone.
    wait_for_credit: bool = True
    # Both directions together; 0 is no limit. Up to the limit, every byte passes. What comes
    # in is delivered before the stop; what goes out stops it at once.
    max_bytes: int = 0
    # Larger datagrams are dropped and counted, in both directions.
    max_datagram_bytes: int = MAX_DATAGRAM_BYTES
    # For STREAM framing: keep what is sent until an ack's `delivered` passes it, for `resume`.
    # Whatever its credit, it sends no more while it keeps MAX_QUEUED_BYTES, or ACK_THRESHOLD
    # while its budget's endpoints together keep over half of the limit.
    retain: bool = False


class Endpoint(Protocol):
    """One end of a tunnel: a buffer that Python reads and writes, until a socket is attached.

    Sending: data frames carry offsets, the fin is an empty frame, and credit starts at
    INITIAL_WINDOW. An ack's `limit` raises it if set; else its `credits` add to it. A socket is
    read only as fast as the link takes the data, so a sender queues next to nothing.

    Receiving: bytes that an offset shows to be repeats are skipped. A sender with offsets must
    keep to its credit; one without may fill MAX_QUEUED_BYTES. Every ack has all its fields set.
    `core.credit.Receiver` defines when to ack and how the window grows. To a sender with offsets,
    bytes that are delivered but too few for an ack are acked within ACK_DELAY_SECONDS, by a timer
    that runs only while there are some.

    Datagrams are never split or merged. One that cannot be sent or delivered at once is dropped
    and counted, and its credit returned. Errors on a datagram socket do not end the endpoint; the
    peer's fin does, as FINISHED, once what came before it is delivered.

    When a write to a stream socket fails, what can be read from it at once is still sent, with
    no fin, before the endpoint stops. Once stopped, it ignores its id's frames.
    """

    @property
    def end(self) -> EndpointEnd | None:
        """None while it runs."""

    @property
    def queued(self) -> int:
        """Bytes held, in both directions. What it retains is charged, but not counted here."""

    def counts(self) -> EndpointCounts: ...

    def attach(self, sock: socket.socket, /) -> None:
        """Carry a connected socket from now on, starting with what has been received."""

    def attach_source(self, port: "DatagramPort", source: SourceAddress) -> None:
        """Carry the datagrams of one source of a shared socket."""

    def read(self, max_bytes: int, /) -> bytes | None:
        """Take bytes, or one whole datagram: b"" at the fin, None if there is nothing yet.

        Returning b"" is what delivers the fin. What was received can be read until `close`.
        """

    def write(self, data: bytes | memoryview, /) -> int:
        """Send what credit and the link allow, and return how much that was, maybe 0.

        A datagram is sent whole, or dropped with a result of 0. Any other write that leaves no
        credit, an empty one too, is followed by a wake when there is some.
        """

    def write_eof(self) -> None: ...

    def send(self, message: bytes, /) -> None:
        """Queue an encoded message behind the data that has been written, also after a stop."""

    def watch_progress(self) -> None:
        """From now on, wake also after sending data or the fin, and after each ack."""

    def stop_retaining(self) -> None:
        """The tunnel will never be resumed: free what was kept for that, and keep no more."""

    def suspend(self) -> None:
        """Give up the id and drop what is queued for the link, as the end of its stream does.

        It sends nothing and leaves a stream socket unread, drops and counts datagrams, and goes
        on delivering what it has received. Suspending twice does no harm.
        """

    def position(self) -> pb.TunnelAck:
        """An ack, without an id, for what has been delivered so far."""

    def resume(self, stream: "Stream", id: str, peer: pb.TunnelAck) -> None:
        """Carry on after `suspend`, under `id` on `stream`, given the peer's `position`.

        It takes `peer` as an ack and sends one. Then it sends again what it retained from
        `peer.delivered` on, and its fin unless that is acked. A position outside what it holds
        stops it with VIOLATION.

        Datagrams are not sent again. For them an offset past what has arrived is no GAP in the
        first frame after a resume, and `resume` sends an empty data frame at its offset, which is
        no datagram: the receiver counts what is missing as delivered, so its credit returns.
        """

    def drain(self) -> None:
        """The peer has closed normally: act as if its fin had come, and send nothing more.

        Input is read and thrown away. It is FINISHED once the fin is delivered. Draining goes
        on after the stream has ended.
        """

    def close(self, *, discard: bool = False) -> None:
        """Give back the socket, the id and what is undelivered.

        What is queued for the link still leaves, unless `discard` is set.
        """


class DatagramPort(Protocol):
    """An unconnected UDP socket whose sources are attached to endpoints."""

    @property
    def dropped(self) -> int:
        """Datagrams from unattached sources that came faster than Python took them."""

    def close(self) -> None: ...


class Pipe(Protocol):
    """A raw stream's bytes, carried to and from a socket.

    The stream's window returns only as bytes are written to the socket. END_STREAM and the
    socket's EOF stand for each other, each way on its own.
    """

    @property
    def end(self) -> EndpointEnd | None:
        """SOCKET_ERROR; or FINISHED once the peer's end is delivered and ours is queued.

        The peer's RST_STREAM (NO_ERROR) after its END_STREAM stands in for our end. After any
        other reset, or the end of the link, it stays None.
        """

    def counts(self) -> tuple[int, int]:
        """Bytes sent, and delivered."""

    def close(self) -> None:
        """Give back the socket. Unless it is FINISHED, reset the stream (CONNECT_ERROR)."""


class StreamHandler(Protocol):
    """The receiver of all that arrives on a stream and that the pump does not take itself."""

    def on_headers(self, headers: Headers) -> None:
        """A client's response headers, unless they end the stream."""

    def on_message(self, message: bytes) -> None:
        """A message that no route or endpoint took. It may be malformed."""

    def on_end(self, trailers: Headers | None, detail: str) -> None:
        """The last call, made exactly once unless Python reset the stream.

        `trailers` is a list, maybe empty, if the peer ended its side in order; this side can
        then still send, and must `finish` or `reset`. It is None after the peer's reset, a
        message that is cut short, compressed or too large, or the end of the link.
        """


class Stream(Protocol):
    """One gRPC stream or, on a raw link, one stream of plain bytes.

    A raw stream has no messages, outlets, routes or endpoints. `send` queues bytes, and `finish`
    sends no trailers. What arrives is held for a pipe, within RAW_INITIAL_WINDOW; past its window
    the stream is reset. `on_headers` comes even for headers that end the stream, trailers are
    ignored, and `on_end` comes only if the stream does not end in order.
    """

    def send_headers(self, headers: Headers) -> None:
        """A server's response headers. They come before anything else that it sends."""

    def admit(self) -> None:
        """The client has logged in. Until then, flow control holds it to LOGIN_WINDOW."""

    def decline(self, headers: Headers, body: bytes) -> None:
        """Answer a request that is not gRPC, in place of all else, and drop what it sends.

        The stream lasts until the request has ended too, or until `finish`.
        """

    def send(self, message: bytes, /) -> None:
        """Queue an encoded message ahead of every outlet's data.

        Past MAX_CONTROL_QUEUE_BYTES the link ends with `LinkFault.LIMIT`.
        """

    def finish(self, trailers: Headers | None = None) -> None:
        """End this side once all that is queued has left. A server gives trailers.

        Nothing more can be queued. A server's stream then ends altogether, with RST_STREAM
        (NO_ERROR) if the client is still sending, and from this call on its messages are dropped.
        If it has sent no headers, RESPONSE_HEADERS go before trailers that have no `:status`.
        """

    def reset(self) -> None:
        """End both sides now, and drop what is queued."""

    def charge_to(self, budget: Budget, /) -> None:
        """Charge what the stream itself holds, until it ends. Call it once.

        That is what `send` has queued, a message that has begun to leave, the whole size of one
        that has begun to arrive, and those that wait for the handler.

        The budget just below the topmost stands for a key. The links that carry only that key
        share one turn.
        """

    def silence(self) -> float:
        """Seconds since a part of a message last arrived. Ask only once one has."""

    def arriving(self) -> tuple[int, int]:
        """A number that names the half-received message, and how many bytes it lacks, or 0."""

    def open_outlet(self, id: str, framing: Framing, budget: Budget, split: bool = False) -> Outlet:
        """With `split`, a slow link gets each frame with an offset in pieces of one turn.

        The pieces share its seq. Datagrams stay whole.
        """

    def route(
        self, id: str, outlet: Outlet, *, capacity: int = MAX_QUEUED_BYTES, max_bytes: int = 0
    ) -> Route:
        """Route the frames of `id`, which must have no other route or endpoint here (ValueError).

        A frame goes to the handler instead if its type does not fit the outlet's framing or its
        payload exceeds MAX_FRAME_BYTES, and a data frame also if the outlet already holds
        `capacity`, its budget is exceeded, or the route's payload would pass `max_bytes` (0 is
        no limit). The route stays, so the handler must remove it to keep the order.
        """

    def open_endpoint(
        self, id: str, options: EndpointOptions, budget: Budget, wake: Callable[[], None]
    ) -> Endpoint:
        """Take the frames of `id`, which must have no other route or endpoint here.

        `wake` is called when it stops; when there is progress after a `read` gave None or a
        `write` fell short; and for the first dropped datagram since `counts` was last called.
        It may be called at other times too.
        """

    def open_pipe(self, sock: socket.socket, wake: Callable[[], None]) -> Pipe:
        """Join a raw stream to a socket, once it has its response. `wake` is called at its stop."""


class Link(Protocol):
    """One HTTP/2 connection."""

    async def run(self) -> LinkEnd:
        """Shake hands and carry the link until it ends. Cancelling ends it too.

        By the time this returns or raises, every stream has had its `on_end`. A GOAWAY from the
        peer ends only the streams that it did not take.
        """

    def open_stream(self, headers: Headers, handler: StreamHandler) -> Stream:
        """Start a client's request. It may be called, and sent on, before `run`."""

    def can_open_stream(self) -> bool:
        """False after the peer's GOAWAY or the link's end, and at the peer's limit on streams."""

    def refuse_new_streams(self) -> None:
        """Send a GOAWAY, and go on with the streams that are open."""

    def peer_certificate(self) -> bytes | None:
        """The peer's own certificate in DER, once the handshake is done."""

    def ping(self) -> None: ...

    async def wait_heard(self) -> bool:
        """Ping, and return True once anything more is received, or False if the link ends first.

        The caller sets the deadline.
        """

    def take_round_trip(self) -> float | None:
        """Seconds from a ping to its ack, if one has been answered since the last call."""

    def silence(self) -> float:
        """Seconds since anything was received."""

    def close(self) -> None:
        """Write what the socket takes at once, then a GOAWAY, and end."""


class TlsContext(Protocol):
    """Loaded TLS settings, for the pump that made it."""


class Pump(Protocol):
    """What moves bytes: the maker of links, budgets and datagram ports."""

    @property
    def name(self) -> str:
        """`native` or `portable`."""

    def tls_context(self, settings: TlsSettings) -> TlsContext:
        """Raises TlsError."""

    def client_link(
        self, sock: socket.socket, tls: TlsContext | None, server_name: str, *, raw: bool = False
    ) -> Link:
        """`server_name` is a host name or an IP address."""

    def server_link(
        self,
        sock: socket.socket,
        tls: TlsContext | None,
        on_stream: Callable[[Stream, Headers], StreamHandler],
        *,
        raw: bool = False,
    ) -> Link:
        """The first message of each stream may hold MAX_FIRST_MESSAGE_BYTES. See `Stream.admit`."""

    def open_budget(
        self, limit: int, on_exceeded: Callable[[], None], parent: Budget | None = None
    ) -> Budget:
        """`on_exceeded` is called soon after any charge that leaves it above `limit`.

        What it retains and the rest may each reach the limit, so that a tunnel which is stalled
        both ways still fits. `core.credit.GrowthAllowance` bounds its endpoints' windows.
        """

    def report_routes(self) -> None:
        """Call the watcher of each standing route whose counts may have changed since last time.

        Idle routes cost it nothing.
        """

    def open_port(
        self, sock: socket.socket, on_datagram: Callable[[SourceAddress, bytes], None]
    ) -> DatagramPort:
        """`on_datagram` gets what comes from unattached sources, in order.

        If it attaches the source, the endpoint gets the very next datagram. It can pass on the
        first one with `Endpoint.write`.
        """
