"""What an operator is shown of a running cluster. Fields are only ever added."""

from collections.abc import Iterable, Mapping
from typing import Final, Generic, NamedTuple, TypeVar

import msgspec

from tunnelplane.bypass.decision import HIT

_T = TypeVar("_T")

MAX_PAGE: Final = 1000
# Shown for one service, the unhealthy ones first.
MAX_BACKENDS_SHOWN: Final = 256
# The outcomes of an open that an operator should see as a refusal.
REFUSALS: Final = (
    *("denied", "unavailable", "quota", "invalid"),
    *("refused", "dial_failed", "resume_failed"),
)
OTHER: Final = "(other)"


class Search(NamedTuple):
    """What an operator looks for, and which page of it."""

    after: str
    limit: int
    words: str


class Page(msgspec.Struct, Generic[_T]):
    """One page of a list, merged from all gateways."""

    items: list[_T]
    # The `after` of the next page, or empty on the last.
    next: str
    total: int
    # Gateways that did not answer, whose rows are missing.
    unreachable: list[str] = []


class FoundPage(Page[_T], kw_only=True):
    """A page of the rows that match a filter. `total` counts only those."""

    # How many of them come before this page. It is given only with a filter, even an empty one.
    offset: int | msgspec.UnsetType = msgspec.UNSET


class SilentGateway(msgspec.Struct):
    """A gateway that does not answer, or has left the registry without saying that it would."""

    gateway: str
    since_unix: float


class BackendView(msgspec.Struct):
    """One entry of an instance's catalog."""

    name: str
    kind: str
    protocol: str
    healthy: bool


class BackendHealth(msgspec.Struct):
    """One backend of a service: at how many instances it is healthy or not, and its traffic."""

    name: str
    kind: str
    protocol: str
    healthy: int
    unhealthy: int
    # These are as in ServiceView.
    tunnels: int = 0
    bytes_from_caller: int = 0
    bytes_to_caller: int = 0
    outcomes: dict[str, int] = {}
    ends: dict[str, int] = {}
    bypass: dict[str, int] = {}
    hit_rate: float | None = None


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
    backends: list[BackendView] = []
    round_trip_ms: float | None = None  # of its link; None until a ping is answered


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
    # These three, like `id`, start again at a resume.
    opened_unix: float
    bytes_from_caller: int
    bytes_to_caller: int
    # These four go on. A gateway of the first release leaves them empty.
    lifelong_id: str = ""
    started_unix: float = 0
    total_bytes_from_caller: int = 0
    total_bytes_to_caller: int = 0
    peer: str = ""  # the caller's address
    backend_source: str = ""  # the terminator's own address towards the backend


class ServiceView(msgspec.Struct):
    name: str
    instances: int = 0
    tunnels: int = 0
    bytes_from_caller: int = 0
    bytes_to_caller: int = 0
    backends: list[BackendHealth] = []
    outcomes: dict[str, int] = {}  # opens, by `Outcome.open_name`
    ends: dict[str, int] = {}  # those that had opened, by `Outcome.end_name`
    bypass: dict[str, int] = {}  # frames by result
    hit_rate: float | None = None  # 0 to 1, or None before the first frame


class Denial(msgspec.Struct):
    """A recent refusal, with its repeats. The time is that of the latest."""

    timestamp_unix: float
    caller: str  # an address, if it was a login
    target: str
    cause: str
    remedy: str
    count: int = 1
    first_unix: float = 0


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
    outcomes: dict[str, int] = {}  # as in ServiceView, with opens to unknown services too
    # Why it is not ready, unless that is only an operator's stop.
    problem: str = ""
    # It answers the calls that filter tunnels and sessions.
    searches: bool = False


class BindingView(msgspec.Struct):
    key: str  # the API key's name
    service: str
    sticky_hash: str  # the first 32 digits of the sticky key's SHA-256
    instance: str


class BindingEventView(BindingView):
    timestamp_unix: float
    action: str  # bound, moved or borrowed


def add_traffic(whole: ServiceView | BackendHealth, part: ServiceView | BackendHealth) -> None:
    whole.tunnels += part.tunnels
    whole.bytes_from_caller += part.bytes_from_caller
    whole.bytes_to_caller += part.bytes_to_caller
    _add_counts(whole.outcomes, part.outcomes)
    _add_counts(whole.ends, part.ends)
    _add_counts(whole.bypass, part.bypass)
    if frames := sum(whole.bypass.values()):
        whole.hit_rate = whole.bypass.get(HIT, 0) / frames


def _add_counts(whole: dict[str, int], part: Mapping[str, int]) -> None:
    for name, count in part.items():
        whole[name] = whole.get(name, 0) + count


def merge_services(parts: Iterable[ServiceView]) -> list[ServiceView]:
    merged: dict[str, ServiceView] = {}
    for part in parts:
        whole = merged.setdefault(part.name, ServiceView(part.name))
        whole.instances += part.instances
        add_traffic(whole, part)
        whole.backends += part.backends
    for whole in merged.values():
        whole.backends = _merge_backends(whole.backends)
    return [merged[name] for name in sorted(merged)]


def _merge_backends(parts: Iterable[BackendHealth]) -> list[BackendHealth]:
    merged: dict[tuple[str, str], BackendHealth] = {}
    for part in parts:
        empty = BackendHealth(part.name, part.kind, part.protocol, 0, 0)
        whole = merged.setdefault((part.name, part.kind), empty)
        whole.protocol = whole.protocol or part.protocol
        add_traffic(whole, part)
        whole.healthy += part.healthy
        whole.unhealthy += part.unhealthy
    ordered = sorted(merged.values(), key=lambda each: (not each.unhealthy, each.name))
    return ordered[:MAX_BACKENDS_SHOWN]
