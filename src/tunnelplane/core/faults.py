"""Keeping an unexpected exception within the tunnel or request that raised it."""

from collections.abc import Callable
from typing import Final

from tunnelplane.logs import Throttle, get_logger
from tunnelplane.wire import closes

log = get_logger(__name__)

# The exception's own text may hold what the peer must not see.
GATEWAY_FAILED: Final = closes.error("the gateway has failed", "see the gateway's log")
END_FAILED: Final = closes.error("an end of the tunnel has failed", "see the logs of both ends")


class Faults:
    """The count and the log of the exceptions that each ended one tunnel or request."""

    def __init__(self) -> None:
        self.count = 0
        self._throttle = Throttle(interval=10, burst=5)

    def contain(self, reset: Callable[..., object], *arguments: object) -> None:
        """Report the exception that is being handled, and call `reset` to end its tunnel."""
        self.count += 1
        self._throttle(log.exception, "a tunnel or request has failed")
        try:
            reset(*arguments)
        except Exception:
            self._throttle(log.exception, "a failed tunnel or request cannot be reset")
