"""A gateway's own copy of what it holds in Redis, from which Redis is refilled."""

from typing import Any, NamedTuple

# A name in registry.lua, and its arguments.
Operation = tuple[Any, ...]


class _Lock(NamedTuple):
    topic: str
    session_id: str
    key: str
    details: bytes
    service: str
    claimed_at: int
    catalog: bytes
    process: str
    shared: bool


class LocalCopy:
    """What this gateway holds in Redis, kept so that it can be put back if Redis loses it."""

    def __init__(self) -> None:
        self._locks: dict[str, _Lock] = {}
        self.pins: dict[str, tuple[str, str, str | None]] = {}

    def join_operation(self) -> Operation:
        return ("join", list(self._locks.values()), list(self.pins.values()))

    def holds(self, topic: str, session_id: str) -> bool:
        return topic in self._locks and self._locks[topic].session_id == session_id

    def apply(self, operation: Operation, result: Any = None) -> None:
        """Mirror an operation. Without a result from Redis, no claim or pin takes effect."""
        match operation, result:
            case ("pin", pin_id, target, _, workspace), list():
                self.pins[pin_id] = (pin_id, target, workspace)
            case ("unpin", pin_id), _:
                self.pins.pop(pin_id, None)
            case ("claim", topic, session_id, key, details, service, _, *client), [at, _] if at:
                self._locks[topic] = _Lock(topic, session_id, key, details, service, at, *client)
            case ("release", topic, session_id), _ if self.holds(topic, session_id):
                del self._locks[topic]
            case ("set_catalog", topic, session_id, catalog), _ if self.holds(topic, session_id):
                self._locks[topic] = self._locks[topic]._replace(catalog=catalog)
            case ("withdraw", topic, session_id), _ if self.holds(topic, session_id):
                self._locks[topic] = self._locks[topic]._replace(service="")
