"""The counts for each backend of each service, from which metrics and views are both made."""

from collections import Counter
from collections.abc import Iterator
from typing import Final

from tunnelplane.bypass.decision import RESULTS
from tunnelplane.gateway.views import OTHER, BackendHealth, ServiceView, add_traffic

# Terminators name services and backends, so there could be any number of them.
MAX_TALLIES: Final = 4096
# In place of a backend's name, since a probe never reaches the backend.
ECHO: Final = "(echo)"


class Tally:
    """The counts of one protocol's tunnels to one backend. An empty name is one not known."""

    __slots__ = (
        "backend",
        "ends",
        "frames",
        "live",
        "outcomes",
        "protocol",
        "service",
        "to_caller",
        "to_service",
    )

    def __init__(self, protocol: str, service: str, backend: str) -> None:
        self.protocol, self.service, self.backend = protocol, service, backend
        self.live = self.to_service = self.to_caller = 0
        self.frames = dict.fromkeys(RESULTS, 0)
        self.outcomes: Counter[str] = Counter()
        self.ends: Counter[str] = Counter()

    def view(self) -> ServiceView:
        service = ServiceView(self.service, 0, self.live, self.to_service, self.to_caller)
        service.outcomes, service.ends = dict(self.outcomes), dict(self.ends)
        service.bypass = {result: count for result, count in self.frames.items() if count}
        if self.backend not in ("", ECHO):
            service.backends = [BackendHealth(self.backend, self.protocol, "", 0, 0)]
            add_traffic(service.backends[0], service)
        return service


class Tallies:
    """A gateway's tallies. Those past the limit share one for each protocol."""

    def __init__(self) -> None:
        self._by_key: dict[tuple[str, str, str], Tally] = {}
        # Those that have had a tunnel. A refused caller's own text never makes a tally.
        self.services: set[str] = set()

    def __iter__(self) -> Iterator[Tally]:
        """The oldest first."""
        return iter(self._by_key.values())

    def get(self, protocol: str, service: str, backend: str) -> Tally:
        if (tally := self._by_key.get(key := (protocol, service, backend))) is None:
            if len(self._by_key) >= MAX_TALLIES:
                key = protocol, OTHER, ""
            tally = self._by_key.setdefault(key, Tally(*key))
            self.services.add(tally.service)
        return tally
