"""Whether an open or request that was refused may go to another instance."""

from tunnelplane.wire.closes import Close
from tunnelplane.wire.errors import DeniedError, DialFailedError
from tunnelplane.wire.limits import MAX_INSTANCES_TRIED


class Refusals:
    """The refusals that one open or request has had so far."""

    def __init__(self) -> None:
        self._closes: list[Close] = []

    @property
    def instances(self) -> list[str]:
        return [close.refused_by for close in self._closes]

    def add(self, close: Close) -> bool:
        """Note a refusal, if another instance may be tried after it. Says whether."""
        is_last = len(self._closes) + 1 >= MAX_INSTANCES_TRIED
        is_denial = close.kind.error_type is DeniedError
        if is_last or is_denial or not (close.nothing_written and close.refused_by):
            return False
        self._closes.append(close)
        return True

    def most_telling(self, last: Close) -> Close:
        """Why a backend could not be reached says more than that no other instance can help."""
        if self._closes and last.kind.error_type is not DialFailedError:
            return self._closes[-1]
        return last
