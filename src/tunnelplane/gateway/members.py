"""Which of a cluster's other gateways have fallen silent. No I/O; `now` is Unix time."""

from collections.abc import Collection, Iterable
from typing import Final

from tunnelplane.gateway.views import SilentGateway

# A gateway's id ends with its process, so one that has crashed never answers again.
REMEMBER_SECONDS: Final = 600


class Members:
    """This gateway's memory of the others. The registry forgets one when its lease ends."""

    def __init__(self) -> None:
        self._listed: set[str] = set()
        # Since when each has been silent, and when each has said that it is shutting down.
        self._silent: dict[str, float] = {}
        self._leaving: dict[str, float] = {}

    def note_listed(self, listed: set[str], now: float) -> None:
        """These are in the registry now."""
        self.note_answers(listed - self._listed, self._listed - listed, now)
        self._listed = listed
        for times in (self._silent, self._leaving):
            for gateway, since in list(times.items()):
                if gateway not in listed and now - since > REMEMBER_SECONDS:
                    del times[gateway]

    def note_answers(self, answered: Iterable[str], silent: Collection[str], now: float) -> None:
        for gateway in answered:
            self._silent.pop(gateway, None)
        for gateway in silent:
            if gateway not in self._leaving:
                self._silent.setdefault(gateway, now)

    def note_leaving(self, gateway: str, now: float) -> None:
        self._leaving[gateway] = now
        self._silent.pop(gateway, None)

    def silent(self) -> list[SilentGateway]:
        return [SilentGateway(*each) for each in sorted(self._silent.items())]
