"""The operations that are neither tunnels nor requests: messages and two questions."""

import time
from collections import deque
from typing import TYPE_CHECKING, Final

from google.protobuf.message import DecodeError

from tunnelplane.cluster.registries import RegistryUnavailable
from tunnelplane.core.pump import Framing, Outlet
from tunnelplane.gateway.policy import Action, Refused
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.closes import Close, CloseKind
from tunnelplane.wire.limits import KIB, MAX_ID_BYTES, MIB
from tunnelplane.wire.operations import Operation, read_upstream

if TYPE_CHECKING:
    from tunnelplane.gateway.sessions import Session

# With its envelope, it fits the 4 MiB that gRPC clients take by default.
MAX_PAYLOAD_BYTES: Final = 4 * MIB - 64 * KIB
# What may wait for the registry on the way in, and for the client on the way out.
MAX_WAITING_BYTES: Final = 16 * MIB
_OVERHEAD: Final = KIB


class Mailbox:
    """One session's. Its messages are sent in order, by a task that runs while there are any."""

    __slots__ = ("_outlet", "_session", "_waiting", "_waiting_bytes")

    def __init__(self, session: "Session") -> None:
        self._session = session
        self._waiting: deque[tuple[pb.UpstreamMessage, int]] | None = None
        self._waiting_bytes = 0
        self._outlet: Outlet | None = None

    def take(self, kind: str, message: pb.UpstreamMessage, item: bytes) -> None:
        session, size = self._session, len(item)
        if kind == "resolve_authority_request":
            response = session.hub.policy.resolve_authority(
                session.principal, message.resolve_authority_request, time.time()
            )
            session.send(pb.DownstreamMessage(resolve_authority_response=response))
        elif kind not in ("send", "connection_status_request"):
            self._refuse_operation(item)
        elif self._waiting_bytes + size > MAX_WAITING_BYTES:
            request_id = getattr(message, kind).request_id
            self.send_error("BACKPRESSURE", "too many messages wait; send slower", request_id)
        else:
            if self._waiting is None:
                self._waiting = deque()
                session.nursery.start_soon(self._work_off, self._waiting)
            self._waiting.append((message, size + _OVERHEAD))
            self._waiting_bytes += size + _OVERHEAD

    def _refuse_operation(self, item: bytes) -> None:
        try:
            operation = read_upstream(item)
        except DecodeError:
            operation = Operation()
        cause = f"this gateway does not implement {operation.name}"
        self.send_error("ERR_NOT_IMPLEMENTED", cause, operation.request_id)

    def send_error(self, code: str, text: str, request_id: str = "") -> None:
        error = pb.ErrorResponse(
            code=code,
            message=text,
            retryable=code in ("BACKPRESSURE", "ERR_SV_UNAVAILABLE"),
            request_id=request_id[: 2 * MAX_ID_BYTES],
        )
        self._session.send(pb.DownstreamMessage(error=error))

    def deliver(self, encoded: bytes) -> bool:
        """Queue a message for this session, unless it is too far behind."""
        session = self._session
        if self._outlet is None:
            budget = session.hub.pump.open_budget(2 * MAX_WAITING_BYTES, lambda: None)
            self._outlet = session.stream.open_outlet("", Framing.STREAM, budget)
        if self._outlet.queued >= MAX_WAITING_BYTES:
            return False
        self._outlet.send(encoded)
        return True

    async def _work_off(self, waiting: deque[tuple[pb.UpstreamMessage, int]]) -> None:
        while waiting:
            message, size = waiting.popleft()
            if message.HasField("send"):
                await self._send(message.send)
            else:
                await self._answer_status(message.connection_status_request)
            self._waiting_bytes -= size
        self._waiting = None

    async def _answer_status(self, request: pb.ConnectionStatusRequest) -> None:
        session = self._session
        response, topic = session.hub.policy.connection_status(session.principal, request)
        if topic is not None:
            try:
                response.connected = await session.hub.registry.locate(str(topic)) is not None
            except RegistryUnavailable as error:
                response.ok, response.error = False, str(error)
        session.send(pb.DownstreamMessage(connection_status_response=response))

    async def _send(self, message: pb.SendMessage) -> None:
        action = Action.of_message(message)
        try:
            await self._route(action, message)
        except Refused as refusal:
            self._refuse(message, action, refusal.close)
        except RegistryUnavailable as error:
            self._refuse(message, action, closes.unavailable(error.cause, error.remedy))

    async def _route(self, action: Action, message: pb.SendMessage) -> None:
        session, hub = self._session, self._session.hub
        if len(message.payload) > MAX_PAYLOAD_BYTES:
            cause = f"the payload is larger than {MAX_PAYLOAD_BYTES} bytes"
            raise Refused(closes.error(cause, "send it through a tunnel or as a request"))
        target = hub.policy.check_target(session.principal, action, time.time())
        if close := hub.why_unavailable():
            raise Refused(close)
        holder = await hub.registry.locate(str(target))
        if holder is None:
            raise Refused(closes.unavailable(f"{target} is not connected", "start it first"))
        permit = hub.policy.permit(session.principal, action, target, time.time())
        hub.audit.started(permit)
        encoded = pb.DownstreamMessage(msg=permit.incoming_message(message)).SerializeToString()
        if not hub.notes.send_message(
            holder, session, message.request_id[: 2 * MAX_ID_BYTES], encoded
        ):
            raise Refused(closes.unavailable("the queue to the broker is full", "send slower"))

    def _refuse(self, message: pb.SendMessage, action: Action, close: Close) -> None:
        self._session.record_refusal(action, close)
        code = "ERR_INVALID_ARGUMENT"
        if close.kind is CloseKind.DENIED:
            code = "ERR_PERMISSION_DENIED"
        elif close.kind is CloseKind.UNAVAILABLE:
            code = "ERR_SV_UNAVAILABLE"
        self.send_error(code, close.detail, message.request_id)
