"""A caller's tunnel or request: its admission, its pin, and its records."""

import math
import time
from typing import TYPE_CHECKING, Final

import trio

from tunnelplane.bypass.switchboard import Terms
from tunnelplane.cluster.registries import Holder, RegistryUnavailable
from tunnelplane.config.keys import hide_keys
from tunnelplane.gateway.balancing.balancer import Pin
from tunnelplane.gateway.choosing import choose_instance
from tunnelplane.gateway.flows import Flow
from tunnelplane.gateway.holders import Details
from tunnelplane.gateway.metrics import Tally
from tunnelplane.gateway.openings import prepare_open, prepare_request
from tunnelplane.gateway.policy import Action, LoginRefused, Permit, Refused
from tunnelplane.gateway.requests import RequestFlow
from tunnelplane.gateway.tunnels import TunnelFlow
from tunnelplane.gateway.views import TunnelView
from tunnelplane.logs import clipped, get_logger
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.closes import Close, CloseKind
from tunnelplane.wire.errors import TunnelResetError
from tunnelplane.wire.http.errors import ProxyError
from tunnelplane.wire.limits import MAX_HINT_BYTES

if TYPE_CHECKING:
    from tunnelplane.gateway.sessions import Session

log = get_logger(__name__)

_STOPPED: Final = closes.path_lost("the gateway has stopped")
_FAILED: Final = closes.error("the gateway has failed", "see the gateway's log")


class Call:
    __slots__ = (
        "_action",
        "_answered",
        "_backend",
        "_began",
        "_message",
        "_permit",
        "_pin",
        "_protocol",
        "_session",
        "_started",
        "flow",
        "tally",
    )

    def __init__(
        self, session: "Session", action: Action, sdk: str | None, message: pb.UpstreamMessage
    ) -> None:
        self._session = session
        self._action = action
        self._message: pb.UpstreamMessage | None = message
        self._protocol = protocol_of(action)
        self._began = session.hub.board.now()
        self._permit: Permit | None = None
        self._pin: Pin | None = None
        self._started = self._answered = False
        self._backend = ""
        self.tally: Tally = session.hub.metrics.unrouted
        names = (action.id, session.hub.new_wire_id(), session.topic, sdk)
        self.flow: Flow = (
            RequestFlow(session, *names)
            if action.kind == "request"
            else TunnelFlow(session, *names, self._protocol)
        )
        self.flow.call = self
        session.undecided.add(self.flow)

    @property
    def instance(self) -> str:
        return str(self._permit.target) if self._permit else ""

    def view(self) -> TunnelView:
        flow = self.flow
        return TunnelView(
            id=flow.wire_id,
            gateway=self._session.hub.id,
            caller=flow.caller,
            workspace=self._session.principal.workspace,
            instance=self.instance,
            instance_gateway=flow.far_gateway,
            protocol=self._protocol,
            hint=clipped(hide_keys(self._action.name)),
            backend=clipped(self._backend),
            opened_unix=round(time.time() - (trio.current_time() - self._began), 3),
            bytes_from_caller=flow.bytes_in,
            bytes_to_caller=flow.bytes_out,
        )

    def start(self, weight: int) -> None:
        """Decide, at once if nothing can make that wait. An open flow needs no task."""
        if not self._session.hub.registry.answers_at_once:
            self.flow.hold(weight)
            self._session.nursery.start_soon(self._open, name="call")
            return
        try:
            self._open().send(None)
        except StopIteration:
            return
        raise AssertionError("a registry that answers at once has waited")

    async def _open(self) -> None:
        try:
            await self._decide()
        except Exception:
            log.exception("cannot open a tunnel or request", caller=self._session.topic)
            self.flow.reset(_FAILED)
        except BaseException:
            self.flow.reset(_STOPPED)
            raise

    async def _decide(self) -> None:
        flow, hub = self.flow, self._session.hub
        try:
            policy = hub.policy
            self._permit, self._pin = await choose_instance(
                self._session, self._action, flow.wire_id, self._sticky_key()
            )
            if hub.policy is not policy:
                hub.policy.recheck_session(self._session.principal)
                self._permit = hub.policy.recheck(self._permit, time.time())
            if not flow.ended:
                self._connect(self._permit, self._pin.holder)
        except Refused as refusal:
            self._refuse(refusal.close)
        except LoginRefused as refusal:
            self._refuse(closes.denied(refusal.cause, refusal.remedy))
        except ProxyError as error:
            self._refuse(error.to_close())
        except RegistryUnavailable as error:
            self._refuse(closes.unavailable(error.cause, error.remedy))
        finally:
            self._message = None
            self._session.undecided.remove(flow)
            if flow.ended:
                self._release_pin()

    def _sticky_key(self) -> str:
        if (message := self._message) is None:
            return ""
        return message.tunnel_open.sticky_key or message.proxy_http_request.sticky_key

    def _refuse(self, close: Close) -> None:
        if not self.flow.ended:
            self.flow.finish(as_refusal(self._action, close))

    def _release_pin(self) -> None:
        pin, self._pin = self._pin, None
        if pin is not None:
            self._session.hub.pins.release(self.flow.wire_id, pin, used=self._started)

    def _connect(self, permit: Permit, holder: Holder) -> None:
        flow, session, message = self.flow, self._session, self._message
        assert message is not None
        hub = session.hub
        flow.far_extended = Details.decode(holder.details).extended
        if not flow.far_extended:
            permit.check_for_base_terminator()
            if self._action.resumes:
                raise Refused(closes.reset("the terminator has restarted and cannot resume"))
        if isinstance(flow, RequestFlow):
            request = message.proxy_http_request
            prepare_request(request, flow, permit)
            hub.audit.started(permit, body_size=len(request.body))
            self._count_start(permit)
            flow.expect(request)
        elif isinstance(flow, TunnelFlow):
            prepare_open(message.tunnel_open, flow, permit)
            hub.audit.started(permit)
            self._count_start(permit)
            flow.max_bytes = hub.quotas.max_tunnel_bytes
        terms = Terms(session.topic, flow.extended, holder.session_id, self._protocol)
        if close := hub.board.connect(flow, holder.gateway_id, terms, message.SerializeToString()):
            self.on_far_close(close)
            flow.finish(close)
        elif not flow.ended:
            if permit.expires_at < math.inf:
                hub.expiring.add(self)
            flow.catch_up()

    def _count_start(self, permit: Permit) -> None:
        metrics = self._session.hub.metrics
        metrics.opens[self._protocol, "resumed" if self._action.resumes else "opened"] += 1
        self._started = True
        self._session.hub.calls[self.flow.wire_id] = self
        self.tally = metrics.tally(self._protocol, permit.target)
        self.tally.live += 1

    def on_answer(self, *, backend: str = "", status: int = 0) -> None:
        """The terminator has accepted the tunnel, or has begun its response."""
        if not self._answered:
            self._answered, self._backend = True, backend[:MAX_HINT_BYTES]
            waited = self._session.hub.board.now() - self._began
            self._session.hub.metrics.open_seconds[self._protocol].observe(waited)
            if status == 429 and self._session.hub.config.compliance.cooldown_on_http_429:
                self.cool_down()

    def cool_down(self) -> None:
        self._session.hub.pins.guards.cool_down(self.instance, trio.current_time())

    def on_far_close(self, close: Close) -> None:
        """Record the terminator's close of a tunnel as a refusal, if it is one."""
        flow = self.flow
        if self._answered or close.is_normal or flow.bytes_out or self._action.kind != "tunnel":
            return
        if close.kind is CloseKind.DIAL_FAILED:
            self.cool_down()
        # A base terminator sends no accept, so only the close itself can tell.
        if flow.far_extended or not isinstance(close.to_error(), TunnelResetError):
            session, hub = self._session, self._session.hub
            hub.audit.failed(session.principal, self._action, close, self._permit)
            hub.note_denial(session.topic, self.instance, close.text, close.remedy)

    def has_expired(self, now: float) -> bool:
        return self._permit is not None and self._permit.expires_at <= now

    def recheck(self, now: float) -> None:
        """End the flow if the policy no longer allows it."""
        hub = self._session.hub
        if self._started and self._permit is not None and not self.flow.ended:
            try:
                self._permit = hub.policy.recheck(self._permit, now, self._backend or None)
            except Refused as refusal:
                self.flow.reset(refusal.close)
            else:
                if self._permit.expires_at < math.inf:
                    hub.expiring.add(self)

    def on_end(self, close: Close) -> None:
        flow, session, permit = self.flow, self._session, self._permit
        hub = session.hub
        self._release_pin()
        hub.calls.pop(flow.wire_id, None)
        hub.expiring.discard(self)
        self._message = None
        if not self._started or permit is None:
            session.record_refusal(self._action, close, permit)
            return
        self.tally.live -= 1
        reason = "path_lost" if close.path_lost else close.reason_name.lower()
        hub.metrics.closes[self._protocol, reason] += 1
        if isinstance(flow, RequestFlow):
            if not close.is_normal:
                hub.audit.failed(session.principal, self._action, close, permit)
            if not flow.chunked:
                return
        hub.audit.closed(permit, close, flow.bytes_in, flow.bytes_out, backend=self._backend)


def protocol_of(action: Action) -> str:
    return "http" if action.kind == "request" else action.verb


def as_refusal(action: Action, close: Close) -> Close:
    """A resume that meets a passing obstacle is told to try again."""
    passing = close.kind in (CloseKind.QUOTA, CloseKind.UNAVAILABLE)
    return close._replace(path_lost=True) if action.resumes and passing else close
