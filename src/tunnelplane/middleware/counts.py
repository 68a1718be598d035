"""What middleware counts. `metrics` turns it into Prometheus's form."""

from collections import Counter, defaultdict
from typing import Final

from tunnelplane.histogram import Histogram
from tunnelplane.middleware.errors import ERROR_KINDS

_BUCKETS: Final = (0.0001, 0.00025, 0.001, 0.0025, 0.01, 0.025, 0.1, 0.25, 0.5, 1, 5, 30)


class Counts:
    """The counts of all chains. A label comes from the file or our code, never from a request."""

    def __init__(self) -> None:
        # By entry, target and outcome.
        self.requests: Counter[tuple[str, str, str]] = Counter()
        # By target and reason.
        self.bypasses: Counter[tuple[str, str]] = Counter()
        # These are by entry, and by one more label.
        self.errors: Counter[tuple[str, str]] = Counter()
        self.rejected_metadata: Counter[tuple[str, str]] = Counter()
        self.blocked_headers: Counter[tuple[str, str]] = Counter()
        self.findings: Counter[tuple[str, str]] = Counter()
        self.durations: defaultdict[str, Histogram] = defaultdict(lambda: Histogram(_BUCKETS))
        self.admission_refusals = 0
        self.tunnel_refusals = 0

    def introduce(self, entry: str) -> None:
        """A series must exist before its first event for a rate to show that."""
        self.durations.setdefault(entry, Histogram(_BUCKETS))
        for kind in ERROR_KINDS:
            self.errors[entry, kind] += 0
        for severity in ("low", "medium", "high"):
            self.findings[entry, severity] += 0
