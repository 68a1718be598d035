"""A tunnel or request at a gateway: its legs, its states, and its two ways to end."""

import time
from enum import Enum
from typing import Final, Protocol

import msgspec
import trio

from tunnelplane.bypass.leg import Leg
from tunnelplane.bypass.leg_table import LegTable
from tunnelplane.bypass.ordering import weight
from tunnelplane.config.keys import hide_keys
from tunnelplane.gateway.balancing.balancer import Pin
from tunnelplane.gateway.lifetimes import Lifetime
from tunnelplane.gateway.memory import Memory
from tunnelplane.gateway.outcomes import Outcome, Stage
from tunnelplane.gateway.policy import Action, Permit
from tunnelplane.gateway.session import Session
from tunnelplane.gateway.tallies import Tally
from tunnelplane.gateway.translation.frame_order import (
    MISSING_FRAME_SECONDS,
    OUT_OF_ORDER,
    FrameOrder,
    frame_order_for,
)
from tunnelplane.gateway.translation.requests import RequestTranslator
from tunnelplane.gateway.translation.translator import By, Translator
from tunnelplane.gateway.views import TunnelView
from tunnelplane.logs import clipped
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.closes import Close
from tunnelplane.wire.errors import TunnelResetError
from tunnelplane.wire.limits import MAX_HINT_BYTES

_NORMAL_CLOSE: Final = pb.UpstreamMessage(tunnel_close=closes.NORMAL.to_message(""))


class State(Enum):
    """The states of a tunnel at a gateway."""

    DECIDING = "admission has yet to answer, and what the caller sends is held"
    OPENING = "the open is passed on, and the terminator has not answered"
    OPEN = "the terminator has accepted it, or has begun its response"
    FLUSHING = "it has its outcome, and its last messages are leaving"
    CLOSED = "it holds nothing"


_NEXT: Final = {
    State.DECIDING: (State.OPENING, State.FLUSHING),
    State.OPENING: (State.OPEN, State.FLUSHING),
    State.OPEN: (State.FLUSHING,),
    State.FLUSHING: (State.CLOSED,),
    State.CLOSED: (),
}


class CallerSide(msgspec.Struct):
    """What only the caller's gateway knows of a tunnel."""

    session: Session
    action: Action
    began: float  # on Trio's clock
    lifetime: Lifetime
    permit: Permit | None = None
    pin: Pin | None = None
    backend: str = ""
    # As in `Opening`.
    tried: tuple[str, ...] | None = None

    def audit_fields(self) -> dict[str, object]:
        return {"peer": self.session.peer, "lifelong_id": self.lifetime.id}


class TunnelOwner(Protocol):
    """What a tunnel needs of its `TunnelTable`."""

    legs: LegTable
    memory: Memory

    def on_answer(self, tunnel: "Tunnel", side: CallerSide, http_status: int) -> None: ...

    def on_remote_open(self, tunnel: "Tunnel", action: Action) -> None:
        """The open of another gateway's caller is about to reach its terminator."""

    def on_backend(self, tunnel: "Tunnel", name: str) -> None:
        """The terminator's accept has named its backend."""

    def on_fault(self, tunnel: "Tunnel") -> None:
        """Handling it has raised the present exception."""

    def may_open_again(self, side: CallerSide) -> bool:
        """Whether its caller would try another instance, and there may be one."""

    def on_end(self, tunnel: "Tunnel", outcome: Outcome | None) -> None:
        """It is now FLUSHING. Only the caller's gateway has an outcome."""


class Tunnel:
    """One tunnel or request, with a leg for each of its two sessions that is on this gateway.

    Its state follows its first leg: the caller's, or else the terminator's. The other leg ends
    when the close has crossed the broker.
    """

    __slots__ = (
        "_budget",
        "_early",
        "_held",
        "_identity",
        "_legs",
        "_orders",
        "_owner",
        "_sessions",
        "caller_side",
        "state",
        "tally",
        "translator",
        "wire_id",
    )

    def __init__(
        self,
        owner: TunnelOwner,
        wire_id: str,
        translator: Translator,
        side: CallerSide | None,
        key: str,
    ) -> None:
        self.state = State.DECIDING
        self.wire_id = wire_id
        self.translator = translator
        self.caller_side = side
        self.tally: Tally | None = None
        self._owner = owner
        self._identity = owner.memory.add_tunnel(key, translator.caller.topic, self)
        self._budget = self._identity.budget
        self._legs: list[Leg] = []
        self._sessions: list[Session] = []
        # What the caller has sent behind its open while DECIDING, and what that is charged.
        self._early: list[bytes] = []
        self._held = 0
        # For each leg whose session may send out of order.
        self._orders: dict[Leg, FrameOrder] | None = None

    def add_leg(self, session: Session, id: str) -> Leg:
        """The terminator knows a tunnel by its wire id, and the caller by an id of its own."""
        translator, is_caller = self.translator, id != self.wire_id
        leg = Leg(
            self,
            self._owner.legs,
            (self.wire_id, is_caller),
            session.stream,
            id,
            leg_framing := translator.framing(to_caller=is_caller),
            translator.data_type,
            self._budget,
            # A base peer may count frames.
            (translator.caller if is_caller else translator.terminator).extended,
        )
        if session.misorders and (order := frame_order_for(leg_framing, is_caller=is_caller)):
            self._orders = {**(self._orders or {}), leg: order}
        leg.frames = self.tally.frames if self.tally else None
        self._legs.append(leg)
        self._sessions.append(session)
        session.claim(id, self)
        return leg

    @property
    def first_leg(self) -> Leg:
        return self._legs[0]

    @property
    def queued(self) -> int:
        return self._held + sum(leg.queued for leg in self._legs)

    def count_in(self, tally: Tally) -> None:
        """Each gateway counts its own sessions' frames, and the caller's counts all else."""
        if self.caller_side:
            if self.tally:
                self.tally.live -= 1
            tally.live += 1
            self.translator.traffic.tally = tally
        self.tally = tally
        for leg in self._legs:
            leg.frames = tally.frames

    def view(self, gateway_id: str) -> TunnelView:
        translator, side = self.translator, self.caller_side
        assert side is not None
        lifetime = side.lifetime
        return TunnelView(
            id=self.wire_id,
            gateway=gateway_id,
            caller=translator.caller.topic,
            workspace=side.session.principal.workspace,
            instance=translator.terminator.topic,
            instance_gateway=self.first_leg.far_gateway,
            protocol=side.action.protocol,
            hint=clipped(hide_keys(side.action.name)),
            backend=clipped(side.backend),
            opened_unix=round(time.time() - (self._owner.legs.now() - side.began), 3),
            bytes_from_caller=translator.traffic.from_caller,
            bytes_to_caller=translator.traffic.to_caller,
            lifelong_id=lifetime.id,
            started_unix=round(lifetime.started_unix, 3),
            total_bytes_from_caller=lifetime.earlier_from_caller + translator.traffic.from_caller,
            total_bytes_to_caller=lifetime.earlier_to_caller + translator.traffic.to_caller,
            peer=side.session.peer,
            backend_source=lifetime.backend_source,
        )

    def _move_to(self, state: State) -> None:
        assert state in _NEXT[self.state], (self.state, state)
        self.state = state

    # Opening

    def hold(self, size: int) -> None:
        """Charge the caller for what is kept while DECIDING."""
        self._held += size
        self._budget.charge(size)

    def start(self) -> None:
        """Admission has said yes, and the legs are connected."""
        self._move_to(State.OPENING)

    def catch_up(self) -> None:
        """Act on all that the caller did while DECIDING."""
        leg = self.first_leg
        for item in self._early:
            message = pb.UpstreamMessage.FromString(item)
            self.take(leg.id, message.WhichOneof("payload") or "", message, item)
        self._drop_early()
        if self._sessions[0].ended:
            self.on_session_end(leg.id)

    def _drop_early(self) -> None:
        if self._held:
            self._early = []
            self.hold(-self._held)

    # From a session

    def take(self, id: str, kind: str, message: pb.UpstreamMessage, item: bytes) -> None:
        leg = self._legs[-1 if id == self.wire_id else 0]
        if leg.ended:
            return
        if self.state is State.DECIDING:
            self._early.append(item)
            self.hold(weight(item))
            if kind == "tunnel_close":
                self._sessions[0].release(id, self)
        elif self._orders and (order := self._orders.get(leg)):
            self._take_in_order(leg, order, kind, message, item)
        else:
            self._take(leg, kind, message, item)

    def _take_in_order(
        self, leg: Leg, order: FrameOrder, kind: str, message: pb.UpstreamMessage, item: bytes
    ) -> None:
        held = order.held
        ready = order.take(kind, message, item)
        self._budget.charge(order.held - held)
        if isinstance(ready, Close):
            self.close(leg, ready, By.GATEWAY)
            return
        if order.held and not order.is_watched:
            order.is_watched = True
            self._sessions[self._legs.index(leg)].start_soon(self._await_missing, leg, order)
        for each in ready:
            if not leg.ended:
                self._take(leg, *each)
            if each[0] == "proxy_http_response":
                # Its chunks would pass a head that is still in the broker's batch.
                self._owner.legs.broker.end_batch()

    async def _await_missing(self, leg: Leg, order: FrameOrder) -> None:
        while order.held:
            missing = order.next_seq
            await trio.sleep(MISSING_FRAME_SECONDS)
            if order.held and order.next_seq == missing:
                self.close(leg, OUT_OF_ORDER, By.GATEWAY)
        order.is_watched = False

    def _take(self, leg: Leg, kind: str, message: pb.UpstreamMessage, item: bytes) -> None:
        if kind == "tunnel_close":
            self.close(leg, Close.from_message(message.tunnel_close), By.SESSION)
        else:
            if (
                self.caller_side is None
                and self.state is State.OPENING
                and _is_answer(kind, message)
            ):
                self._move_to(State.OPEN)
                self._owner.on_backend(self, message.tunnel_accept.backend_name)
            if ending := self.translator.take(leg, kind, message, item):
                self.close(leg, *ending)

    def on_session_end(self, id: str) -> None:
        index = -1 if id == self.wire_id else 0
        leg, left_in_order = self._legs[index], self._sessions[index].left_in_order
        if self.state is not State.DECIDING and not leg.ended:
            leg.unroute()
            self.close(leg, self.translator.close_for_lost_session(leg, left_in_order), By.SESSION)

    # For its legs

    def deliver(self, leg: Leg, message: pb.UpstreamMessage) -> None:
        # The broker calls this, maybe for another gateway, and so outside the dispatcher.
        try:
            self._deliver(leg, message)
        except Exception:
            self._owner.on_fault(self)

    def _deliver(self, leg: Leg, message: pb.UpstreamMessage) -> None:
        kind = message.WhichOneof("payload") or ""
        if self.state is State.OPENING and self.caller_side and _is_answer(kind, message):
            self._move_to(State.OPEN)
            self.caller_side.backend = message.tunnel_accept.backend_name[:MAX_HINT_BYTES]
            if kind == "tunnel_accept":
                self.caller_side.lifetime.note_accept(message.tunnel_accept)
                self._owner.on_backend(self, self.caller_side.backend)
            self._owner.on_answer(self, self.caller_side, message.proxy_http_response.status_code)
        elif self.tally is None and kind == "tunnel_open":
            self._owner.on_remote_open(self, Action.of_open(message.tunnel_open))
        elif self.tally is None and kind == "proxy_http_request":
            self._owner.on_remote_open(self, Action.of_request(message.proxy_http_request))
        elif self.state is State.OPENING and self.caller_side and leg.is_caller:
            self._name_refuser(self.caller_side, kind, message)
        if ending := self.translator.deliver(leg, kind, message):
            self.close(leg, *ending)

    def _name_refuser(self, side: CallerSide, kind: str, message: pb.UpstreamMessage) -> None:
        """Only this gateway may tell its caller to leave an instance out."""
        if kind in ("tunnel_close", "proxy_http_response"):
            is_close = kind == "tunnel_close"
            refusal = message.tunnel_close if is_close else message.proxy_http_response.error
            goes_on = refusal.nothing_written and self._owner.may_open_again(side)
            refusal.refused_by = self.translator.terminator.topic if goes_on else ""

    def route_allowance(self) -> int | None:
        if self._orders:
            return None
        # A route would let new frames overtake those that Python has yet to replay.
        if self._early or self._sessions[0].replaying or self._sessions[-1].replaying:
            return None
        return self.translator.route_allowance()

    def count_routed(self, leg: Leg, payload_bytes: int, last_size: int, fin: bool) -> None:
        self.translator.traffic.add(payload_bytes, from_caller=leg.is_caller)
        self.translator.traffic.note_frame(last_size, fin, from_caller=leg.is_caller)
        if fin:
            self.translator.on_routed_fin(leg)

    # Ending

    def close(self, leg: Leg, close: Close, by: By) -> None:
        """End a leg in order: each side that is told gets `close` behind the data sent to it."""
        if not leg.ended and (by is By.SESSION or by is By.GATEWAY):
            message = _NORMAL_CLOSE
            if close != closes.NORMAL:
                message = pb.UpstreamMessage(tunnel_close=close.to_message(""))
            leg.pass_control(message, len(close.cause) + len(close.remedy))
        if leg.ended:
            return
        self._owner.legs.end(leg)
        # A session that has closed, or has sent its whole response, wants no more.
        wants_more = by is not By.SESSION and (by is not By.RESPONSE or leg.is_caller)
        if not wants_more:
            leg.outlet.discard()
        elif by is not By.RESPONSE:
            self.translator.tell(leg, close)
        self._after_leg(leg, close, by, flushing=wants_more)

    def reset(self, close: Close) -> None:
        """End both sides now, and drop what is queued. This never waits for the broker."""
        legs = self._owner.legs
        for leg in reversed(self._legs):
            legs.reset_far_side(leg, close)
            was_live = not leg.ended
            if was_live:
                legs.end(leg)
            # For a leg that had ended, `close` replaces what its session has not read.
            if was_live or leg.outlet.queued:
                leg.outlet.discard()
                self.translator.tell(leg, close)
            leg.write_off()
            if was_live:
                self._after_leg(leg, close, By.GATEWAY, flushing=True)

    def _after_leg(self, leg: Leg, close: Close, by: By, *, flushing: bool) -> None:
        if self._orders and (order := self._orders.get(leg)):
            self._budget.charge(-order.clear())
        is_first = leg is self._legs[0]
        self._sessions[0 if is_first else 1].release(leg.id, self, flushing=flushing)
        if is_first:
            outcome = self._outcome(self.caller_side, close, by) if self.caller_side else None
            self._drop_early()
            self._move_to(State.FLUSHING)
            self._owner.on_end(self, outcome)

    def _outcome(self, side: CallerSide, close: Close, by: By) -> Outcome:
        translator, traffic = self.translator, self.translator.traffic
        stage = Stage.ENDED
        if self.state is State.DECIDING:
            stage = Stage.REFUSED_BY_GATEWAY
        elif self.state is State.OPENING and self._is_refusal(side, close, by):
            stage = Stage.REFUSED_BY_TERMINATOR
        elif self.state is State.OPENING and self.awaits_answer:
            stage = Stage.UNANSWERED
        return Outcome(
            side.session,
            side.action,
            stage,
            close,
            side.permit,
            side.backend,
            traffic.from_caller,
            traffic.to_caller,
            streamed=not isinstance(translator, RequestTranslator) or translator.chunked,
            lifetime=side.lifetime,
            tally=self.tally,
            after_last_byte=close.is_socket_error and traffic.looks_complete,
            counted=self.state is State.OPEN,
        )

    @property
    def awaits_answer(self) -> bool:
        """A base terminator answers requests, but accepts no tunnels."""
        return self.translator.terminator.extended or isinstance(self.translator, RequestTranslator)

    def _is_refusal(self, side: CallerSide, close: Close, by: By) -> bool:
        if side.action.kind == "request":
            return by is By.RESPONSE and not close.is_normal
        if by is not By.FAR_SIDE or close.is_normal or self.translator.traffic.to_caller:
            return False
        # A base terminator sends no accept, so only the close itself can tell.
        return self.translator.terminator.extended or close.kind.error_type is not TunnelResetError

    def free_if_flushed(self) -> bool:
        """Move from FLUSHING to CLOSED, if both legs have ended and all that they had has left."""
        if not all(leg.ended and not leg.queued for leg in self._legs):
            return False
        self._move_to(State.CLOSED)
        self._owner.memory.remove_tunnel(self._identity, self)
        for leg, session in zip(self._legs, self._sessions, strict=True):
            session.forget(leg.id, self)
        self._legs.clear()
        return True


def _is_answer(kind: str, message: pb.UpstreamMessage) -> bool:
    if kind == "proxy_http_response":
        return not message.proxy_http_response.HasField("error")
    return kind == "tunnel_accept"
