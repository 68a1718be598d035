"""A client that has logged in: who gets each of its messages, and how it ends."""

import time
from typing import TYPE_CHECKING, Final

import trio
from google.protobuf.message import DecodeError

from tunnelplane.bypass.decision import DATA, FRAME_TYPES
from tunnelplane.core.floods import Allowance
from tunnelplane.core.pump import Stream
from tunnelplane.gateway.calls import Call, as_refusal, protocol_of
from tunnelplane.gateway.flows import Flow
from tunnelplane.gateway.messages import Mailbox
from tunnelplane.gateway.openings import check_open, check_request
from tunnelplane.gateway.policy import Action, Permit, Principal
from tunnelplane.gateway.requests import error_response
from tunnelplane.gateway.views import SessionView
from tunnelplane.logs import get_logger
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.closes import Close, CloseKind
from tunnelplane.wire.grpc import Code, Status
from tunnelplane.wire.ids import ID_FIELDS
from tunnelplane.wire.limits import EXTENSION_URI, MAX_ID_BYTES

if TYPE_CHECKING:
    from tunnelplane.gateway.hub import Hub
    from tunnelplane.gateway.links import ClientLink

log = get_logger(__name__)

# Opens and requests that wait for their decision. A client may resume this many at once.
MAX_UNDECIDED: Final = 16_384
# Requests have no quota, so they are refused while a session has this many flows.
MAX_FLOWS_FOR_REQUESTS: Final = 32_768
# Every refusal is answered. Past this rate they are counted, and not audited one by one.
AUDITED_REFUSAL_BURST: Final = 2000
AUDITED_REFUSALS_PER_SECOND: Final = 100

_DUPLICATE_ID: Final = closes.error("duplicate tunnel_id", "give each tunnel and request a new id")
_UNKNOWN_TUNNEL: Final = closes.reset("tunnel pin expired or unknown")


class Session:
    def __init__(
        self,
        hub: "Hub",
        link: "ClientLink",
        stream: Stream,
        principal: Principal,
        nursery: trio.Nursery,
        init: pb.InitConnection,
    ) -> None:
        self.hub = hub
        self.link = link
        self.stream = stream
        self.principal = principal
        self.nursery = nursery
        self.id = principal.session_id
        self.topic = str(principal.topic)
        self.extended = has_extension(init)
        # Its opens and requests go on to clients without the extension.
        self.relays_inbound = init.relays_inbound
        self.sdk = init.client_sdk[:MAX_ID_BYTES]
        # By the ids that this client knows. It can name no other flow.
        self.flows: dict[str, Flow] = {}
        # Ended flows whose last messages have yet to leave.
        self.closing: dict[str, Flow] = {}
        self.undecided: set[Flow] = set()
        self.draining = False
        self._connected_at = time.time()
        self.ended = False
        self.left_in_order = False
        self.done = trio.Event()
        self.mailbox = Mailbox(self)
        self._last_unknown_id = ""
        self._refusals = Allowance(AUDITED_REFUSAL_BURST, AUDITED_REFUSALS_PER_SECOND)

    def view(self) -> SessionView:
        return SessionView(
            id=self.id,
            identity=self.topic,
            gateway=self.hub.id,
            key=self.principal.key_name,
            workspace=self.principal.workspace,
            peer=self.link.peer,
            sdk=self.sdk,
            connected_unix=self._connected_at,
            tunnels=len(self.flows),
            draining=self.draining,
        )

    def send(self, message: pb.DownstreamMessage) -> None:
        """Send ahead of all data."""
        self.stream.send(message.SerializeToString())

    def send_signal(self, kind: pb.Signal.SignalType.ValueType, reason: str) -> None:
        self.send(pb.DownstreamMessage(signal=pb.Signal(type=kind, reason=reason)))

    def on_message(self, item: bytes) -> None:
        try:
            message = pb.UpstreamMessage.FromString(item)
        except DecodeError:
            self.end(Status(Code.INVALID_ARGUMENT, "a message is malformed"))
            return
        kind = message.WhichOneof("payload") or ""
        if field := ID_FIELDS.get(kind):
            id = getattr(getattr(message, kind), field)
            if (flow := self.flows.get(id)) is not None:
                flow.take(kind, message, item)
            elif kind in FRAME_TYPES:
                self._drop_frame(kind, id)
        elif kind == "tunnel_open":
            opening = message.tunnel_open
            if (sdk := self._base_sdk(opening)) is not None:
                opening.ClearField("resume")
                opening.ClearField("resumable")
            problem = check_open(opening, len(item), self.hub.quotas)
            self._start_call(Action.of_open(opening), sdk, problem, message, len(item))
        elif kind == "proxy_http_request":
            request = message.proxy_http_request
            problem = check_request(request, self.hub.quotas)
            sdk = self._base_sdk(request)
            self._start_call(Action.of_request(request), sdk, problem, message, len(item))
        elif kind == "init":
            self.end(Status(Code.INVALID_ARGUMENT, "this stream has already sent its init"))
        elif kind == "drain":
            self.hub.withdraw(self)
        else:
            self.mailbox.take(kind, message, item)

    def _base_sdk(self, opening: pb.TunnelOpen | pb.ProxyHttpRequest) -> str | None:
        """The SDK of the real caller, unless that has the extension."""
        if not self.extended:
            return self.sdk
        return opening.relayed_sdk if opening.HasField("relayed_sdk") else None

    def _drop_frame(self, kind: str, id: str) -> None:
        self.hub.metrics.dropped["unknown_id"] += 1
        # A close that is still queued must not be overtaken by this one.
        answered = id == self._last_unknown_id or id in self.closing
        if kind == DATA and not answered and len(id) <= MAX_ID_BYTES:
            self._last_unknown_id = id
            self.send(pb.DownstreamMessage(tunnel_close=_UNKNOWN_TUNNEL.to_message(id)))

    def _start_call(
        self,
        action: Action,
        sdk: str | None,
        problem: Close | None,
        message: pb.UpstreamMessage,
        size: int,
    ) -> None:
        if (live := self.flows.get(action.id)) is not None:
            # The frames that follow could be meant for either, so neither may have them.
            live.reset(_DUPLICATE_ID)
            self.record_refusal(action, _DUPLICATE_ID)
        elif close := problem or self.hub.why_unavailable(action.resumes) or self._why_busy(action):
            close = as_refusal(action, close)
            self.record_refusal(action, close)
            id = action.id[: 2 * MAX_ID_BYTES]
            if action.kind == "tunnel":
                self.send(pb.DownstreamMessage(tunnel_close=close.to_message(id)))
            else:
                self.send(error_response(id, close, pb.ProxyError.DECODE_FAILED))
        else:
            Call(self, action, sdk, message).start(size)

    def _why_busy(self, action: Action) -> Close | None:
        if len(self.undecided) >= MAX_UNDECIDED:
            cause = f"{MAX_UNDECIDED} opens and requests of this session await their answer"
        elif action.kind == "request" and len(self.flows) >= MAX_FLOWS_FOR_REQUESTS:
            cause = f"this session has {MAX_FLOWS_FOR_REQUESTS} requests and tunnels"
        else:
            return None
        return closes.unavailable(cause, "wait until some have ended")

    def record_refusal(self, action: Action, close: Close, permit: Permit | None = None) -> None:
        hub = self.hub
        if action.kind != "message":
            hub.metrics.opens[protocol_of(action), _result_of(close)] += 1
        if self._refusals.take(trio.current_time()):
            hub.audit.failed(self.principal, action, close, permit)
        else:
            hub.metrics.unaudited_refusals += 1
        hub.note_denial(self.topic, action.target, close.text, close.remedy)
        hub.refusal_throttle(
            log.warning,
            f"{action.kind} refused",
            caller=self.topic,
            target=action.target,
            cause=close.text,
            remedy=close.remedy,
        )

    def abort(self, close: Close, status: Status) -> None:
        """End every flow at once with `close`, and then the session."""
        # One that was closed before its decision has no id here, and would still start.
        for flow in {*self.flows.values(), *self.undecided}:
            flow.reset(close)
        self.end(status)

    def end(self, status: Status) -> None:
        if self.ended:
            return
        self.ended = True
        self.hub.remove_session(self)
        for flow in list(self.flows.values()):
            flow.on_session_end()
        self.stream.finish(status.to_trailers())
        self.done.set()
        cause = status.message or "the client left"
        log.info("session ended", identity=self.topic, session=self.id, cause=cause)


def has_extension(init: pb.InitConnection) -> bool:
    return any(extension.uri == EXTENSION_URI for extension in init.extensions)


def _result_of(close: Close) -> str:
    if close.kind is CloseKind.QUOTA:
        return "quota"
    if close.kind is CloseKind.DENIED:
        return "denied"
    if close.kind is CloseKind.UNAVAILABLE or close.path_lost:
        return "unavailable"
    return "invalid"
