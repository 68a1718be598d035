"""What tunnels and requests share: a session's side of one, from its first message to its end."""

import math
from abc import abstractmethod
from typing import TYPE_CHECKING, ClassVar, Final

from tunnelplane.bypass.leg import Leg
from tunnelplane.bypass.ordering import weight
from tunnelplane.core.pump import Framing
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.closes import Close
from tunnelplane.wire.limits import KIB, MAX_FRAME_BYTES

if TYPE_CHECKING:
    from tunnelplane.gateway.calls import Call
    from tunnelplane.gateway.sessions import Session


def _encode_close(close: Close) -> bytes:
    return pb.UpstreamMessage(tunnel_close=close.to_message("")).SerializeToString()


_NORMAL_CLOSE: Final = _encode_close(closes.NORMAL)


class Flow(Leg):
    DATA_TYPE: ClassVar[str]

    __slots__ = (
        "_early",
        "_early_weight",
        "bytes_in",
        "bytes_out",
        "call",
        "caller",
        "deadline",
        "extended",
        "far_extended",
        "session",
    )

    def __init__(
        self,
        session: "Session",
        id: str,
        wire_id: str,
        caller: str,
        framing: Framing,
        sdk: str | None,
    ) -> None:
        """`sdk` names the SDK of an end that lacks the extension, and is None if it has it."""
        hub = session.hub
        budget = hub.budgets.add(caller, self, hub.quotas.max_caller_memory_bytes).budget
        super().__init__(
            hub.board,
            stream=session.stream,
            id=id,
            outlet=session.stream.open_outlet(id, framing, budget),
            budget=budget,
            wire_id=wire_id,
            is_caller=id != wire_id,
            data_type=self.DATA_TYPE,
        )
        self.session = session
        self.caller = caller
        # On the caller's side only.
        self.call: Call | None = None
        self.extended = sdk is None
        self.far_extended = False
        # Payload from and to this side's session.
        self.bytes_in = self.bytes_out = 0
        # When `on_deadline` is due, on Trio's clock.
        self.deadline = math.inf
        # What the caller sent behind its open while that was being decided.
        self._early: list[bytes] = []
        self._early_weight = 0
        session.flows[id] = self

    @abstractmethod
    def handle(self, kind: str, message: pb.UpstreamMessage, item: bytes) -> None:
        """Act on a message, other than a close, that this side's session sent for this id."""

    @abstractmethod
    def tell(self, close: Close) -> None:
        """Queue for this side's session the message that says why it has ended."""

    @abstractmethod
    def on_connected(self) -> None:
        """The caller's open or request is on its way."""

    @abstractmethod
    def on_deadline(self) -> None: ...

    @abstractmethod
    def close_for_lost_session(self) -> Close: ...

    @property
    def queued(self) -> int:
        return self.outlet.queued + self.outbox.under_way + self._early_weight

    def hold(self, size: int) -> None:
        """Charge for what is kept until the open has been decided."""
        self._early_weight += size
        self.budget.charge(size)

    def take(self, kind: str, message: pb.UpstreamMessage, item: bytes) -> None:
        if not self.far_gateway:
            self._early.append(item)
            self.hold(weight(item))
            if kind == "tunnel_close":
                self._give_up_id()
        elif kind == "tunnel_close":
            self.leave(Close.from_message(message.tunnel_close))
        else:
            self.handle(kind, message, item)

    def catch_up(self) -> None:
        """Act on all that happened while the open was being decided."""
        self.on_connected()
        for item in self._take_early():
            if not self.ended:
                message = pb.UpstreamMessage.FromString(item)
                self.take(message.WhichOneof("payload") or "", message, item)
        if self.session.ended:
            self.on_session_end()

    def _take_early(self) -> list[bytes]:
        early, self._early = self._early, []
        if self._early_weight:
            self.budget.charge(-self._early_weight)
            self._early_weight = 0
        return early

    def fits(self, payload_size: int, item: bytes) -> bool:
        """Whether a frame is within the limit. If not, this ends the flow."""
        if payload_size <= MAX_FRAME_BYTES and len(item) <= MAX_FRAME_BYTES + KIB:
            return True
        cause = f"a frame is larger than the limit of {MAX_FRAME_BYTES} bytes"
        self.close_both(closes.error(cause, "split it"))
        return False

    def refuse_unexpected(self, kind: str) -> None:
        self.close_both(closes.error(f"unexpected {kind} for this id"))

    def count(self, received: int, sent: int) -> None:
        self.bytes_in += received
        self.bytes_out += sent
        if self.call is not None:
            self.call.tally.to_service += received
            self.call.tally.to_caller += sent

    def count_routed(self, received: int, sent: int, fin: bool) -> None:
        self.count(received, sent)

    def set_deadline(self, deadline: float) -> None:
        self.deadline = deadline
        self.session.hub.timed.add(self)

    # Ending

    def on_session_end(self) -> None:
        if self.far_gateway and not self.ended:
            self.unroute()
            self.leave(self.close_for_lost_session())

    def leave(self, close: Close) -> None:
        """This side's session wants no more. The far side gets `close` behind this side's data."""
        self._pass_close(close)
        self.conclude(close, discard=True)

    def close_both(self, close: Close) -> None:
        """Give each side `close`, behind the data that it has been sent."""
        self._pass_close(close)
        if not self.ended:
            self.finish(close)

    def _pass_close(self, close: Close) -> None:
        self.pass_control(_NORMAL_CLOSE if close == closes.NORMAL else _encode_close(close))

    def finish(self, close: Close) -> None:
        self.unroute_both()
        self.tell(close)
        self.conclude(close)

    def conclude(self, close: Close, *, discard: bool = False) -> None:
        if self.ended:
            return
        self.end()
        if discard:
            self.outlet.discard()
        self._take_early()
        self._give_up_id()
        self.session.hub.retire(self)
        call, self.call = self.call, None
        if call is not None:
            call.on_end(close)

    def _give_up_id(self) -> None:
        if self.session.flows.get(self.id) is self:
            del self.session.flows[self.id]
