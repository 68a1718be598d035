"""Turning an open or request into a tunnel."""

import itertools
import secrets
import time
from dataclasses import dataclass
from functools import partial
from typing import Final

import trio

from tunnelplane.cluster.envelopes import Item, Open, OpenDetails
from tunnelplane.gateway import admission
from tunnelplane.gateway.admission import WIRE_PREFIX, Opening
from tunnelplane.gateway.audit.log import AuditLog, check_written
from tunnelplane.gateway.balancing.balancer import Balancer
from tunnelplane.gateway.in_force import InForce
from tunnelplane.gateway.lifetimes import Lifetime, lifetime_of
from tunnelplane.gateway.metrics import GatewayMetrics
from tunnelplane.gateway.outcomes import Outcome, Reporter, Stage
from tunnelplane.gateway.policy import Action, LoginRefused, Refused
from tunnelplane.gateway.recovery_waits import RecoveryWaits
from tunnelplane.gateway.session import Session
from tunnelplane.gateway.session_details import SessionDetails
from tunnelplane.gateway.session_table import SessionTable
from tunnelplane.gateway.slow_opens import SlowOpens
from tunnelplane.gateway.translation.requests import RequestTranslator, error_response
from tunnelplane.gateway.translation.translator import By, EndInfo, Translator
from tunnelplane.gateway.translation.tunnels import TunnelTranslator
from tunnelplane.gateway.tunnel import CallerSide, State, Tunnel
from tunnelplane.gateway.tunnel_table import TunnelTable
from tunnelplane.line_writer import Receipt
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.catalog import NO_ECHO
from tunnelplane.wire.closes import Close
from tunnelplane.wire.limits import MAX_ID_BYTES

# Opens and requests that wait for their decision. A client may resume this many at once.
MAX_DECIDING: Final = 16_384
# Requests have no quota, so they are refused while a session has this many tunnels and requests.
MAX_TUNNELS_FOR_REQUESTS: Final = 32_768

_DUPLICATE_ID: Final = closes.error("duplicate tunnel_id", "give each tunnel and request a new id")
_STOPPED: Final = closes.path_lost("the gateway has stopped")
_INSTANCE_GONE: Final = Close(
    closes.CloseKind.UNAVAILABLE, "the instance has just disconnected", "try again", path_lost=True
)


@dataclass(eq=False)
class Opener:
    """The part that takes each open through admission, and then makes its tunnel and legs."""

    _gateway_id: str
    _in_force: InForce
    _sessions: SessionTable
    _tunnels: TunnelTable
    _balancer: Balancer
    _audit: AuditLog
    _metrics: GatewayMetrics
    _reporter: Reporter
    _waits: RecoveryWaits
    _slow_opens: SlowOpens

    def __post_init__(self) -> None:
        self._legs = self._tunnels.legs
        # Nothing rests on a wire id being secret: a session can name only its own tunnels.
        self._wire_prefix = f"{WIRE_PREFIX}{secrets.token_hex(6)}-"
        self._wire_numbers = itertools.count(1)

    def open(self, session: Session, kind: str, message: pb.UpstreamMessage, size: int) -> None:
        """Take an open or request from a caller. It gets a task only if it must wait."""
        head = message.tunnel_open if kind == "tunnel_open" else message.proxy_http_request
        # A relay has the extension, but says which base SDK the real caller uses.
        relayed = session.extended and head.HasField("relayed_sdk")
        sdk = head.relayed_sdk if relayed else session.sdk
        caller = EndInfo(session.topic, session.extended and not relayed, sdk)
        if isinstance(head, pb.TunnelOpen):
            if not caller.extended:
                head.ClearField("resume")
                head.ClearField("resumable")
            action = Action.of_open(head)
        else:
            action = Action.of_request(head)
        if (live := session.find(action.id)) is not None:
            # The frames that follow could be meant for either, so neither may have them.
            live.reset(_DUPLICATE_ID)
            self._reporter.report(Outcome(session, action, Stage.REFUSED_BY_GATEWAY, _DUPLICATE_ID))
            return

        wire_id = f"{self._wire_prefix}{next(self._wire_numbers):010x}"
        opening = Opening(session.principal, caller.extended, action, wire_id, message, head, size)
        lifetime = lifetime_of(session.principal.key_name, head)
        opening.caller_address = session.peer
        if head.opens_again and not action.resumes:
            opening.tried = tuple(head.tried_instances)
        side = CallerSide(session, action, self._legs.now(), lifetime, tried=opening.tried)
        policy, quotas = self._in_force.policy, self._in_force.config.quotas.proxy
        try:
            admission.check_form(opening, quotas)
            if close := self._in_force.why_unavailable(action.resumes) or _why_busy(side):
                raise Refused(close)
            if close := self._tunnels.memory.why_full(session.account.identity):
                raise Refused(close)
            local = self._sessions.instances_of(action.target)
            side.permit, side.pin = admission.choose_nowait(
                opening, policy, self._balancer, quotas, local
            )
        except Refused as refusal:
            if not self._waits.awaits_slot(side, refusal):
                self.refuse(session, action, admission.as_refusal(action, refusal.close), lifetime)
                return
        except trio.WouldBlock:
            pass
        translator = self._translator(caller, action.protocol, quotas.max_tunnel_bytes)
        tunnel = self._tunnels.add(wire_id, translator, side)
        tunnel.add_leg(session, action.id)
        if side.pin is None:
            tunnel.hold(size)
            session.set_deciding(tunnel, True)
            session.start_soon(self._decide, tunnel, side, opening)
            return
        try:
            self._start(tunnel, side, opening)
        except Exception:
            self._tunnels.on_fault(tunnel)

    def take_remote_open(self, sender: str, envelope: Open) -> None:
        """Take an open that another gateway has admitted, for a terminator on this one."""
        wire_id, details = envelope.wire_id, envelope.details
        if (terminator := self._sessions.find(details.session_id)) is None:
            self._legs.send_reset(sender, (wire_id, False), _INSTANCE_GONE)
            return
        caller = EndInfo(details.caller, details.caller_extended)
        tunnel = self._tunnels.add(wire_id, self._translator(caller, details.protocol, 0), None)
        tunnel.translator.set_terminator(
            EndInfo(terminator.topic, terminator.extended_as_terminator, terminator.sdk)
        )
        leg = tunnel.add_leg(terminator, wire_id)
        self._legs.connect(leg, sender)
        tunnel.start()
        self._legs.take_item(sender, Item(leg.name, envelope.number, envelope.message))

    def _translator(self, caller: EndInfo, protocol: str, max_bytes: int) -> Translator:
        if protocol == "http":
            return RequestTranslator(caller)
        return TunnelTranslator(caller, protocol, max_bytes, self._metrics)

    def refuse(
        self, session: Session, action: Action, close: Close, lifetime: Lifetime | None = None
    ) -> None:
        stage = Stage.REFUSED_BY_GATEWAY
        self._reporter.report(Outcome(session, action, stage, close, lifetime=lifetime))
        id = action.id[: 2 * MAX_ID_BYTES]
        if action.kind == "tunnel":
            session.send_refusal(id, pb.DownstreamMessage(tunnel_close=close.to_message(id)))
        else:
            session.send_refusal(id, error_response(id, close, pb.ProxyError.DECODE_FAILED))

    async def _decide(self, tunnel: Tunnel, side: CallerSide, opening: Opening) -> None:
        try:
            await self._waits.pin(side, partial(self._pin, tunnel, side, opening))
            if tunnel.state is State.DECIDING:
                self._start(tunnel, side, opening)
        except Refused as refusal:
            _refuse_tunnel(tunnel, side.action, refusal.close)
        except LoginRefused as refusal:
            _refuse_tunnel(tunnel, side.action, closes.denied(refusal.cause, refusal.remedy))
        except Exception:
            self._tunnels.on_fault(tunnel)
        except BaseException:
            tunnel.reset(_STOPPED)
            raise
        finally:
            side.session.set_deciding(tunnel, False)

    async def _pin(self, tunnel: Tunnel, side: CallerSide, opening: Opening) -> None:
        if tunnel.state is not State.DECIDING:
            return
        in_force, policy = self._in_force, self._in_force.policy
        local = self._sessions.instances_of(side.action.target)
        permit, pin = await admission.choose(
            opening, policy, self._balancer, in_force.config.quotas.proxy, local
        )
        if tunnel.state is not State.DECIDING:
            self._balancer.release(tunnel.wire_id, pin, used=False)
            return
        side.permit, side.pin = permit, pin
        # A reload may have come since the open did, even before this task began.
        in_force.policy.recheck_session(opening.caller)
        if in_force.policy is not policy:
            side.permit = in_force.policy.recheck(permit, time.time())

    def _start(self, tunnel: Tunnel, side: CallerSide, opening: Opening) -> None:
        """Audit an open that has its pin, connect its legs, and pass it on."""
        assert side.permit is not None and side.pin is not None
        extended = SessionDetails.decode(side.pin.holder.details).extended
        config = self._in_force.config
        try:
            if side.action.echo and not side.pin.offer.echo:
                raise Refused(NO_ECHO)
            receipt = admission.admit(
                opening, side.permit, extended, config, self._audit, side.audit_fields
            )
        except Refused as refusal:
            _refuse_tunnel(tunnel, side.action, refusal.close)
            return
        if receipt is None:
            self._pass_on(tunnel, side, opening, extended)
            return
        # No task waits, so that opens go on in the order of their records.
        tunnel.hold(len(receipt.line) + (0 if tunnel.queued else opening.size))
        receipt.on_settled = lambda: self._on_audited(tunnel, side, opening, extended, receipt)

    def _on_audited(
        self, tunnel: Tunnel, side: CallerSide, opening: Opening, extended: bool, receipt: Receipt
    ) -> None:
        assert side.permit is not None
        try:
            check_written(receipt)
            # A reload or an expiry may have come while the disk was slow.
            self._in_force.policy.recheck_session(opening.caller)
            side.permit = self._in_force.policy.recheck(side.permit, time.time())
            if tunnel.state is State.DECIDING:
                self._pass_on(tunnel, side, opening, extended)
        except Refused as refusal:
            _refuse_tunnel(tunnel, side.action, refusal.close)
        except LoginRefused as refusal:
            _refuse_tunnel(tunnel, side.action, closes.denied(refusal.cause, refusal.remedy))
        except Exception:
            self._tunnels.on_fault(tunnel)

    def _pass_on(self, tunnel: Tunnel, side: CallerSide, opening: Opening, extended: bool) -> None:
        assert side.pin is not None
        holder, translator, leg = side.pin.holder, tunnel.translator, tunnel.first_leg
        terminator = self._sessions.find(holder.session_id)
        sdk = terminator.sdk if terminator else ""
        translator.set_terminator(EndInfo(side.pin.instance, extended, sdk))
        tunnel.start()
        self._tunnels.on_start(tunnel, side)
        if terminator is not None:
            # Made at once, so that data can wait in its inbox while the open is in the broker.
            self._legs.connect(tunnel.add_leg(terminator, tunnel.wire_id), self._gateway_id)
        elif holder.gateway_id == self._gateway_id:
            tunnel.close(leg, _INSTANCE_GONE, By.FAR_SIDE)
            return
        self._legs.connect(leg, holder.gateway_id)
        if side.action.echo:
            leg.count_results()
        if side.action.kind == "tunnel":
            opening.head.stamp.ticket = side.lifetime.ticket
        translator.start(leg, opening.message)
        self._tunnels.watch_time(tunnel, side)
        caller, protocol = translator.caller, side.action.protocol
        details = OpenDetails(caller.topic, caller.extended, holder.session_id, protocol)
        leg.pass_open(details, opening.message, opening.size)
        tunnel.catch_up()
        if side.tried:
            self._slow_opens.hurry(tunnel, side)


def _why_busy(side: CallerSide) -> Close | None:
    session = side.session
    if session.deciding_count >= MAX_DECIDING:
        cause = f"{MAX_DECIDING} opens and requests of this session await their answer"
    elif side.action.kind == "request" and session.tunnel_count >= MAX_TUNNELS_FOR_REQUESTS:
        cause = f"this session has {MAX_TUNNELS_FOR_REQUESTS} requests and tunnels"
    else:
        return None
    return closes.unavailable(cause, "wait until some have ended")


def _refuse_tunnel(tunnel: Tunnel, action: Action, close: Close) -> None:
    if tunnel.state is State.DECIDING:
        tunnel.close(tunnel.first_leg, admission.as_refusal(action, close), By.FAR_SIDE)
