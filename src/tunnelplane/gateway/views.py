"""What an operator is shown of a running cluster. Fields are only ever added."""

from collections.abc import Iterable
from typing import Final, Generic, TypeVar

import msgspec

_T = TypeVar("_T")

MAX_PAGE: Final = 1000


class Page(msgspec.Struct, Generic[_T]):
    """One page of a list, merged from all gateways."""

    items: list[_T]
    # The `after` of the next page, or empty on the last.
    next: str
    total: int
    # Gateways that did not answer, whose rows are missing.
    unreachable: list[str] = []


class SessionView(msgspec.Struct):
    id: str
    identity: str
    gateway: str
    key: str
    workspace: str
    peer: str
    sdk: str
    connected_unix: float
    tunnels: int  # and requests, as caller or terminator
    draining: bool


class TunnelView(msgspec.Struct):
    """A tunnel or request, which is also its pin."""

    id: str
    gateway: str  # the caller's
    caller: str
    workspace: str
    instance: str
    instance_gateway: str
    protocol: str
    hint: str  # or a request's path
    backend: str
    opened_unix: float
    bytes_from_caller: int
    bytes_to_caller: int


class ServiceView(msgspec.Struct):
    name: str
    instances: int = 0
    tunnels: int = 0
    bytes_from_caller: int = 0
    bytes_to_caller: int = 0


class Denial(msgspec.Struct):
    """A recent refusal."""

    timestamp_unix: float
    caller: str  # an address, if it was a login
    target: str
    cause: str
    remedy: str


class Totals(msgspec.Struct):
    """The counts of one gateway."""

    gateway: str
    pump: str
    stopped: bool
    bypass_enabled: bool
    sessions: int
    tunnels: int
    bytes_from_caller: int
    bytes_to_caller: int
    bypass: dict[str, int]  # frames by result
    opens: dict[str, int]  # by result
    closes: dict[str, int]  # by reason
    global_requests_in_last_minute: int
    total_account_in_flight: int
    accounts_in_cooldown: int
    services: list[ServiceView]
    denials: list[Denial]  # oldest first


class BindingView(msgspec.Struct):
    key: str  # the API key's name
    service: str
    sticky_hash: str  # the first 32 digits of the sticky key's SHA-256
    instance: str


class BindingEventView(BindingView):
    timestamp_unix: float
    action: str  # bound, moved or borrowed


def merge_services(parts: Iterable[ServiceView]) -> list[ServiceView]:
    merged: dict[str, ServiceView] = {}
    for part in parts:
        whole = merged.setdefault(part.name, ServiceView(part.name))
        whole.instances += part.instances
        whole.tunnels += part.tunnels
        whole.bytes_from_caller += part.bytes_from_caller
        whole.bytes_to_caller += part.bytes_to_caller
    return [merged[name] for name in sorted(merged)]
