"""Restoring the order of what Aether's Go SDK sends. No I/O.

After a reconnect, it writes its stream from two goroutines, so neighbouring messages change places.
"""

from typing import Final

from tunnelplane.bypass.decision import CHUNK, DATA
from tunnelplane.bypass.ordering import weight
from tunnelplane.core.pump import Framing
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.closes import Close
from tunnelplane.wire.limits import MIB

MAX_EARLY_BYTES: Final = 8 * MIB
MISSING_FRAME_SECONDS: Final = 2.0
OUT_OF_ORDER: Final = closes.error(
    "the other end's frames came out of order, and one is missing", "restart the program there"
)
_SEQS: Final = 2**32

# A message's kind, the message, and its encoding.
Message = tuple[str, pb.UpstreamMessage, bytes]


class FrameOrder:
    """The order of one direction's frames, by their `seq`. If all say 0, they just pass."""

    __slots__ = (
        "_awaits_head",
        "_early",
        "_needs_fin",
        "_numbered",
        "held",
        "is_watched",
        "next_seq",
    )

    def __init__(self, first_seq: int, *, awaits_head: bool, needs_fin: bool) -> None:
        self.next_seq = first_seq
        # The weight of the frames that wait for an earlier message.
        self.held = 0
        # For its owner: whether a task waits to see that message come.
        self.is_watched = False
        self._early: dict[int, bytes] = {}
        self._awaits_head = awaits_head
        self._needs_fin = needs_fin
        self._numbered = False

    def take(self, kind: str, message: pb.UpstreamMessage, item: bytes) -> list[Message] | Close:
        """What may now be passed on, or why the tunnel must be reset."""
        if kind == "tunnel_close":
            is_normal = message.tunnel_close.reason == pb.TunnelClose.NORMAL
            if is_normal and (self._early or self._needs_fin):
                return OUT_OF_ORDER
        elif kind == "proxy_http_response":
            self._awaits_head = False
        elif kind in (DATA, CHUNK):
            seq = getattr(message, kind).seq
            if self._awaits_head or seq not in (0, self.next_seq):
                return self._hold(seq, item)
            if seq != self.next_seq and self._numbered:
                return OUT_OF_ORDER
            self._advance(kind, message)
        ready = [(kind, message, item)]
        while not self._awaits_head and (early := self._early.pop(self.next_seq, None)):
            self.held -= weight(early)
            frame = pb.UpstreamMessage.FromString(early)
            ready.append((kind := frame.WhichOneof("payload") or "", frame, early))
            self._advance(kind, frame)
        return ready

    def clear(self) -> int:
        """Drop the frames that wait, and return their weight."""
        held, self.held, self._early = self.held, 0, {}
        return held

    def _hold(self, seq: int, item: bytes) -> list[Message] | Close:
        is_repeat = seq in self._early or (seq - self.next_seq) % _SEQS > _SEQS // 2
        if is_repeat or self.held + weight(item) > MAX_EARLY_BYTES:
            return OUT_OF_ORDER
        self._early[seq] = item
        self.held += weight(item)
        return []

    def _advance(self, kind: str, message: pb.UpstreamMessage) -> None:
        frame = getattr(message, kind)
        self._needs_fin &= not frame.fin
        self._numbered |= frame.seq != 0
        self.next_seq = (frame.seq + 1) % _SEQS


def frame_order_for(framing: Framing, *, is_caller: bool) -> FrameOrder | None:
    if framing is Framing.DATAGRAM:
        return None
    if is_caller or framing is not Framing.STREAM:
        return FrameOrder(0, awaits_head=not is_caller, needs_fin=False)
    # Aether's sidecar counts data from 1, and sends its fin before a normal close.
    return FrameOrder(1, awaits_head=False, needs_fin=True)
