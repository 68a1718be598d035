"""A gateway's legs, and the envelopes that carry their messages through the broker."""

from enum import IntEnum
from typing import Any, Final, NamedTuple, NoReturn, Protocol

import trio

from tunnelplane.bypass.decision import Decisions
from tunnelplane.bypass.leg import Leg
from tunnelplane.bypass.ordering import Mark
from tunnelplane.cluster.brokers.broker import Broker
from tunnelplane.cluster.brokers.envelopes import Envelope
from tunnelplane.logs import Throttle, get_logger
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.closes import Close
from tunnelplane.wire.limits import MAX_QUEUED_BYTES

log = get_logger(__name__)

# Marks wait this long, so that one envelope reports many frames.
_REPORT_SECONDS: Final = 0.05
_ASK_SECONDS: Final = 1.0
# Above the time that a healthy broker takes to work off one caller's whole memory budget.
GAP_SECONDS: Final = 10.0
_RESET_ATTEMPTS: Final = 30
_CHECK_BROKER: Final = "check the broker's health and its links to the gateways"
_GAP: Final = closes.path_lost(
    f"the broker did not deliver a frame within {GAP_SECONDS:g} s", _CHECK_BROKER
)

# A leg's wire id, and whether it is the caller's.
_Name = tuple[str, bool]


class _Kind(IntEnum):
    """An envelope's first item. A change to what follows needs a new envelope version."""

    OPEN = 0  # wire id, terms, number, message
    ITEM = 1  # the receiving leg's name, number, message
    ASK = 2  # the names of legs whose marks are wanted
    MARKS = 3  # (the sending leg's name, the far leg's mark or None if it has ended), repeated
    RESET = 4  # the receiving leg's name, TunnelClose
    NOTE = 5  # whatever the hosts say to each other


class Terms(NamedTuple):
    """What the service's gateway must know to make its leg."""

    caller: str
    caller_extended: bool
    session_id: str
    protocol: str


class Host(Protocol):
    def answer(self, wire_id: str, terms: Terms) -> Leg | Close:
        """Make the service's leg, or say why not."""

    def note_received(self, sender: str, note: Envelope) -> None: ...


class _Reset:
    """A reset that the far gateway has yet to acknowledge."""

    def __init__(self, gateway_id: str, envelope: Envelope) -> None:
        self.gateway_id = gateway_id
        self.envelope = envelope
        self.attempts_left = _RESET_ATTEMPTS


class Switchboard:
    def __init__(self, gateway_id: str, broker: Broker, host: Host) -> None:
        self.gateway_id = gateway_id
        self.broker = broker
        # Several times quicker than `trio.current_time`, which each open would call a dozen times.
        self.now = trio.lowlevel.current_clock().current_time
        self.bypass_enabled = True
        self.queue_capacity = MAX_QUEUED_BYTES
        self.decisions = Decisions()
        self.legs: dict[_Name, Leg] = {}
        self._host = host
        # Legs, ended ones too, with something under way.
        self._watched: dict[_Name, Leg] = {}
        self._resets: dict[_Name, _Reset] = {}
        # By gateway: our legs whose marks it has yet to hear.
        self._unreported: dict[str, set[_Name]] = {}
        self._has_reports = trio.Event()
        self._throttle = Throttle()

    @property
    def is_idle(self) -> bool:
        return not (self.legs or self._watched)

    def set_bypass(self, enabled: bool) -> None:
        if enabled != self.bypass_enabled:
            self.bypass_enabled = enabled
            for leg in self.legs.values():
                leg.unroute()
                leg.try_route()

    def connect(self, caller: Leg, gateway_id: str, terms: Terms, opening: bytes) -> Close | None:
        """Send a caller's open or request head, or say why not."""
        if gateway_id == self.gateway_id:
            # Made at once, so that data can wait in its inbox while the open is in the broker.
            service = self._add_service_leg(gateway_id, caller.wire_id, terms)
            if isinstance(service, Close):
                return service
            caller.peer, service.peer = service, caller
        caller.far_gateway = gateway_id
        self.legs[caller.wire_id, True] = caller
        caller.pass_open(terms, opening)
        return None

    def _add_service_leg(self, caller_gateway: str, wire_id: str, terms: Terms) -> Leg | Close:
        leg = self._host.answer(wire_id, terms)
        if not isinstance(leg, Close):
            leg.far_gateway = caller_gateway
            self.legs[wire_id, False] = leg
        return leg

    def send_note(self, gateway_id: str, *note: Any) -> bool:
        return self.broker.publish(gateway_id, (_Kind.NOTE, note))

    # For legs

    def publish_open(self, leg: Leg, terms: Terms, number: int, item: bytes) -> bool:
        if leg.peer is not None:
            return self.publish(leg, number, item)
        return self.broker.publish(leg.far_gateway, (_Kind.OPEN, leg.wire_id, terms, number, item))

    def publish(self, leg: Leg, number: int, item: bytes) -> bool:
        envelope = (_Kind.ITEM, (leg.wire_id, not leg.is_caller), number, item)
        return self.broker.publish(leg.far_gateway, envelope)

    def watch(self, leg: Leg) -> None:
        self._watched[leg.wire_id, leg.is_caller] = leg

    def unwatch(self, leg: Leg) -> None:
        del self._watched[leg.wire_id, leg.is_caller]

    def remove(self, leg: Leg) -> None:
        self.legs.pop((leg.wire_id, leg.is_caller), None)

    def reset_far_side(self, leg: Leg, close: Close) -> None:
        self._send_reset(leg.far_gateway, (leg.wire_id, leg.is_caller), close)

    def _send_reset(self, gateway_id: str, ours: _Name, close: Close) -> None:
        envelope = (_Kind.RESET, _far(ours), close.to_message("").SerializeToString())
        self._resets[ours] = _Reset(gateway_id, envelope)
        self.broker.publish(gateway_id, envelope)

    # For the broker and the registry

    def envelope_received(self, sender: str, envelope: Envelope) -> None:
        try:
            self._dispatch(sender, *envelope)
        except Exception:
            self._throttle(log.exception, "cannot handle an envelope", sender=sender)

    def _dispatch(self, sender: str, kind: int, *fields: Any) -> None:
        match kind:
            case _Kind.ITEM:
                self._take_item(sender, *fields)
            case _Kind.OPEN:
                wire_id, terms, number, item = fields
                leg = self._add_service_leg(sender, wire_id, Terms(*terms))
                if isinstance(leg, Close):
                    self._send_reset(sender, (wire_id, False), leg)
                else:
                    self._take_item(sender, (wire_id, False), number, item)
            case _Kind.ASK:
                for name in fields[0]:
                    self._report(sender, name)
            case _Kind.MARKS:
                for name, mark in fields[0]:
                    self._take_mark(name, mark)
            case _Kind.RESET:
                name, close = fields
                if (ours := self.legs.get(name) or self._watched.get(name)) is not None:
                    ours.drop(Close.from_message(pb.TunnelClose.FromString(close)))
                self._report(sender, name)
            case _Kind.NOTE:
                self._host.note_received(sender, fields[0])

    def _take_item(self, sender: str, name: _Name, number: int, item: bytes) -> None:
        if (leg := self.legs.get(name)) is not None:
            leg.receive(number, item)
        if sender != self.gateway_id:
            self._report(sender, name)

    def _take_mark(self, name: _Name, mark: tuple[int, int] | None) -> None:
        leg = self._watched.get(name)
        if mark is None:
            self._resets.pop(name, None)
            # A live leg waits on: either the far side's close comes, or that is a gap.
            if leg is not None and leg.ended:
                leg.write_off()
        elif leg is not None:
            leg.confirm(Mark(*mark))

    def envelopes_lost(self, gateway_id: str | None, cause: str) -> None:
        close = closes.path_lost(cause, _CHECK_BROKER)
        for name, leg in (self.legs | self._watched).items():
            at_risk = name in self._watched or (leg.peer is None and not leg.ended)
            if at_risk and gateway_id in (None, leg.far_gateway):
                leg.reset(close)

    def gateway_gone(self, gateway_id: str) -> None:
        close = closes.path_lost("the gateway of the tunnel's peer has gone")
        for leg in (self.legs | self._watched).values():
            if leg.far_gateway == gateway_id:
                leg.drop(close)
        self._resets = {
            name: reset for name, reset in self._resets.items() if reset.gateway_id != gateway_id
        }
        self._unreported.pop(gateway_id, None)
        self.broker.forget(gateway_id)

    # High-water marks

    async def run(self) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._report_marks)
            while True:
                await trio.sleep(_ASK_SECONDS)
                self._repeat_resets()
                self._look_for_gaps(trio.current_time())

    def _report(self, gateway_id: str, name: _Name) -> None:
        self._unreported.setdefault(gateway_id, set()).add(name)
        self._has_reports.set()

    async def _report_marks(self) -> NoReturn:
        while True:
            await self._has_reports.wait()
            await trio.sleep(_REPORT_SECONDS)
            self._has_reports = trio.Event()
            unreported, self._unreported = self._unreported, {}
            for gateway_id, names in unreported.items():
                marks = tuple(
                    (_far(name), self.legs[name].received if name in self.legs else None)
                    for name in names
                )
                self.broker.publish(gateway_id, (_Kind.MARKS, marks))

    def _look_for_gaps(self, now: float) -> None:
        questions: dict[str, list[_Name]] = {}
        for name, leg in list(self._watched.items()):
            waited = now - leg.outbox.waiting_since
            if name not in self._watched or waited < _ASK_SECONDS:
                continue
            if waited >= GAP_SECONDS:
                leg.reset(_GAP)
            elif leg.peer is None and self.broker.problem is None:
                # The mark that we wait for may be what was lost.
                questions.setdefault(leg.far_gateway, []).append(_far(name))
        for gateway_id, names in questions.items():
            self.broker.publish(gateway_id, (_Kind.ASK, tuple(names)))

    def _repeat_resets(self) -> None:
        if self.broker.problem is None:
            for name, reset in list(self._resets.items()):
                self.broker.publish(reset.gateway_id, reset.envelope)
                reset.attempts_left -= 1
                if not reset.attempts_left:
                    del self._resets[name]


def _far(name: _Name) -> _Name:
    return name[0], not name[1]
