"""The embedded registry: dictionaries in this process."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import trio
from prometheus_client import Metric

from tunnelplane.cluster.registries.metrics import RegistryMetrics
from tunnelplane.cluster.registries.registry import (
    ClaimResult,
    PinRefusal,
    Registry,
    RegistryListener,
    SessionRecord,
    service_of,
)


@dataclass
class MemoryStore:
    """The data of embedded registries. Those that share one are a cluster."""

    gateways: dict[str, RegistryListener] = field(default_factory=dict)
    locks: dict[str, SessionRecord] = field(default_factory=dict)
    services: dict[str, dict[str, SessionRecord]] = field(default_factory=dict)
    counts: dict[str, int] = field(default_factory=dict)


class MemoryRegistry(Registry):
    """The embedded registry."""

    must_be_awaited = False

    def __init__(self, gateway_id: str, store: MemoryStore | None = None) -> None:
        self._gateway_id = gateway_id
        self._store = store or MemoryStore()
        # A pin's workspace. Its target is in the gateway's route, which is in this process too.
        self._pins: dict[str, str | None] = {}
        self._metrics = RegistryMetrics()

    async def run(
        self,
        listener: RegistryListener,
        *,
        task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED,
    ) -> None:
        self._store.gateways[self._gateway_id] = listener
        try:
            task_status.started()
            await trio.sleep_forever()
        finally:
            self._leave()

    def _leave(self) -> None:
        del self._store.gateways[self._gateway_id]
        for pin_id in list(self._pins):
            self.unpin(pin_id)
        for topic, holder in list(self._store.locks.items()):
            if holder.gateway_id == self._gateway_id:
                self.release(topic, holder.session_id)
        for listener in self._store.gateways.values():
            listener.gateway_gone(self._gateway_id)

    async def claim(
        self, topic: str, holder: SessionRecord, replaces: str = "", catalog: bytes = b""
    ) -> ClaimResult:
        previous = self._store.locks.get(topic)
        if previous and (previous.key, previous.session_id) != (holder.key, replaces):
            return ClaimResult(False, previous)
        # Nothing is copied here, so a catalog can be its own id.
        self._store.locks[topic] = holder = holder._replace(catalog_id=catalog)
        if service := service_of(topic):
            self._store.services.setdefault(service, {})[topic] = holder
        if previous and previous.gateway_id != self._gateway_id:
            self._store.gateways[previous.gateway_id].lock_lost(topic, previous.session_id)
        return ClaimResult(True, previous)

    def release(self, topic: str, session_id: str) -> None:
        if self._holds(topic, session_id):
            self.withdraw(topic, session_id)
            del self._store.locks[topic]

    def withdraw(self, topic: str, session_id: str) -> None:
        service = service_of(topic)
        if self._holds(topic, session_id) and service in self._store.services:
            self._store.services[service].pop(topic, None)
            if not self._store.services[service]:
                del self._store.services[service]

    def set_catalog(self, topic: str, session_id: str, catalog: bytes) -> None:
        if self._holds(topic, session_id):
            locks, listed = self._store.locks, self._store.services.get(service_of(topic), {})
            locks[topic] = locks[topic]._replace(catalog_id=catalog)
            if topic in listed:
                listed[topic] = locks[topic]

    async def catalogs(self, holders: Mapping[str, SessionRecord]) -> list[tuple[bytes, bytes]]:
        return [(holder.catalog_id, holder.catalog_id) for holder in holders.values()]

    async def services(self) -> list[str]:
        return list(self._store.services)

    def _holds(self, topic: str, session_id: str) -> bool:
        holder = self._store.locks.get(topic)
        return holder is not None and holder.session_id == session_id

    async def locate(self, topic: str) -> SessionRecord | None:
        return self._store.locks.get(topic)

    async def instances(self, service: str) -> dict[str, SessionRecord]:
        return dict(self._store.services.get(service, ()))

    async def pin(
        self, pin_id: str, target: str, workspace: str | None = None, limit: int = 0
    ) -> SessionRecord | PinRefusal:
        return self.pin_nowait(pin_id, target, workspace, limit)

    def pin_nowait(
        self, pin_id: str, target: str, workspace: str | None = None, limit: int = 0
    ) -> SessionRecord | PinRefusal:
        holder = self._store.locks.get(target)
        if holder is None:
            return PinRefusal.OFFLINE
        if workspace is not None:
            count = self._store.counts.get(workspace, 0)
            if count >= limit:
                return PinRefusal.OVER_QUOTA
            self._store.counts[workspace] = count + 1
        self._pins[pin_id] = workspace
        return holder

    def unpin(self, pin_id: str) -> None:
        workspace = self._pins.pop(pin_id, None)
        if workspace is not None:
            self._store.counts[workspace] -= 1
            if not self._store.counts[workspace]:
                del self._store.counts[workspace]

    async def count(self, workspace: str) -> int:
        return self._store.counts.get(workspace, 0)

    def other_gateways(self) -> set[str]:
        return self._store.gateways.keys() - {self._gateway_id}

    def collect(self) -> Iterable[Metric]:
        return self._metrics.collect(True, len(self._pins), len(self._store.gateways))
