"""What both ends of a request do alike: claim its id, carry its bodies, and let go."""

from abc import ABC, abstractmethod
from typing import Final

from tunnelplane.core.budget import CallerBudget
from tunnelplane.core.channel import Channel
from tunnelplane.core.context import Context
from tunnelplane.core.pump import Ending, EndpointOptions
from tunnelplane.core.session import Session
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.errors import TunnelplaneError
from tunnelplane.wire.http.errors import Kind, ProxyError, failure, failure_from_message
from tunnelplane.wire.limits import KIB, MAX_QUEUED_BYTES, MIB

# A caller's larger head waits its turn among the tunnels, and is charged to it.
_MAX_URGENT_BYTES: Final = 4 * KIB
_FAILED: Final = closes.reset("the request ended before its body did")


class HttpExchange(ABC):
    """One end of a request. The caller and the terminator each add its two abstract methods.

    A request whose bodies are inline needs no endpoint, so that is opened on demand.
    """

    def __init__(
        self, context: Context, session: Session, id: str, caller: str, options: EndpointOptions
    ) -> None:
        self.id = id
        self.session = session
        self.failure: ProxyError | None = None
        # Whether the gateway has forgotten the id, so that nothing more need be said.
        self.over = False
        self._context = context
        self._caller = caller
        self._options = options
        self._channel: Channel | None = None
        self._budget: CallerBudget | None = None
        self._held = 0
        self._released = False
        session.claim(id, self)

    @property
    def queued(self) -> int:
        return self._held + (self._channel.queued if self._channel else 0)

    @property
    def bytes_moved(self) -> int:
        """Of the bodies that stream."""
        counts = self._channel.endpoint.counts() if self._channel else None
        return counts.sent + counts.delivered if counts else 0

    def open_channel(self) -> Channel:
        """Must be called before the handler of a head with `body_chunked` returns."""
        if self._channel is None:
            budget = self._join_budget().budget
            self._channel = Channel(self.session.stream, self.id, self._options, budget)
        return self._channel

    def start_again(self) -> None:
        """Take a new id, after a refusal of a request whose body is inline."""
        self.session.release(self.id)
        if self._channel:
            self._channel.endpoint.close(discard=True)
            self._channel = None
        self.id = self.session.new_id()
        self.session.claim(self.id, self)

    def hold(self, size: int) -> None:
        """Charge the caller for bytes that are kept until the request ends."""
        if not self._released:
            self._held += size
            self._join_budget().budget.charge(size)

    def send_message(self, message: pb.UpstreamMessage) -> None:
        """Send behind all that this request has sent."""
        if self._released:
            return
        encoded = message.SerializeToString()
        if self._channel is None and len(encoded) <= _MAX_URGENT_BYTES:
            self.session.stream.send(encoded)
        else:
            self.open_channel().endpoint.send(encoded)

    def send_last(self, message: pb.UpstreamMessage) -> None:
        """Send the last message, in its caller's turn. A small one needs no endpoint for that."""
        if self._released:
            return
        encoded = message.SerializeToString()
        if self._channel is None and len(encoded) <= _MAX_URGENT_BYTES:
            budget = self._join_budget().budget
            self.session.stream.open_outlet(self.id, self._options.framing, budget).send(encoded)
        else:
            self.open_channel().endpoint.send(encoded)

    async def send(self, data: bytes | memoryview) -> None:
        if self.failure:
            raise self.failure
        try:
            await self.open_channel().send_all(data)
        except TunnelplaneError as error:
            raise self._explain(error) from None

    def send_end(self) -> None:
        if not self.failure:
            self.open_channel().endpoint.write_eof()

    async def receive(self) -> bytes:
        """The peer's chunked body. What came before a failure is delivered first."""
        assert self._channel is not None
        try:
            return await self._channel.receive()
        except TunnelplaneError as error:
            raise self._explain(error) from None

    def on_message(self, message: pb.DownstreamMessage) -> None:
        if message.proxy_http_response.HasField("error"):
            self.fail(failure_from_message(message.proxy_http_response.error))
        # A base gateway knows no request by that name, and may be answering one of our acks.
        elif message.HasField("tunnel_close") and self.session.extended:
            close = closes.Close.from_message(message.tunnel_close)
            self.fail(failure(Kind.UPSTREAM_RESET, close.text or _FAILED.cause, close.remedy))
        elif message.HasField("error"):
            cause = f"{message.error.code}: {message.error.message}"
            self.fail(failure(Kind.ACL_DENIED, cause, "check what the gateway or relay allows"))

    def on_session_end(self, close: closes.Close) -> None:
        self.fail(failure(Kind.SIDECAR_UNAVAILABLE, close.text, close.remedy))

    def reset(self, close: closes.Close) -> None:
        self.release(failure(Kind.PAYLOAD_TOO_LARGE, close.text, close.remedy))

    def release(self, error: ProxyError) -> None:
        """Give back all that it holds. Unless the request is over, the peer hears of `error`."""
        if self._released:
            return
        self._released = True
        self.session.release(self.id)
        if self._channel:
            self._channel.endpoint.close(discard=not self.over or self.failure is not None)
        if not self.over:
            self.tell_peer(error)
        self.fail(error)
        if self._budget is not None:
            self._budget.budget.charge(-self._held)
            self._held = 0
            self._context.budgets.remove(self._caller, self)

    @abstractmethod
    def tell_peer(self, error: ProxyError) -> None:
        """Send word, ahead of all data, that this end gives the request up."""

    @abstractmethod
    def on_failure(self) -> None:
        """Wake whatever waits, since `failure` is now set."""

    def fail(self, error: ProxyError) -> None:
        """It is over, and what still sends or waits gets `error`. The peer is not told."""
        self.over = True
        if self.failure is None:
            self.failure = error
            if self._channel:
                self._channel.fail(_FAILED)
            self.on_failure()

    def _join_budget(self) -> CallerBudget:
        if self._budget is None:
            limit = self.session.caller_memory_bytes
            self._budget = self._context.budgets.add(self._caller, self, limit)
        return self._budget

    def _explain(self, error: TunnelplaneError) -> ProxyError:
        end = self.open_channel().endpoint.end
        if end and end.ending is Ending.VIOLATION:
            return failure(
                Kind.PAYLOAD_TOO_LARGE,
                f"the other end sent a malformed chunk, or got {MAX_QUEUED_BYTES // MIB} MiB"
                " ahead of the body's reader",
                "use tunnelplane at both ends, so that large bodies are paced",
            )
        return self.failure or failure(Kind.UPSTREAM_RESET, error.cause, error.remedy)
