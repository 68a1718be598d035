"""One tunnel or request between a sandbox and the gateway, with an id of its own on each side."""

from abc import ABC, abstractmethod
from typing import Final, Protocol

from tunnelplane.core.budget import CallerBudget
from tunnelplane.core.pump import Framing, Route, Stream
from tunnelplane.core.session import Session
from tunnelplane.sidecar.relay.access import Access
from tunnelplane.sidecar.relay.rules import RelayError, Rules, failed_response
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.limits import CALLER_MEMORY_BYTES, MAX_FRAME_BYTES, MAX_MESSAGE_BYTES, MIB

_BASE_MESSAGE_BYTES: Final = 4 * MIB

OVER_BUDGET: Final = closes.over_quota(
    f"the sandbox has more than {CALLER_MEMORY_BYTES // MIB} MiB waiting in the relay",
    "read what arrives, and send less at once",
)
_OVERRUN: Final = closes.over_quota(
    f"a frame is larger than {MAX_FRAME_BYTES} bytes, or too many wait in the relay",
    "send smaller frames, keep to the tunnel's credit, and read what arrives",
)


def check_size(session: Session, encoded: bytes) -> bytes:
    """At a message that is too large, a gateway would end the session of all sandboxes."""
    limit = MAX_MESSAGE_BYTES if session.extended else _BASE_MESSAGE_BYTES
    if len(encoded) > limit:
        cause = f"the message is larger than the gateway's limit of {limit} bytes"
        raise RelayError("RELAY_LIMIT_EXCEEDED", cause, "send it in chunks")
    return encoded


class SandboxSide(Protocol):
    """What a tunnel or request needs of its sandbox."""

    stream: Stream
    budget: CallerBudget
    exchanges: dict[str, "Relayed"]


class Relayed(ABC):
    """A tunnel or request that passes through the relay, which is neither of its ends."""

    def __init__(
        self, sandbox: SandboxSide, local_id: str, session: Session, id: str, framing: Framing
    ) -> None:
        self.local_id = local_id
        self.id = id
        # What the sandbox asked for, or None if the gateway opened it.
        self.access: Access | None = None
        self._sandbox = sandbox
        self._session = session
        self._routes: list[Route] = []
        self._up = session.stream.open_outlet(id, framing, sandbox.budget.budget)
        self._down = sandbox.stream.open_outlet(local_id, framing, sandbox.budget.budget)
        session.claim(id, self)
        sandbox.exchanges[local_id] = self
        sandbox.budget.add(self)

    @property
    def queued(self) -> int:
        return self._up.queued + self._down.queued

    def send_up(self, message: pb.UpstreamMessage) -> None:
        """Raises RelayError."""
        self._up.send(check_size(self._session, message.SerializeToString()))

    def send_down(self, message: pb.DownstreamMessage) -> None:
        self._down.send(message.SerializeToString())

    @abstractmethod
    def operations(self) -> tuple[str, ...]:
        """Those of `allowed_ops` without which it must not go on."""

    @abstractmethod
    def from_sandbox(self, message: pb.UpstreamMessage) -> None:
        """What does not fit this kind of exchange is dropped. Raises RelayError."""

    @abstractmethod
    def from_gateway(self, message: pb.DownstreamMessage) -> None: ...

    @abstractmethod
    def close(self, close: closes.Close) -> None:
        """End it at both ends, behind what is already on its way."""

    def on_message(self, message: pb.DownstreamMessage) -> None:
        if message.HasField("error"):
            self.close(closes.error(f"{message.error.code}: {message.error.message}"))
        else:
            self.from_gateway(message)

    def on_session_end(self, close: closes.Close) -> None:
        self.close(closes.reset(close.text, close.remedy))

    def reset(self, close: closes.Close) -> None:
        self._up.discard()
        self._down.discard()
        self.close(OVER_BUDGET)

    def _forget(self) -> None:
        for route in self._routes:
            route.remove()
        self._session.release(self.id)
        self._sandbox.exchanges.pop(self.local_id, None)
        self._sandbox.budget.remove(self)


class RelayedTunnel(Relayed):
    """A relayed tunnel. Its frames stay in the pump, and credit passes from end to end."""

    def __init__(
        self,
        sandbox: SandboxSide,
        local_id: str,
        session: Session,
        id: str,
        protocol: int,
        rules: Rules,
    ) -> None:
        framing = Framing.DATAGRAM if protocol == pb.TunnelOpen.UDP else Framing.STREAM
        super().__init__(sandbox, local_id, session, id, framing)
        self._routes.append(session.stream.route(id, self._down))
        self._routed_up = rules.allows("TunnelData", "TunnelAck")
        if self._routed_up:
            self._routes.append(sandbox.stream.route(local_id, self._up))

    def operations(self) -> tuple[str, ...]:
        routed = ("TunnelData", "TunnelAck") if self._routed_up else ()
        return "TunnelOpen" if self.access else "TunnelData", *routed

    def from_sandbox(self, message: pb.UpstreamMessage) -> None:
        match message.WhichOneof("payload"):
            case "tunnel_close":
                close = message.tunnel_close
                close = pb.TunnelClose(tunnel_id=self.id, reason=close.reason, detail=close.detail)
                self.send_up(pb.UpstreamMessage(tunnel_close=close))
                self._forget()
            case "tunnel_ack":
                self._up.send_frame(message.tunnel_ack)
            case "tunnel_data" if (
                self._routed_up or len(message.tunnel_data.data) > MAX_FRAME_BYTES
            ):
                self.close(_OVERRUN)  # the route has turned it down
            case "tunnel_data":
                self._up.send_frame(message.tunnel_data)

    def from_gateway(self, message: pb.DownstreamMessage) -> None:
        if message.HasField("tunnel_close"):
            self._forget()
            message.tunnel_close.tunnel_id = self.local_id
            self.send_down(message)
        elif message.HasField("tunnel_data"):
            self.close(_OVERRUN)

    def close(self, close: closes.Close) -> None:
        self._forget()
        self.send_up(pb.UpstreamMessage(tunnel_close=close.to_message(self.id)))
        self.send_down(pb.DownstreamMessage(tunnel_close=close.to_message(self.local_id)))


class RelayedRequest(Relayed):
    """A relayed request. Its chunks pass through Python, since the last one marks its end."""

    def __init__(
        self, sandbox: SandboxSide, local_id: str, session: Session, id: str, *, to_sandbox: bool
    ) -> None:
        super().__init__(sandbox, local_id, session, id, Framing.REQUEST_BODY)
        self._to_sandbox = to_sandbox

    def operations(self) -> tuple[str, ...]:
        return ("ProxyHttpResponse" if self._to_sandbox else "ProxyHttpRequest",)

    def from_sandbox(self, message: pb.UpstreamMessage) -> None:
        match message.WhichOneof("payload"):
            case "proxy_http_body_chunk":
                chunk = message.proxy_http_body_chunk
                if chunk.is_request != self._to_sandbox:
                    chunk.request_id = self.id
                    self.send_up(pb.UpstreamMessage(proxy_http_body_chunk=chunk))
                    self._forget_after(chunk)
            case "proxy_http_response" if self._to_sandbox:
                response = message.proxy_http_response
                response.request_id = self.id
                self.send_up(pb.UpstreamMessage(proxy_http_response=response))
                self._forget_after(response)

    def from_gateway(self, message: pb.DownstreamMessage) -> None:
        kind = message.WhichOneof("payload") or ""
        if kind in ("proxy_http_body_chunk", "proxy_http_response"):
            part = getattr(message, kind)
            part.request_id = self.local_id
            self.send_down(message)
            self._forget_after(part)

    def _forget_after(self, part: pb.ProxyHttpResponse | pb.ProxyHttpBodyChunk) -> None:
        if isinstance(part, pb.ProxyHttpResponse):
            last = part.HasField("error") or not part.body_chunked
        else:
            last = part.fin and not part.is_request
        if last:
            self._forget()

    def close(self, close: closes.Close) -> None:
        self._forget()
        if self._to_sandbox:
            self.send_up(pb.UpstreamMessage(proxy_http_response=failed_response(close, self.id)))
        elif self._session.extended:  # the base protocol cannot cancel a request
            self.send_up(pb.UpstreamMessage(tunnel_close=close.to_message(self.id)))
        response = failed_response(close, self.local_id)
        self.send_down(pb.DownstreamMessage(proxy_http_response=response))
