"""The HTTP/2 limits past which a link ends with `LinkFault.LIMIT`, on both pumps."""

from typing import Final

from tunnelplane.wire.limits import KIB, MIB

# Overhead is every HTTP/2 frame but DATA with a payload.
OVERHEAD_FRAME_BURST: Final = 1000
OVERHEAD_FRAMES_PER_SECOND: Final = 100
# gRPC peers answer data with pings, settings and window updates. So DATA with a payload, in
# either direction, earns this many overhead frames, and one more for each KiB.
OVERHEAD_FRAMES_PER_DATA: Final = 4
# On a raw link, each stream that we answer earns the peer one more new stream, and as many
# overhead frames as DATA does.
NEW_STREAM_BURST: Final = 300
NEW_STREAMS_PER_SECOND: Final = 20
MAX_CONTINUATION_FRAMES: Final = 32
# Answers to pings and the like that wait for a peer who does not read.
MAX_UNREAD_REPLY_BYTES: Final = MIB
# What a raw stream may receive before it has a pipe, and with one.
RAW_INITIAL_WINDOW: Final = 64 * KIB
PIPE_WINDOW: Final = MIB


class Allowance:
    """A token bucket that starts full."""

    __slots__ = ("_burst", "_left", "_per_second", "_refilled_at")

    def __init__(self, burst: int, per_second: int) -> None:
        self._burst = burst
        self._per_second = per_second
        self._left: float = burst
        self._refilled_at: float | None = None

    def take(self, now: float) -> bool:
        if self._refilled_at is not None:
            self._left += (now - self._refilled_at) * self._per_second
        self._refilled_at = now
        self._left = min(self._left, self._burst) - 1
        return self._left >= 0

    def earn(self, count: int) -> None:
        self._left += count

    def earn_for_data(self, size: int) -> None:
        self.earn(OVERHEAD_FRAMES_PER_DATA + size // KIB)
