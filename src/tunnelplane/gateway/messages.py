"""The operations that are neither tunnels nor requests: messages and two questions."""

import time
from collections import deque
from dataclasses import dataclass, field
from typing import Final

from google.protobuf.message import DecodeError

from tunnelplane.cluster.brokers import Broker
from tunnelplane.cluster.envelopes import Note, SessionMessage, Undelivered
from tunnelplane.cluster.registries import Registry, RegistryUnavailable
from tunnelplane.core.pump import Framing
from tunnelplane.gateway.audit.log import AuditLog, wait_written
from tunnelplane.gateway.in_force import InForce
from tunnelplane.gateway.outcomes import Outcome, Reporter, Stage
from tunnelplane.gateway.policy import Action, LoginRefused, Refused
from tunnelplane.gateway.session import Session
from tunnelplane.gateway.session_table import SessionTable
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.closes import CloseKind
from tunnelplane.wire.limits import KIB, MAX_ID_BYTES, MIB
from tunnelplane.wire.operations import Operation, read_upstream

# With its envelope, it fits the 4 MiB that gRPC clients take by default.
MAX_PAYLOAD_BYTES: Final = 4 * MIB - 64 * KIB
# What may wait for the registry on the way in, and for the client on the way out.
MAX_WAITING_BYTES: Final = 16 * MIB
_OVERHEAD: Final = KIB
_ERROR_CODES: Final = {
    CloseKind.DENIED: "ERR_PERMISSION_DENIED",
    CloseKind.UNAVAILABLE: "ERR_SV_UNAVAILABLE",
}


@dataclass(slots=True)
class _Waiting:
    """One session's messages that wait for the registry, each with its size."""

    messages: deque[tuple[pb.UpstreamMessage, int]] = field(default_factory=deque)
    size: int = 0


@dataclass(eq=False)
class Messages:
    """The part that passes messages between sessions, in order for each sender."""

    _in_force: InForce
    _broker: Broker
    _registry: Registry
    _sessions: SessionTable
    _audit: AuditLog
    _reporter: Reporter

    def __post_init__(self) -> None:
        # A session is here for as long as a task of its own works its messages off.
        self._waiting: dict[Session, _Waiting] = {}

    def take(self, session: Session, kind: str, message: pb.UpstreamMessage, item: bytes) -> None:
        waiting = self._waiting.get(session) or _Waiting()
        if kind == "resolve_authority_request":
            response = self._in_force.policy.resolve_authority(
                session.principal, message.resolve_authority_request, time.time()
            )
            session.send(pb.DownstreamMessage(resolve_authority_response=response))
        elif kind not in ("send", "connection_status_request"):
            _refuse_operation(session, item)
        elif waiting.size + len(item) > MAX_WAITING_BYTES:
            request_id = getattr(message, kind).request_id
            send_error(session, "BACKPRESSURE", "too many messages wait; send slower", request_id)
        else:
            if session not in self._waiting:
                self._waiting[session] = waiting
                session.start_soon(self._work_off, session, waiting)
            waiting.messages.append((message, len(item) + _OVERHEAD))
            waiting.size += len(item) + _OVERHEAD
            session.account.budget.charge(len(item) + _OVERHEAD)

    def deliver(self, sender: str, note: SessionMessage) -> None:
        """Queue a message for its target, or tell its sender's gateway why not."""
        cause = "its target has left"
        if (session := self._sessions.find(note.target_session)) is not None:
            if (outlet := session.message_outlet) is None:
                outlet = session.stream.open_outlet("", Framing.STREAM, session.account.budget)
                session.message_outlet = outlet
            if outlet.queued < MAX_WAITING_BYTES:
                outlet.send(note.message)
                return
            cause = f"{session.topic} reads too slowly"
        self._broker.publish(sender, Note(Undelivered(note.source_session, note.request_id, cause)))

    def report_undelivered(self, sender: str, note: Undelivered) -> None:
        if (session := self._sessions.find(note.source_session)) is not None:
            cause = f"a message was dropped: {note.cause}"
            send_error(session, "ERR_SV_UNAVAILABLE", cause, note.request_id)

    async def _work_off(self, session: Session, waiting: _Waiting) -> None:
        try:
            while waiting.messages:
                message, size = waiting.messages.popleft()
                if message.HasField("send"):
                    await self._send(session, message.send)
                else:
                    await self._answer_status(session, message.connection_status_request)
                waiting.size -= size
                session.account.budget.charge(-size)
        finally:
            session.account.budget.charge(-waiting.size)
            del self._waiting[session]

    async def _answer_status(self, session: Session, request: pb.ConnectionStatusRequest) -> None:
        response, topic = self._in_force.policy.connection_status(session.principal, request)
        if topic is not None:
            try:
                response.connected = await self._registry.locate(str(topic)) is not None
            except RegistryUnavailable as error:
                response.ok, response.error = False, str(error)
        session.send(pb.DownstreamMessage(connection_status_response=response))

    async def _send(self, session: Session, message: pb.SendMessage) -> None:
        action = Action.of_message(message)
        try:
            await self._route(session, action, message)
            return
        except Refused as refusal:
            close = refusal.close
        except LoginRefused as refusal:
            close = closes.denied(refusal.cause, refusal.remedy)
        except RegistryUnavailable as error:
            close = closes.unavailable(error.cause, error.remedy)
        self._reporter.report(Outcome(session, action, Stage.REFUSED_BY_GATEWAY, close))
        code = _ERROR_CODES.get(close.kind, "ERR_INVALID_ARGUMENT")
        send_error(session, code, close.detail, message.request_id)

    async def _route(self, session: Session, action: Action, message: pb.SendMessage) -> None:
        in_force = self._in_force
        if len(message.payload) > MAX_PAYLOAD_BYTES:
            cause = f"the payload is larger than {MAX_PAYLOAD_BYTES} bytes"
            raise Refused(closes.error(cause, "send it through a tunnel or as a request"))
        target = in_force.policy.check_target(session.principal, action, time.time())
        if close := in_force.why_unavailable():
            raise Refused(close)
        holder = await self._registry.locate(str(target))
        if holder is None:
            raise Refused(closes.unavailable(f"{target} is not connected", "start it first"))
        # A session's messages outlast it, so they would outlast its key too.
        in_force.policy.recheck_session(session.principal)
        permit = in_force.policy.permit(session.principal, action, target, time.time())
        if receipt := self._audit.started(permit):
            await wait_written(receipt)
            in_force.policy.recheck_session(session.principal)
            in_force.policy.recheck(permit, time.time())
        encoded = pb.DownstreamMessage(msg=permit.incoming_message(message)).SerializeToString()
        request_id = message.request_id[: 2 * MAX_ID_BYTES]
        note = Note(SessionMessage(holder.session_id, session.id, request_id, encoded))
        if not self._broker.publish(holder.gateway_id, note):
            raise Refused(closes.unavailable("the queue to the broker is full", "send slower"))


def _refuse_operation(session: Session, item: bytes) -> None:
    try:
        operation = read_upstream(item)
    except DecodeError:
        operation = Operation()
    cause = f"this gateway does not implement {operation.name}"
    send_error(session, "ERR_NOT_IMPLEMENTED", cause, operation.request_id)


def send_error(session: Session, code: str, text: str, request_id: str) -> None:
    error = pb.ErrorResponse(
        code=code,
        message=text,
        retryable=code in ("BACKPRESSURE", "ERR_SV_UNAVAILABLE"),
        request_id=request_id[: 2 * MAX_ID_BYTES],
    )
    session.send(pb.DownstreamMessage(error=error))
