"""The instances of each service on all gateways, with their catalogs."""

from collections.abc import Mapping
from typing import Final
from weakref import WeakValueDictionary

from tunnelplane.cluster.registries import Registry, SessionRecord
from tunnelplane.gateway.balancing.instances import NO_INSTANCES, Instances
from tunnelplane.wire.catalog import Catalog, decode_catalog

_SERVICES_KEPT: Final = 1024


class Directory:
    """The reader of instances from the registry. It fetches a catalog only when that is new.

    Its methods raise RegistryUnavailable.
    """

    def __init__(self, registry: Registry) -> None:
        self._registry = registry
        self._last: dict[str, tuple[dict[str, SessionRecord], Instances]] = {}
        self._catalogs = WeakValueDictionary[bytes, Catalog]()

    async def instances(self, service: str) -> Instances:
        holders = await self._registry.instances(service)
        if not holders:
            self._last.pop(service, None)
            return NO_INSTANCES
        if (last := self._last.get(service)) and last[0] == holders:
            return last[1]
        instances, is_current = await self._with_catalogs(holders)
        if is_current:
            self._last[service] = holders, instances
            if len(self._last) > _SERVICES_KEPT:
                del self._last[next(iter(self._last))]
        return instances

    def forget(self, service: str) -> None:
        """Let go of its catalogs, since nobody is charged for one that has been replaced."""
        self._last.pop(service, None)

    async def instance(self, topic: str) -> Instances:
        """That one alone, if it is connected."""
        holder = await self._registry.locate(topic)
        return (await self._with_catalogs({topic: holder}))[0] if holder else NO_INSTANCES

    async def _with_catalogs(self, holders: Mapping[str, SessionRecord]) -> tuple[Instances, bool]:
        """The flag is False if a catalog has changed since `holders` was read."""
        by_id = {each.catalog_id: self._catalogs.get(each.catalog_id) for each in holders.values()}
        # One holder stands for all that have the same catalog.
        topics = {each.catalog_id: topic for topic, each in holders.items() if each.catalog_id}
        missing = {topic: holders[topic] for id, topic in topics.items() if by_id[id] is None}
        found = await self._registry.catalogs(missing) if missing else []
        newer: dict[str, Catalog | None] = {}
        for (topic, holder), (id, encoded) in zip(missing.items(), found, strict=True):
            catalog = decode_catalog(encoded)
            if catalog and id == holder.catalog_id:
                by_id[id] = self._catalogs[id] = catalog
            else:
                newer[topic] = catalog
        catalogs = {topic: by_id[holder.catalog_id] for topic, holder in holders.items()}
        return Instances(catalogs | newer), not newer
