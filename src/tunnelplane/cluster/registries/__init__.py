"""Registries hold what all gateways must agree on: identity locks, pins and counts."""

from tunnelplane.cluster.registries.memory import MemoryRegistry, MemoryStore
from tunnelplane.cluster.registries.registry import (
    ClaimResult,
    PinRefusal,
    Registry,
    RegistryListener,
    RegistryUnavailable,
    SessionRecord,
)
from tunnelplane.cluster.servers import needs_cluster_extra

__all__ = [
    "ClaimResult",
    "MemoryRegistry",
    "MemoryStore",
    "PinRefusal",
    "Registry",
    "RegistryListener",
    "RegistryUnavailable",
    "SessionRecord",
    "make_registry",
]


def make_registry(url: str, tenant: str, gateway_id: str) -> Registry:
    """The registry that a config's `registry` names. `gateway_id` must be new at each start."""
    if url == "memory":
        return MemoryRegistry(gateway_id)
    with needs_cluster_extra("registry"):
        from tunnelplane.cluster.registries.redis import RedisRegistry
    return RedisRegistry(url, tenant, gateway_id)
