"""Credit for one direction of a tunnel. No I/O: time is an argument."""

from typing import Final

from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.limits import ACK_THRESHOLD, INITIAL_WINDOW, MAX_QUEUED_BYTES, MAX_WINDOW

# A turn is the time from granting a limit until everything up to it is delivered. While the
# window is what holds the sender back, a turn lasts one round trip whatever the window's size.
# Once something else does, doubling the window doubles the turn, and growth stops.
_TURN_TOLERANCE: Final = 1.5
# No round trip is this long, so the sender simply had little to send.
_LONGEST_TURN_SECONDS: Final = 2.0


class Sender:
    """The sending side of a tunnel's credit: what it has sent, and how far it may go."""

    __slots__ = ("_stalled_since", "_stalled_total", "fin_acked", "limit", "sent")

    def __init__(self) -> None:
        self.sent = 0
        self.limit = INITIAL_WINDOW
        self.fin_acked = False
        self._stalled_since: float | None = None
        self._stalled_total = 0.0

    @property
    def available(self) -> int:
        return max(self.limit - self.sent, 0)

    def spend(self, amount: int, now: float) -> None:
        self.sent += amount
        if self.sent == self.limit:
            self._stalled_since = now

    def take_ack(self, ack: pb.TunnelAck, now: float) -> None:
        self.limit = max(self.limit, ack.limit) if ack.limit else self.limit + ack.credits
        self.fin_acked |= ack.fin
        if self._stalled_since is not None and self.available:
            self._stalled_total = self.stalled_seconds(now)
            self._stalled_since = None

    def stalled_seconds(self, now: float) -> float:
        current = 0.0 if self._stalled_since is None else now - self._stalled_since
        return self._stalled_total + current


class GrowthAllowance:
    """How much the windows of one caller's tunnels may still grow."""

    __slots__ = ("left", "unreserved")

    def __init__(self, total: int, unreserved: int | None = None) -> None:
        self.left = total
        # The budget's limit, less all first windows and all growth. It may be negative.
        self.unreserved = total if unreserved is None else unreserved

    @classmethod
    def within(cls, limit: int) -> "GrowthAllowance":
        """Most of a budget is kept for the first windows of tunnels that are yet to come."""
        return cls(min(limit // 2, max(limit // 8, MAX_WINDOW)), limit)

    def take(self, wanted: int) -> int:
        growth = max(min(wanted, self.left, self.unreserved), 0)
        self.give_back(-growth)
        return growth

    def give_back(self, growth: int) -> None:
        self.left += growth
        self.unreserved += growth


class Receiver:
    """The receiving side of a tunnel's credit: it decides when to ack and to grow the window."""

    __slots__ = (
        "_allowance",
        "_shortest_turn",
        "_turn_limit",
        "_turn_start",
        "consumed",
        "limit",
        "received",
        "window",
    )

    def __init__(self, allowance: GrowthAllowance) -> None:
        self.received = 0
        # Delivered or, for datagrams, dropped.
        self.consumed = 0
        self.limit = INITIAL_WINDOW
        self.window = INITIAL_WINDOW
        self._allowance = allowance
        self._turn_limit = 0
        self._turn_start = 0.0
        self._shortest_turn = _LONGEST_TURN_SECONDS

    def has_room(self, amount: int, *, strict: bool) -> bool:
        ceiling = self.limit if strict else self.consumed + MAX_QUEUED_BYTES
        return self.received + amount <= ceiling

    def consume(self, amount: int, now: float) -> bool:
        """Count delivered bytes, and say whether an ack is due."""
        self.consumed += amount
        if self._turn_limit and self.consumed >= self._turn_limit:
            self._end_turn(now - self._turn_start)
        return self.consumed + self.window - self.limit >= ACK_THRESHOLD

    def make_ack(self, now: float) -> pb.TunnelAck:
        granted = self.consumed + self.window - self.limit
        self.limit += granted
        if not self._turn_limit:
            self._turn_limit, self._turn_start = self.limit, now
        return pb.TunnelAck(credits=granted, limit=self.limit, delivered=self.consumed)

    def release(self) -> None:
        """Give the window's growth back to the caller's other tunnels. Call it once."""
        self._allowance.give_back(self.window - INITIAL_WINDOW)

    def _end_turn(self, turn: float) -> None:
        self._turn_limit = 0
        self._shortest_turn = min(self._shortest_turn, turn)
        reader_keeps_up = self.received - self.consumed <= self.window // 4
        if reader_keeps_up and turn <= min(
            self._shortest_turn * _TURN_TOLERANCE, _LONGEST_TURN_SECONDS
        ):
            self.window += self._allowance.take(min(self.window, MAX_WINDOW - self.window))
