"""The size of a link's turns. No I/O: time is an argument."""

from typing import Final

from tunnelplane.wire.limits import SEND_TURN_SECONDS, SMALLEST_TURN_BYTES, TURN_BYTES

# A sample ends when the socket has been full for this long, or has taken this many turns.
_SAMPLE_SECONDS: Final = 0.1
_SAMPLE_TURNS: Final = 8


class Pace:
    """A measure of how fast a link's socket takes bytes, and the turn that follows from it.

    Only time with a full socket counts, so a link that has little to send is not taken for slow.
    """

    __slots__ = ("_sent", "_waited", "_waiting_since", "turn")

    def __init__(self) -> None:
        self.turn = TURN_BYTES
        self._sent = 0
        self._waited = 0.0
        self._waiting_since: float | None = None

    def count(self, sent: int, *, full: bool, now: float) -> bool:
        """Count one write, and say whether the turn has changed."""
        if self._waiting_since is not None:
            self._waited += now - self._waiting_since
        self._waiting_since = now if full else None
        self._sent += sent
        if self._waited < _SAMPLE_SECONDS and self._sent < _SAMPLE_TURNS * self.turn:
            return False
        before, turn = self.turn, min(2 * self.turn, TURN_BYTES)
        carried = self._sent * SEND_TURN_SECONDS
        if carried < turn * self._waited:
            turn = max(int(carried / self._waited), SMALLEST_TURN_BYTES)
        self.turn, self._sent, self._waited = turn, 0, 0.0
        return turn != before
