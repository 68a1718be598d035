"""An end's stream to the gateway: the handshake, and who gets each message."""

import itertools
from collections.abc import Callable
from typing import Protocol

import trio
from google.protobuf.message import DecodeError

from tunnelplane.core.pump import Link
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.grpc import Code, Headers, Status
from tunnelplane.wire.ids import message_id
from tunnelplane.wire.limits import CALLER_MEMORY_BYTES, EXTENSION_URI


class Exchange(Protocol):
    """What has claimed an id: a tunnel, a request, or a question that awaits its answer."""

    @property
    def resumable(self) -> bool:
        """Whether it can move to another session. If not, a leaving session waits for it."""

    def on_message(self, message: pb.DownstreamMessage) -> None:
        """A message with its id that no endpoint or route took."""

    def on_session_end(self, close: closes.Close) -> None:
        """Its claim has already been released."""


# Gets the messages whose id nobody has claimed, and says whether it took this one.
Handler = Callable[["Session", pb.DownstreamMessage], bool]


class Session:
    def __init__(
        self, link: Link, headers: Headers, init: pb.InitConnection, handlers: list[Handler]
    ) -> None:
        self.ack = pb.ConnectionAck()
        # Whether the gateway has the extension. If not, a stamp may be a caller's forgery.
        self.extended = False
        # Each is also set by the one after it.
        self.greeted = trio.Event()
        self.leaving = trio.Event()
        self.ended = trio.Event()
        # How it ended: the gateway's status if there was one, else what went wrong.
        self.status: Status | None = None
        self.detail = ""
        self._handlers = handlers
        self._exchanges: dict[str, Exchange] = {}
        self._numbers = itertools.count(1)
        self.stream = link.open_stream(headers, self)
        self.send(pb.UpstreamMessage(init=init))

    @property
    def caller_memory_bytes(self) -> int:
        return self.ack.caller_memory_bytes or CALLER_MEMORY_BYTES

    @property
    def can_leave(self) -> bool:
        return all(exchange.resumable for exchange in self._exchanges.values())

    def send(self, message: pb.UpstreamMessage) -> None:
        """Send ahead of all data. `Channel.send_message` keeps the order instead."""
        self.stream.send(message.SerializeToString())

    def new_id(self) -> str:
        # A base gateway may still know the ids of this identity's last session.
        prefix = "" if self.extended else self.ack.session_id[:8] + "-"
        while (id := f"{prefix}{next(self._numbers):x}") in self._exchanges:
            pass
        return id

    def claim(self, id: str, exchange: Exchange) -> None:
        """The session must not have ended."""
        self._exchanges[id] = exchange

    def release(self, id: str) -> None:
        self._exchanges.pop(id, None)

    def on_headers(self, headers: Headers) -> None:
        status = dict(headers).get(b":status", b"")
        if status != b"200":
            self.fail(f"the server answered HTTP {status.decode(errors='replace')[:3]}, not gRPC")

    def on_message(self, encoded: bytes) -> None:
        try:
            message = pb.DownstreamMessage.FromString(encoded)
        except DecodeError:
            self.fail("the gateway sent a malformed message")
            return
        if exchange := self._exchanges.get(
            message_id(message, message.WhichOneof("payload") or "")
        ):
            exchange.on_message(message)
        elif message.HasField("connection_ack"):
            self._take_ack(message.connection_ack)
        elif message.HasField("signal"):
            self.detail = message.signal.reason
            self.leaving.set()
        else:
            any(handler(self, message) for handler in self._handlers)

    def on_end(self, trailers: Headers | None, detail: str) -> None:
        if trailers is not None:
            self.status = Status.from_trailers(trailers)
            if self.status.code != Code.OK:
                detail = self.status.message or self.status.code.name
        self.fail(detail or self.detail or "the gateway ended the stream")

    def fail(self, detail: str) -> None:
        """End the session now, if it has not ended."""
        if self.ended.is_set():
            return
        self.detail = detail
        self.stream.reset()
        for event in (self.greeted, self.leaving, self.ended):
            event.set()
        close = closes.path_lost(
            f"the link to the gateway was lost: {detail}", "check the gateway and the network"
        )
        exchanges, self._exchanges = self._exchanges, {}
        for exchange in exchanges.values():
            exchange.on_session_end(close)

    def _take_ack(self, ack: pb.ConnectionAck) -> None:
        self.ack = ack
        self.extended = any(
            extension.uri == EXTENSION_URI and extension.supported
            for extension in ack.negotiated_extensions
        )
        self.greeted.set()
