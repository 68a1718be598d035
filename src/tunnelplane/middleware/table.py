"""The stages of one version of the file. A request keeps the table that it started with."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Final

import trio

from tunnelplane.config.middleware import Entry, MiddlewareSettings
from tunnelplane.middleware.stages import Chain, Stage

# The local programs behind a caller choose the host.
_REMEMBERED_HOSTS: Final = 1024


class StageTable:
    """The stages of one version of the file, and the count of requests that still use them."""

    def __init__(self, entries: Sequence[Entry], settings: MiddlewareSettings) -> None:
        self.entries, self.settings = entries, settings
        self.stages: list[Stage] = []
        self.chain_for = lru_cache(_REMEMBERED_HOSTS)(self._chain_for)
        self.in_flight = 0
        self._idle: trio.Event | None = None

    def _chain_for(self, host: str, backend: str | None) -> Chain:
        return Chain(stage for stage in self.stages if stage.entry.endpoints.cover(host, backend))

    def enter(self) -> None:
        self.in_flight += 1

    def leave(self) -> None:
        self.in_flight -= 1
        if self._idle is not None and not self.in_flight:
            self._idle.set()

    async def retire(self) -> None:
        """Close the stages after their last request, however long that takes."""
        try:
            self._idle = trio.Event()
            if self.in_flight:
                await self._idle.wait()
        finally:
            await self.aclose()

    async def aclose(self) -> None:
        with trio.CancelScope(shield=True):
            async with trio.open_nursery() as nursery:
                for stage in self.stages:
                    nursery.start_soon(stage.aclose)

    async def load(
        self,
        nursery: trio.Nursery,
        may_be_down: Callable[[Entry], bool],
        on_resolved: Callable[[Stage], None],
    ) -> None:
        """Make and validate every stage, or leave none open. Raises ConfigError."""
        if not self.entries:
            return
        from tunnelplane.middleware.plugins import load_plugin

        services = [service.name for service in self.settings.services]
        try:
            for index, entry in enumerate(self.entries):
                if entry.middleware in services:
                    from tunnelplane.middleware.external.stage import ServiceStage

                    stage = ServiceStage(entry, index, self.settings)
                    self.stages.append(stage)
                    await stage.start(nursery, may_be_down(entry), on_resolved)
                else:
                    self.stages.append(await load_plugin(entry, index, services))
        except BaseException:
            await self.aclose()
            raise
