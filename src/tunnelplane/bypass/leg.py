"""One side of a tunnel or request, and the ordered path to its other side.

Each side has a leg at the gateway that holds its session. What a session sends goes to the far
leg by one of three ways: a route in the pump, a direct call, or the broker. The first two are
used without numbers while nothing is under way. Otherwise each message is numbered, and the far
leg's inbox restores the order.
"""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Final

from tunnelplane.bypass.decision import ACK, HIT, decide
from tunnelplane.bypass.ordering import Inbox, Mark, Outbox, weight
from tunnelplane.core.pump import Budget, Outlet, Route, RouteCounts, Stream
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.closes import Close

if TYPE_CHECKING:
    from tunnelplane.bypass.switchboard import Switchboard, Terms

_NOTHING_ROUTED: Final = RouteCounts(0, 0, 0, False)
_BROKER_FULL: Final = closes.path_lost(
    "the queue to the broker is full", "check the broker's health and its link to the gateway"
)


class Leg(ABC):
    __slots__ = (
        "_harvested",
        "_inbox",
        "_route",
        "board",
        "budget",
        "data_type",
        "ended",
        "far_gateway",
        "id",
        "is_caller",
        "outbox",
        "outlet",
        "peer",
        "stream",
        "wire_id",
    )

    def __init__(
        self,
        board: "Switchboard",
        *,
        stream: Stream,
        id: str,
        outlet: Outlet,
        budget: Budget,
        wire_id: str,
        is_caller: bool,
        data_type: str,
    ) -> None:
        self.board = board
        self.stream = stream
        self.id = id
        self.outlet = outlet
        self.budget = budget
        self.wire_id = wire_id
        self.is_caller = is_caller
        self.data_type = data_type
        # Empty until it is connected.
        self.far_gateway = ""
        # The far leg, if it is on this gateway.
        self.peer: Leg | None = None
        self.ended = False
        self.outbox = Outbox()
        self._inbox = Inbox()
        self._route: Route | None = None
        self._harvested = _NOTHING_ROUTED

    @abstractmethod
    def deliver(self, message: pb.UpstreamMessage) -> None:
        """Give this leg's session the next message from the far side."""

    @abstractmethod
    def finish(self, close: Close) -> None:
        """Tell this leg's session, behind what is queued for it, and `end` if it has not."""

    @abstractmethod
    def route_allowance(self) -> int | None:
        """The bytes that may pass this leg unseen by Python: 0 is no limit, None is no frame."""

    @abstractmethod
    def count_routed(self, received: int, sent: int, fin: bool) -> None:
        """Payload bytes that a route has taken from this leg's session, or given to it."""

    # Sending

    def pass_open(self, terms: "Terms", item: bytes) -> None:
        if not self.board.publish_open(self, terms, self._number(item), item):
            self.reset(_BROKER_FULL)

    def pass_control(self, item: bytes) -> None:
        """Send an encoded UpstreamMessage that is no frame."""
        self.unroute()
        self._send(item, direct=self.board.broker.problem is not None)

    def pass_frame(self, kind: str, message: pb.UpstreamMessage, item: bytes | None) -> None:
        """Send a frame. `item` is its encoding, if that is at hand."""
        self.unroute()
        board, peer = self.board, self.peer
        result = decide(
            enabled=board.bypass_enabled,
            local=peer is not None,
            full=kind != ACK and peer is not None and peer.outlet.queued >= board.queue_capacity,
            broker_up=board.broker.problem is None,
        )
        board.decisions[kind, result] += 1
        if result == HIT and peer is not None and self.outbox.settled:
            if not peer.ended:
                peer.deliver(message)
                self.try_route()
                peer.try_route()
        else:
            self._send(item or message.SerializeToString(), direct=result == HIT)

    def _send(self, item: bytes, *, direct: bool) -> None:
        peer = self.peer
        if peer is not None and peer.ended:
            return
        number = self._number(item)
        if direct and peer is not None:
            peer.receive(number, item)
        elif not self.board.publish(self, number, item):
            self.reset(_BROKER_FULL)

    def _number(self, item: bytes) -> int:
        if self.outbox.settled:
            self.board.watch(self)
        self.budget.charge(weight(item))
        return self.outbox.number(item, self.board.now())

    def confirm(self, mark: Mark) -> None:
        """The far leg has released everything up to `mark`."""
        if freed := self.outbox.confirm(mark, self.board.now()):
            self.budget.charge(-freed)
            if self.outbox.settled:
                self.board.unwatch(self)
                self.try_route()

    def write_off(self) -> None:
        """Stop waiting for what is under way. Only for when one of the legs has ended."""
        if not self.outbox.settled:
            self.confirm(self.outbox.mark)

    # Receiving

    def receive(self, number: int, item: bytes) -> None:
        self._inbox.put(number, item)
        has_released = False
        while not self.ended and (released := self._inbox.take()) is not None:
            has_released = True
            try:
                self.deliver(pb.UpstreamMessage.FromString(released))
            except Exception:
                self.reset(closes.error("the gateway failed to pass a message on"))
                raise
        if has_released and self.peer is not None:
            self.peer.confirm(self._inbox.mark)

    @property
    def received(self) -> Mark:
        return self._inbox.mark

    # The route in the pump

    def try_route(self) -> None:
        """Let the pump pass this leg's frames, if it would decide as `pass_frame` does."""
        board, peer = self.board, self.peer
        if self._route is not None or peer is None or self.ended or peer.ended:
            return
        if not (board.bypass_enabled and self.outbox.settled):
            return
        ours, theirs = self.route_allowance(), peer.route_allowance()
        if ours is not None and theirs is not None:
            self._route = self.stream.route(
                self.id, peer.outlet, capacity=board.queue_capacity, max_bytes=ours or theirs
            )
            self._route.watch(self.harvest)

    def unroute(self) -> None:
        if self._route is not None:
            self._route.remove()
            self.harvest()
            self._route, self._harvested = None, _NOTHING_ROUTED

    def harvest(self) -> None:
        """Count what the route has passed since the last call."""
        if self._route is None or self.peer is None:
            return
        before, now = self._harvested, self._route.counts()
        if now != before:
            self._harvested = now
            self.board.decisions[self.data_type, HIT] += now.data_frames - before.data_frames
            self.board.decisions[ACK, HIT] += now.ack_frames - before.ack_frames
            moved = now.payload_bytes - before.payload_bytes
            self.count_routed(moved, 0, now.fin)
            self.peer.count_routed(0, moved, False)

    # Ending

    def unroute_both(self) -> None:
        self.unroute()
        if self.peer is not None:
            self.peer.unroute()

    def end(self) -> None:
        """Take nothing more from either side. What this leg has sent still goes on."""
        self.ended = True
        self.unroute_both()
        self._inbox.clear()
        self.board.remove(self)
        if (peer := self.peer) is not None:
            peer.write_off()
            if peer.ended:
                self.write_off()
                # Without the cycle, both are freed now and not at the next collection.
                peer.peer = self.peer = None

    def reset(self, close: Close) -> None:
        """End both sides now, and drop what is queued. This never waits for the broker."""
        peer = self.peer
        if peer is not None:
            peer.drop(close)
        elif self.far_gateway not in ("", self.board.gateway_id):
            self.board.reset_far_side(self, close)
        self.drop(close)

    def drop(self, close: Close) -> None:
        """End this side now. If it has ended, `close` replaces what its session has not read."""
        if not self.ended or self.outlet.queued:
            self.unroute_both()
            self.outlet.discard()
            self.finish(close)
        self.write_off()
