"""One session's side of a tunnel, and the ordered path to the other side.

What a session sends reaches the far leg by a route in the pump, by a direct call, or through the
broker. While nothing is under way, messages need no numbers. Otherwise each gets one, and the far
leg's inbox restores the order.
"""

from collections.abc import Callable
from typing import Final, Protocol

from tunnelplane.bypass.decision import ACK, HIT, RESULTS, Decisions, decide
from tunnelplane.bypass.ordering import Mark, ReceiveOrder, SendOrder, weight
from tunnelplane.cluster.brokers import Broker
from tunnelplane.cluster.envelopes import Item, LegName, LocalItem, Open, OpenDetails
from tunnelplane.core.pump import Budget, Framing, Route, RouteCounts, Stream
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.closes import Close

_NOTHING_ROUTED: Final = RouteCounts(0, 0, 0, False)
_BROKER_FULL: Final = closes.path_lost(
    "the queue to the broker is full", "check the broker's health and its link to the gateway"
)
_FAILED: Final = closes.error("the gateway failed to pass a message on")


class LegOwner(Protocol):
    """The tunnel that a leg belongs to."""

    def deliver(self, leg: "Leg", message: pb.UpstreamMessage) -> None:
        """Give this leg's session the next message from the far side."""

    def reset(self, close: Close) -> None: ...

    def route_allowance(self) -> int | None:
        """The bytes that a route may pass unseen by Python: 0 is no limit, None is no route."""

    def count_routed(self, leg: "Leg", payload_bytes: int, last_size: int, fin: bool) -> None:
        """A route has taken this much more from the leg's session."""


class Paths(Protocol):
    """What a leg needs of its gateway's `LegTable`."""

    broker: Broker
    bypass_enabled: bool
    queue_capacity: int
    decisions: Decisions
    now: Callable[[], float]

    def watch(self, leg: "Leg") -> None: ...

    def unwatch(self, leg: "Leg") -> None: ...


class Leg:
    """One session's side of a tunnel: an outlet to that session, and a path for what it sends."""

    __slots__ = (
        "_budget",
        "_counted",
        "_data_type",
        "_paths",
        "_results",
        "_route",
        "ended",
        "far_gateway",
        "far_side_reset",
        "frames",
        "id",
        "inbox",
        "is_caller",
        "name",
        "outbox",
        "outlet",
        "owner",
        "peer",
        "stream",
    )

    def __init__(
        self,
        owner: LegOwner,
        paths: Paths,
        name: LegName,
        stream: Stream,
        id: str,
        framing: Framing,
        data_type: str,
        budget: Budget,
        split: bool,
    ) -> None:
        self.owner = owner
        self.name = name
        self.is_caller = name[1]
        self.stream = stream
        # The tunnel's id on that stream.
        self.id = id
        self.outlet = stream.open_outlet(id, framing, budget, split)
        # Empty until it is connected.
        self.far_gateway = ""
        # The far leg, if it is on this gateway.
        self.peer: Leg | None = None
        # Set when a far gateway needs no reset from us.
        self.far_side_reset = False
        self.ended = False
        # By result: where its frames are counted besides the gateway's totals.
        self.frames: dict[str, int] | None = None
        self.outbox = SendOrder()
        self.inbox = ReceiveOrder()
        self._paths = paths
        self._budget = budget
        self._data_type = data_type
        self._route: Route | None = None
        self._counted = _NOTHING_ROUTED
        self._results: dict[str, int] | None = None

    @property
    def far_name(self) -> LegName:
        return self.name[0], not self.is_caller

    @property
    def queued(self) -> int:
        return self.outlet.queued + self.outbox.under_way

    def count_results(self) -> None:
        """From now on, also count the frames of this leg and its peer apart from all others."""
        self._results = dict.fromkeys(RESULTS, 0)
        if self.peer is not None:
            self.peer._results = self._results

    def results(self) -> dict[str, int] | None:
        """How many frames have had each result since `count_results`, if that was called."""
        self._count_routed()
        if self.peer is not None:
            self.peer._count_routed()
        return self._results

    # Sending

    def pass_open(self, details: OpenDetails, message: pb.UpstreamMessage, size: int) -> None:
        if self.peer is not None:
            self.pass_control(message, size)
        else:
            item = message.SerializeToString()
            self._publish(Open(self.name[0], details, self._number(item), item))

    def pass_control(self, message: pb.UpstreamMessage, size: int) -> None:
        """Send a message that is no frame, of about `size` bytes. It always takes the broker."""
        broker, peer = self._paths.broker, self.peer
        if peer is not None:
            if peer.ended:
                return
            # A batch is delivered before the pump takes the next frame, so the route may stay.
            if self.outbox.settled and broker.add_to_batch(LocalItem(peer.name, message), size):
                return
        self.unroute()
        self._send(message.SerializeToString(), direct=broker.problem is not None)

    def pass_frame(self, kind: str, message: pb.UpstreamMessage, item: bytes | None) -> None:
        """Send a frame. `item` is its encoding, if that is at hand."""
        self.unroute()
        paths, peer = self._paths, self.peer
        result = decide(
            enabled=paths.bypass_enabled,
            local=peer is not None,
            full=kind != ACK and peer is not None and peer.outlet.queued >= paths.queue_capacity,
            broker_up=paths.broker.problem is None,
        )
        paths.decisions[kind, result] += 1
        if self._results is not None:
            self._results[result] += 1
        if self.frames:
            self.frames[result] += 1
        if peer is not None and peer.ended:
            return
        if result == HIT and peer is not None and self.outbox.settled:
            peer.deliver(message)
            self.route_both()
        else:
            self._send(item or message.SerializeToString(), direct=result == HIT)

    def _send(self, item: bytes, *, direct: bool) -> None:
        number = self._number(item)
        if direct and self.peer is not None:
            self.peer.receive(number, item)
        else:
            self._publish(Item(self.far_name, number, item))

    def _publish(self, envelope: Open | Item) -> None:
        if not self._paths.broker.publish(self.far_gateway, envelope):
            self.owner.reset(_BROKER_FULL)

    def _number(self, item: bytes) -> int:
        if self.outbox.settled:
            self._paths.watch(self)
        self._budget.charge(weight(item))
        return self.outbox.number(item, self._paths.now())

    def confirm(self, mark: Mark) -> None:
        """The far leg has released everything up to `mark`."""
        if freed := self.outbox.confirm(mark, self._paths.now()):
            self._budget.charge(-freed)
            if self.outbox.settled:
                self._paths.unwatch(self)
                self.route()

    def write_off(self) -> None:
        """Stop waiting for what is under way. Only for when one of the legs has ended."""
        if not self.outbox.settled:
            self.confirm(self.outbox.mark)

    # Receiving

    def receive(self, number: int, item: bytes) -> None:
        self.inbox.put(number, item)
        while not self.ended and (released := self.inbox.take()) is not None:
            self.deliver(pb.UpstreamMessage.FromString(released))
        if self.peer is not None:
            self.peer.confirm(self.inbox.mark)

    def deliver(self, message: pb.UpstreamMessage) -> None:
        try:
            self.owner.deliver(self, message)
        except Exception:
            self.owner.reset(_FAILED)
            raise

    # The route in the pump

    def route(self) -> None:
        """Let the pump pass this leg's frames, if it would decide as `pass_frame` does."""
        paths, peer = self._paths, self.peer
        if self._route is not None or peer is None or self.ended or peer.ended:
            return
        if not (paths.bypass_enabled and self.outbox.settled):
            return
        if (allowance := self.owner.route_allowance()) is not None:
            self._route = self.stream.route(
                self.id, peer.outlet, capacity=paths.queue_capacity, max_bytes=allowance
            )
            self._route.watch(self._count_routed)

    def route_both(self) -> None:
        if self.peer is not None:
            self.route()
            self.peer.route()

    def unroute(self) -> None:
        if self._route is not None:
            self._route.remove()
            self._count_routed()
            self._route, self._counted = None, _NOTHING_ROUTED

    def unroute_both(self) -> None:
        self.unroute()
        if self.peer is not None:
            self.peer.unroute()

    def _count_routed(self) -> None:
        """Count what the route has passed since the last call."""
        if self._route is not None and (now := self._route.counts()) != self._counted:
            before, self._counted = self._counted, now
            decisions = self._paths.decisions
            data, acks = now.data_frames - before.data_frames, now.ack_frames - before.ack_frames
            decisions[self._data_type, HIT] += data
            decisions[ACK, HIT] += acks
            if self._results is not None:
                self._results[HIT] += data + acks
            if self.frames:
                self.frames[HIT] += data + acks
            size = now.payload_bytes - before.payload_bytes
            self.owner.count_routed(self, size, size and self._route.last_size(), now.fin)

    # Ending

    def end(self) -> None:
        """Take nothing more from either side. What this leg has sent still goes on."""
        self.ended = True
        self.unroute_both()
        self.inbox.clear()
        if (peer := self.peer) is not None:
            peer.write_off()
            if peer.ended:
                self.write_off()
                # Without the cycle, both are freed now and not at the next collection.
                peer.peer = self.peer = None
