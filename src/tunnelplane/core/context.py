"""What the tunnels and requests of one end share. It outlives each session."""

from dataclasses import dataclass, field
from typing import Final

import trio

from tunnelplane.core.budget import Budgets
from tunnelplane.core.pump import Pump
from tunnelplane.core.stats import Stats
from tunnelplane.net.proxies.pool import Dialler

DEFAULT_RESUME_GRACE_SECONDS: Final = 60.0


@dataclass(slots=True)
class Context:
    pump: Pump
    # Owns a task for each tunnel and request. An error that leaves one stops the whole end.
    nursery: trio.Nursery
    # 0 turns resume off.
    resume_grace: float = DEFAULT_RESUME_GRACE_SECONDS
    stats: Stats = field(default_factory=Stats)
    budgets: Budgets = field(init=False)
    dialler: Dialler = field(init=False)

    def __post_init__(self) -> None:
        self.budgets = Budgets(self.pump)
        self.dialler = Dialler(self.nursery)
