"""What a gateway may ask of a registry.

Each operation is atomic, and one gateway's operations take effect in the order of the calls. What
a gateway holds lasts until it lets go or dies: nothing needs renewing, and a registry that has lost
its data is refilled. A cancelled or failed `claim` or `pin` leaves nothing behind.
"""

import enum
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from typing import NamedTuple, Protocol

import trio
from prometheus_client import Metric

from tunnelplane.cluster.bindings import Bindings
from tunnelplane.wire.closes import Close
from tunnelplane.wire.errors import UnavailableError


class RegistryUnavailable(UnavailableError):
    """The registry cannot answer now. This is raised at once while it has a `problem`."""


class SessionRecord(NamedTuple):
    """The session that holds an identity."""

    gateway_id: str
    session_id: str
    # Names the credential. Only the same one can take the identity over.
    key: str
    # Whatever other gateways need to know of the session. The registry does not read it.
    details: bytes = b""
    # Set by the registry. It is equal for equal catalogs, and empty for none.
    catalog_id: bytes = b""
    # Names the client's process, if it has given a secret. The same one can take over too.
    process: str = ""

    def is_same_client(self, other: "SessionRecord") -> bool:
        return self.key == other.key or self.is_same_process(other)

    def is_same_process(self, other: "SessionRecord") -> bool:
        return bool(self.process) and self.process == other.process


class ClaimResult(NamedTuple):
    """The answer to a claim on an identity."""

    granted: bool
    # Who was displaced or, if the claim was refused, who stands in the way.
    previous: SessionRecord | None


class PinRefusal(enum.Enum):
    """Why the registry made no pin."""

    OFFLINE = enum.auto()
    OVER_QUOTA = enum.auto()


class RegistryListener(Protocol):
    """What a registry reports to, on the Trio thread. Neither method may raise."""

    def lock_lost(self, topic: str, session_id: str) -> None:
        """A session of this gateway has lost its identity to one on another gateway."""

    def gateway_gone(self, gateway_id: str) -> None:
        """Another gateway has stopped or died. Its locks, pins and counts have gone with it."""


class Registry(ABC):
    """What all gateways must agree on: who holds each identity, and the pins."""

    # Why the registry cannot answer now, or None.
    problem: Close | None = None
    # False if `pin_nowait` works.
    must_be_awaited = True
    # Sticky bindings that all gateways share, if this registry outlives them.
    bindings: Bindings | None = None

    @abstractmethod
    async def run(
        self, listener: RegistryListener, *, task_status: trio.TaskStatus[None] = ...
    ) -> None:
        """Keep this gateway alive until cancelled. It has started once it has tried to connect."""

    @abstractmethod
    async def claim(
        self,
        topic: str,
        holder: SessionRecord,
        replaces: str = "",
        catalog: bytes = b"",
        *,
        shared: bool = False,
    ) -> ClaimResult:
        """Lock an identity that is free, or is held by the same client and the session `replaces`.

        With `shared`, one process may hold it by one session on each gateway. `locate` and `pin`
        then prefer this gateway's, and the identity is locked, and listed, as long as one is.
        """

    @abstractmethod
    def release(self, topic: str, session_id: str) -> None:
        """Unlock an identity, if that session still holds it."""

    @abstractmethod
    def withdraw(self, topic: str, session_id: str) -> None:
        """Leave a draining session out of `instances`. It keeps its lock."""

    @abstractmethod
    def set_catalog(self, topic: str, session_id: str, catalog: bytes) -> None:
        """Replace the catalog of an identity that the session holds. It is not read here."""

    @abstractmethod
    async def catalogs(self, holders: Mapping[str, SessionRecord]) -> list[tuple[bytes, bytes]]:
        """For each of these topics, its `catalog_id` and its catalog as they are now."""

    @abstractmethod
    async def services(self) -> list[str]:
        """Each bare `sv::NAME` that has an instance, or may have."""

    @abstractmethod
    def expect(self, topic: str, seconds: float) -> None:
        """Note that an identity is likely to connect again within this time."""

    @abstractmethod
    async def is_expected(self, target: str) -> bool:
        """Whether this identity, or an instance of this service, is expected."""

    @abstractmethod
    async def locate(self, topic: str) -> SessionRecord | None: ...

    @abstractmethod
    async def instances(self, service: str) -> dict[str, SessionRecord]:
        """The instances of a bare `sv::NAME`, by topic, whose locks have 5 s or more left."""

    @abstractmethod
    async def pin(
        self, pin_id: str, target: str, workspace: str | None = None, limit: int = 0
    ) -> SessionRecord | PinRefusal:
        """Find a concrete target, and pin a tunnel or request to it under a new id.

        With a `workspace` (the empty one too), the pin takes one of that workspace's `limit` slots.
        """

    def pin_nowait(
        self, pin_id: str, target: str, workspace: str | None = None, limit: int = 0
    ) -> SessionRecord | PinRefusal:
        """`pin`, for a registry that needs no server. Any other raises trio.WouldBlock."""
        raise trio.WouldBlock

    @abstractmethod
    def unpin(self, pin_id: str) -> None:
        """Drop a pin of this gateway and free its slot. An unknown id is ignored."""

    @abstractmethod
    async def count(self, workspace: str) -> int:
        """The slots in use, on all gateways."""

    @abstractmethod
    def other_gateways(self) -> set[str]:
        """Those that have not been reported gone. A new one shows within a second."""

    @abstractmethod
    def collect(self) -> Iterable[Metric]:
        """The `tunnelplane_registry_*` metrics: a registry is a Prometheus collector."""


def service_of(topic: str) -> str:
    """`sv::NAME` for an instance of a service, and empty for any other identity."""
    return topic.rpartition("::")[0] if topic.startswith("sv::") else ""
