"""The way from a relay's sandboxes to its gateway."""

import trio

from tunnelplane.core.connection import Connection
from tunnelplane.core.session import Session
from tunnelplane.logs import Throttle, get_logger
from tunnelplane.sidecar.relay.rules import ChainDepth, Rules, unavailable

log = get_logger(__name__)


class Upstream:
    """The connection that all sandboxes share, with the rules on what they may send on it."""

    def __init__(self, connection: Connection, rules: Rules) -> None:
        self.rules = rules
        self.depth = ChainDepth()
        self.draining = False
        self._connection = connection
        self._throttle = Throttle(burst=20)

    def session(self, *, for_opening: bool = False) -> Session:
        """Raises RelayError."""
        if for_opening and self.draining:
            raise unavailable("the relay is shutting down", "try again")
        if (session := self._connection.session) is None:
            raise unavailable("the relay has no link to its gateway", "try again")
        return session

    def on_depth(self, depth: int) -> None:
        self.depth.observe(depth, trio.current_time())

    def report(self, sandbox: str, cause: str, remedy: str) -> None:
        self._throttle(log.warning, "relay refused", sandbox=sandbox, cause=cause, remedy=remedy)
