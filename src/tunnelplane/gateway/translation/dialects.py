"""Credit for peers who count it differently, or never grant it. No I/O."""

from typing import Final

from tunnelplane.wire.limits import ACK_THRESHOLD, INITIAL_WINDOW, KIB

# Aether's Go and TypeScript SDKs start with this many frames of credit.
_WINDOW_FRAMES: Final = 16
_MAX_CREDITS: Final = 2**32 - 1


class FrameCredit:
    """A converter from byte credit to frame credit, for a sender who spends one on any frame.

    It keeps the sender's frames topped up while byte credit is left. So the sender overruns
    its window by at most 16 frames, for which every receiver has room.
    """

    __slots__ = ("_bytes", "_bytes_per_credit", "_frames", "fin_ends_both_ways")

    def __init__(self, bytes_per_credit: int, *, fin_ends_both_ways: bool) -> None:
        self.fin_ends_both_ways = fin_ends_both_ways
        self._bytes_per_credit = bytes_per_credit
        self._bytes = INITIAL_WINDOW
        self._frames = _WINDOW_FRAMES

    def spend(self, size: int) -> int:
        """Count a frame that it sent, and return the frames to grant it now."""
        self._bytes -= size
        self._frames = max(self._frames - 1, 0)
        return self.earn(0)

    def earn(self, size: int) -> int:
        """Count bytes that the receiver granted, and return the frames to grant now."""
        self._bytes += size
        if self._bytes <= 0 or self._frames > _WINDOW_FRAMES // 2:
            return 0
        granted, self._frames = _WINDOW_FRAMES - self._frames, _WINDOW_FRAMES
        return granted

    def in_bytes(self, credits: int) -> int:
        """What an ack of this peer's grants."""
        return min(credits * self._bytes_per_credit, _MAX_CREDITS)


def frame_credit_for(client_sdk: str) -> FrameCredit | None:
    client_sdk = client_sdk.strip().lower()
    if client_sdk == "go":
        return FrameCredit(1, fin_ends_both_ways=False)
    if client_sdk in ("ts", "typescript"):
        return FrameCredit(256 * KIB // _WINDOW_FRAMES, fin_ends_both_ways=True)
    return None


class DatagramAcks:
    """The acks that a base terminator does not send for datagrams."""

    __slots__ = ("_unacked",)

    def __init__(self) -> None:
        self._unacked = 0

    def consume(self, size: int) -> int:
        """Count a datagram, and return the bytes to grant now."""
        self._unacked += size
        if self._unacked < ACK_THRESHOLD:
            return 0
        granted, self._unacked = self._unacked, 0
        return granted
