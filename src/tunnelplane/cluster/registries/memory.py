"""The embedded registry: dictionaries in this process."""

from collections import OrderedDict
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
    # For each identity, all the sessions that hold it, by gateway. One of them is in `locks`.
    holders: dict[str, dict[str, SessionRecord]] = field(default_factory=dict)
    withdrawn: set[tuple[str, str]] = field(default_factory=set)
    # Until when each target is expected, the soonest first.
    expected: OrderedDict[str, float] = field(default_factory=OrderedDict)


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
        for topic, holders in list(self._store.holders.items()):
            if holder := holders.get(self._gateway_id):
                self.release(topic, holder.session_id)
        for listener in self._store.gateways.values():
            listener.gateway_gone(self._gateway_id)

    async def claim(
        self,
        topic: str,
        holder: SessionRecord,
        replaces: str = "",
        catalog: bytes = b"",
        *,
        shared: bool = False,
    ) -> ClaimResult:
        holders, previous = self._store.holders.get(topic, {}), self._store.locks.get(topic)
        sharing = shared and previous is not None and previous.is_same_process(holder)
        if sharing and previous and previous.session_id != replaces:
            previous = holders.get(self._gateway_id)
        if previous and not (previous.session_id == replaces and previous.is_same_client(holder)):
            return ClaimResult(False, previous)
        for old in list(holders.values()):
            if not sharing or old == previous or old.gateway_id == self._gateway_id:
                self.release(topic, old.session_id)
                if old != previous or old.gateway_id != self._gateway_id:
                    self._store.gateways[old.gateway_id].lock_lost(topic, old.session_id)
        # Nothing is copied here, so a catalog can be its own id.
        holder = holder._replace(catalog_id=catalog)
        self._store.holders.setdefault(topic, {})[self._gateway_id] = holder
        self._choose_holder(topic)
        return ClaimResult(True, previous)

    def release(self, topic: str, session_id: str) -> None:
        if holder := self._holder(topic, session_id):
            del self._store.holders[topic][holder.gateway_id]
            self._store.withdrawn.discard((topic, session_id))
            self._choose_holder(topic)

    def withdraw(self, topic: str, session_id: str) -> None:
        if self._holder(topic, session_id):
            self._store.withdrawn.add((topic, session_id))
            self._choose_holder(topic)

    def set_catalog(self, topic: str, session_id: str, catalog: bytes) -> None:
        if holder := self._holder(topic, session_id):
            self._store.holders[topic][holder.gateway_id] = holder._replace(catalog_id=catalog)
            self._choose_holder(topic)

    async def catalogs(self, holders: Mapping[str, SessionRecord]) -> list[tuple[bytes, bytes]]:
        return [(holder.catalog_id, holder.catalog_id) for holder in holders.values()]

    async def services(self) -> list[str]:
        return list(self._store.services)

    def _holder(self, topic: str, session_id: str) -> SessionRecord | None:
        holders = self._store.holders.get(topic, {}).values()
        return next((each for each in holders if each.session_id == session_id), None)

    def _choose_holder(self, topic: str) -> None:
        """Bring `locks` and `services` into step with the identity's holders."""
        store, service = self._store, service_of(topic)
        holders = list(store.holders[topic].values())
        listed = [each for each in holders if (topic, each.session_id) not in store.withdrawn]
        if holders:
            store.locks[topic] = (listed or holders)[0]
        else:
            del store.locks[topic], store.holders[topic]
        if listed and service:
            store.services.setdefault(service, {})[topic] = listed[0]
        elif store.services.get(service, {}).pop(topic, None) and not store.services[service]:
            del store.services[service]

    def expect(self, topic: str, seconds: float) -> None:
        expected, now = self._store.expected, trio.current_time()
        for target in (topic, service_of(topic)):
            expected[target] = now + seconds
            expected.move_to_end(target)
        while expected and next(iter(expected.values())) <= now:
            expected.popitem(last=False)

    async def is_expected(self, target: str) -> bool:
        until = self._store.expected.get(target)
        return until is not None and until > trio.current_time()

    async def locate(self, topic: str) -> SessionRecord | None:
        return self._nearest(topic)

    def _nearest(self, topic: str) -> SessionRecord | None:
        holders = self._store.holders.get(topic)
        return (holders.get(self._gateway_id) or self._store.locks[topic]) if holders else None

    async def instances(self, service: str) -> dict[str, SessionRecord]:
        return dict(self._store.services.get(service, ()))

    async def pin(
        self, pin_id: str, target: str, workspace: str | None = None, limit: int = 0
    ) -> SessionRecord | PinRefusal:
        return self.pin_nowait(pin_id, target, workspace, limit)

    def pin_nowait(
        self, pin_id: str, target: str, workspace: str | None = None, limit: int = 0
    ) -> SessionRecord | PinRefusal:
        holder = self._nearest(target)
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
