"""The limits on what a link's peer may do, on both pumps."""

from typing import Final

from tunnelplane.wire.limits import KIB, MAX_FIRST_MESSAGE_BYTES, MIB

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
# A link with a session may be a proxy's, and shared. Past the rate of new streams it gets a GOAWAY
# and keeps its sessions. This many more streams may already be on their way, and are refused.
LATE_STREAMS: Final = 2000
# TLS records that hold no data, such as key updates.
EMPTY_RECORD_BURST: Final = 100
EMPTY_RECORDS_PER_SECOND: Final = 1
# What a stream may receive before `Stream.admit`: the largest first message, with its prefix.
LOGIN_WINDOW: Final = MAX_FIRST_MESSAGE_BYTES + 5
# The same for all the streams of an anonymous link together, and what it reads in one turn.
MAX_ANONYMOUS_BYTES: Final = 192 * KIB
ANONYMOUS_READ_BYTES: Final = 4 * KIB
# How long one link is served while others wait.
TURN_SECONDS: Final = 0.001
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
