"""What the tunnels and requests of one end share."""

from typing import Final

from tunnelplane.core.budget import Budgets, Holder
from tunnelplane.core.pump import Pump
from tunnelplane.core.resume_queues import ResumeQueues
from tunnelplane.core.session import Session
from tunnelplane.core.stats import Stats
from tunnelplane.core.timers import Timers
from tunnelplane.net.proxies.pool import Dialler
from tunnelplane.wire.closes import Close

DEFAULT_RESUME_GRACE_SECONDS: Final = 60.0


class Context:
    """What the tunnels and requests of one end share. It outlives each session."""

    def __init__(self, pump: Pump, dialler: Dialler, resume_grace: float) -> None:
        self.pump = pump
        self.dialler = dialler
        # 0 turns resume off.
        self.resume_grace = resume_grace
        self.stats = Stats()
        self.budgets = Budgets(pump)
        self.timers = Timers()
        self.resume_queues = ResumeQueues(self.timers)
        # Those that are not released yet. What an application leaves open is reset at the end.
        self.tunnels: set[Holder] = set()
        # The refusal of all new tunnels, while a caller drains.
        self.stopping: Close | None = None

    def why_full(self, session: Session, caller: str, *, reserves: bool) -> Close | None:
        """The refusal for a caller's new work, if its budget has no room for that."""
        window = session.reserved_window if reserves else 0
        return self.stopping or self.budgets.why_full(caller, session.caller_memory_bytes, window)
