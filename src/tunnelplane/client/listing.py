"""What a caller may reach, as rows."""

from typing import NamedTuple

from tunnelplane.core.connection import Connection
from tunnelplane.core.services import list_services
from tunnelplane.logs import Throttle, get_logger

log = get_logger(__name__)

_throttle = Throttle(interval=600, burst=1)


class ServiceEntry(NamedTuple):
    """One hint of one service that the caller may use."""

    service: str  # sv::NAME
    # It may be a pattern. Empty if the backend takes any hint, or none.
    hint: str = ""
    backend: str = ""
    kind: str = ""  # tcp, udp, ws or http
    protocol: str = ""  # postgres, mysql or redis, if the service says
    # None for a service that does not say what it offers. Then only `service` is set.
    healthy: bool | None = None


async def list_entries(connection: Connection) -> list[ServiceEntry]:
    """Raises a TunnelplaneError."""
    answer = await list_services(connection)
    if answer.truncated:
        cause, remedy = "there is more than one answer holds", "name the others yourself"
        _throttle(log.warning, "the list of services is cut short", cause=cause, remedy=remedy)
    entries: list[ServiceEntry] = []
    for service in answer.services:
        entries += [
            ServiceEntry(service.topic, hint, one.name, one.kind, one.protocol, one.healthy)
            for one in service.catalog.backends
            for hint in one.hints or [""]
        ] or [ServiceEntry(service.topic)]
    return sorted(entries, key=lambda entry: entry[:4])
