"""The way from a relay's sandboxes to its gateway."""

from collections import Counter
from typing import Final

import trio

from tunnelplane.core.connection import Connection
from tunnelplane.core.session import Session
from tunnelplane.logs import Throttle, get_logger
from tunnelplane.sidecar.relay.rules import DENIALS, ChainDepth, Rules, unavailable

log = get_logger(__name__)

MAX_LOGGED_REFUSALS: Final = 200


class Upstream:
    """The connection that all sandboxes share, with the rules on what they may send on it."""

    def __init__(self, connection: Connection, rules: Rules) -> None:
        self.rules = rules
        self.depth = ChainDepth()
        self.draining = False
        self._connection = connection
        self._throttle = Throttle(burst=MAX_LOGGED_REFUSALS)
        # By code. A series must exist before its first event for a rate to show that.
        self.refusals = Counter(dict.fromkeys(DENIALS, 0))

    def session(self, *, for_opening: bool = False) -> Session:
        """Raises RelayError."""
        if for_opening and self.draining:
            raise unavailable("the relay is shutting down", "try again")
        if (session := self._connection.session) is None:
            raise unavailable("the relay has no link to its gateway", "try again")
        return session

    def on_depth(self, depth: int) -> None:
        self.depth.observe(depth, trio.current_time())

    def report(self, sandbox: str, code: str, cause: str, remedy: str, **asked: object) -> None:
        self.refusals[code] += 1
        grant = self.rules.grant or None
        fields = {"identity": self._connection.identity, "grant": grant, **asked}
        fields |= {"cause": f"{code}: {cause}", "remedy": remedy}
        self._throttle(log.warning, "relay refused", sandbox=sandbox, code=code, **fields)
