"""Sticky bindings in Redis. No gateway has a copy, so they last as long as Redis's data."""

from collections.abc import Awaitable, Callable
from typing import Any

from tunnelplane.cluster import bindings
from tunnelplane.cluster.bindings import Binding
from tunnelplane.cluster.registries.local_copy import Operation


class RedisBindings:
    """The sticky bindings of a cluster."""

    def __init__(self, ask: Callable[[Operation], Awaitable[Any]]) -> None:
        self._ask = ask

    async def find(self, owner: str, name: str) -> str:
        return str(await self._ask(("find_binding", owner, name)), "utf-8")

    async def bind(self, owner: str, name: str, instance: str, replaces: str) -> str:
        operation = ("bind", owner, name, instance, replaces, bindings.MAX_BINDINGS_PER_KEY)
        return str(await self._ask(operation), "utf-8")

    async def page(self, after: tuple[str, str], limit: int) -> list[Binding]:
        page = []
        for binding, instance in await self._ask(("page_bindings", *after, limit)):
            owner, _, name = binding.decode().rpartition("\0")
            page.append(Binding(owner, name, instance.decode()))
        return page

    async def count(self) -> int:
        return int(await self._ask(("count_bindings",)))

    async def clear(self) -> int:
        return int(await self._ask(("clear_bindings",)))
