"""A gateway's legs, and keeping their paths through the broker whole."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Final, NoReturn

import trio

from tunnelplane.bypass.decision import Decisions
from tunnelplane.bypass.leg import Leg
from tunnelplane.bypass.ordering import Mark
from tunnelplane.cluster.brokers import Broker
from tunnelplane.cluster.envelopes import Item, LegName, LocalItem, Marks, MarksWanted, Reset
from tunnelplane.cluster.router import EnvelopeRouter
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.closes import Close
from tunnelplane.wire.limits import MAX_QUEUED_BYTES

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


@dataclass(slots=True)
class _PendingReset:
    """A reset that the far gateway has yet to acknowledge."""

    gateway_id: str
    envelope: Reset
    attempts_left: int = _RESET_ATTEMPTS


class LegTable:
    """The connected legs of one gateway, by name.

    It gives each its envelopes, exchanges high-water marks with other gateways, and resets a tunnel
    whose path has lost something.
    """

    def __init__(self, gateway_id: str, broker: Broker, router: EnvelopeRouter) -> None:
        self.broker = broker
        # Several times quicker than `trio.current_time`.
        self.now: Callable[[], float] = trio.lowlevel.current_clock().current_time
        self.bypass_enabled = True
        self.queue_capacity = MAX_QUEUED_BYTES
        self.decisions = Decisions()
        self._gateway_id = gateway_id
        self._legs: dict[LegName, Leg] = {}
        # Legs, ended ones too, with something under way.
        self._watched: dict[LegName, Leg] = {}
        self._resets: dict[LegName, _PendingReset] = {}
        # By gateway: our legs whose marks it has yet to hear.
        self._unreported: dict[str, set[LegName]] = {}
        self._has_reports = trio.Event()
        router.on(LocalItem, self._take_local_item)
        router.on(Item, self.take_item)
        router.on(MarksWanted, self._take_wanted)
        router.on(Marks, self._take_marks)
        router.on(Reset, self._take_reset)
        router.on_loss(self._envelopes_lost)

    def set_bypass(self, enabled: bool) -> None:
        if enabled != self.bypass_enabled:
            self.bypass_enabled = enabled
            for leg in self._legs.values():
                leg.unroute()
                leg.route()

    def connect(self, leg: Leg, far_gateway: str) -> None:
        leg.far_gateway = far_gateway
        self._legs[leg.name] = leg
        if far_gateway == self._gateway_id and (peer := self._legs.get(leg.far_name)):
            leg.peer, peer.peer = peer, leg

    def end(self, leg: Leg) -> None:
        self._legs.pop(leg.name, None)
        leg.end()

    def watch(self, leg: Leg) -> None:
        self._watched[leg.name] = leg

    def unwatch(self, leg: Leg) -> None:
        del self._watched[leg.name]

    def reset_far_side(self, leg: Leg, close: Close) -> None:
        """Reset the far leg, if it is on another gateway that does not know yet."""
        if leg.far_gateway not in ("", self._gateway_id) and not leg.far_side_reset:
            leg.far_side_reset = True
            self.send_reset(leg.far_gateway, leg.name, close)

    def send_reset(self, gateway_id: str, ours: LegName, close: Close) -> None:
        envelope = Reset(_far(ours), close.to_message("").SerializeToString())
        self._resets[ours] = _PendingReset(gateway_id, envelope)
        self.broker.publish(gateway_id, envelope)

    # From the broker and the registry

    def _take_local_item(self, sender: str, item: LocalItem) -> None:
        if (leg := self._legs.get(item.leg)) is not None:
            leg.deliver(item.message)
            leg.route_both()

    def take_item(self, sender: str, item: Item) -> None:
        if (leg := self._legs.get(item.leg)) is not None:
            leg.receive(item.number, item.message)
            leg.route_both()
        if sender != self._gateway_id:
            self._report(sender, item.leg)

    def _take_wanted(self, sender: str, wanted: MarksWanted) -> None:
        for name in wanted.legs:
            self._report(sender, name)

    def _take_marks(self, sender: str, marks: Marks) -> None:
        for name, mark in marks.marks:
            leg = self._watched.get(name)
            if mark is None:
                self._resets.pop(name, None)
                # A live leg waits on: either the far side's close comes, or that is a gap.
                if leg is not None and leg.ended:
                    leg.write_off()
            elif leg is not None:
                leg.confirm(Mark(*mark))

    def _take_reset(self, sender: str, reset: Reset) -> None:
        if (leg := self._legs.get(reset.leg) or self._watched.get(reset.leg)) is not None:
            leg.far_side_reset = True
            leg.owner.reset(Close.from_message(pb.TunnelClose.FromString(reset.close)))
        self._report(sender, reset.leg)

    def _envelopes_lost(self, gateway_id: str | None, cause: str) -> None:
        close = closes.path_lost(cause, _CHECK_BROKER)
        for name, leg in (self._legs | self._watched).items():
            at_risk = name in self._watched or (leg.peer is None and not leg.ended)
            if at_risk and gateway_id in (None, leg.far_gateway):
                leg.owner.reset(close)

    def gateway_gone(self, gateway_id: str) -> None:
        close = closes.path_lost("the gateway of the tunnel's peer has gone")
        for leg in (self._legs | self._watched).values():
            if leg.far_gateway == gateway_id:
                leg.far_side_reset = True
                leg.owner.reset(close)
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

    def _report(self, gateway_id: str, name: LegName) -> None:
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
                    (_far(name), self._legs[name].inbox.mark if name in self._legs else None)
                    for name in names
                )
                self.broker.publish(gateway_id, Marks(marks))

    def _look_for_gaps(self, now: float) -> None:
        wanted: dict[str, list[LegName]] = {}
        for name, leg in list(self._watched.items()):
            waited = now - leg.outbox.waiting_since
            if name not in self._watched or waited < _ASK_SECONDS:
                continue
            if waited >= GAP_SECONDS:
                leg.owner.reset(_GAP)
            elif leg.peer is None and self.broker.problem is None:
                # The mark that we wait for may be what was lost.
                wanted.setdefault(leg.far_gateway, []).append(leg.far_name)
        for gateway_id, names in wanted.items():
            self.broker.publish(gateway_id, MarksWanted(tuple(names)))

    def _repeat_resets(self) -> None:
        if self.broker.problem is None:
            for name, reset in list(self._resets.items()):
                self.broker.publish(reset.gateway_id, reset.envelope)
                reset.attempts_left -= 1
                if not reset.attempts_left:
                    del self._resets[name]


def _far(name: LegName) -> LegName:
    return name[0], not name[1]
