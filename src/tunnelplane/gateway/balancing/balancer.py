"""Resolving a target to one instance, once, and pinning a tunnel or request to it."""

import hashlib
import time
from collections import deque
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Final, NamedTuple

import trio

from tunnelplane.cluster.bindings import Bindings
from tunnelplane.cluster.registries import Holder, Refusal, Registry
from tunnelplane.config.choosing import Scheduling, ServiceChoice
from tunnelplane.gateway.balancing.guards import Guards, Obstacle
from tunnelplane.net.strategies import rank
from tunnelplane.wire.globs import matches

# For this long after a start, a bound instance that is absent may just be reconnecting.
SETTLE_SECONDS: Final = 15.0
_RECENT_EVENTS: Final = 256
_ANY_SERVICE: Final = ServiceChoice(name="*")


@dataclass(slots=True)
class Wish:
    """What a caller asks to be pinned to."""

    pin_id: str
    target: str
    is_wildcard: bool
    allows: Callable[[str], bool]
    # Whose quota it uses, if any, and how many slots that has.
    workspace: str | None
    limit: int
    # A resume goes back to its instance whatever the guards say.
    resumes: bool = False
    owner: str = ""
    sticky_key: str = ""
    # Set on the way: the guard that stood before the last instance to be passed over.
    obstacle: tuple[str, Obstacle] | None = None


class Pin(NamedTuple):
    instance: str
    holder: Holder
    made_at: float


class BindingEvent(NamedTuple):
    timestamp_unix: float
    action: str  # bound, moved or borrowed
    owner: str
    name: str
    instance: str


class Pins:
    def __init__(self, registry: Registry, bindings: Bindings, guards: Guards) -> None:
        self.bindings = bindings
        self.guards = guards
        self.services: tuple[ServiceChoice, ...] = ()
        self.scheduling = Scheduling()
        self.events: deque[BindingEvent] = deque(maxlen=_RECENT_EVENTS)
        self._registry = registry
        self._settled_at = trio.current_time() + SETTLE_SECONDS

    async def pin(self, wish: Wish, local: Collection[str]) -> Pin | Refusal:
        """`local` holds this gateway's instances of the service. Raises RegistryUnavailable."""
        if not wish.is_wildcard:
            return await self._pin_first(wish, [wish.target])
        if wish.sticky_key and self.scheduling.mode != "PerformanceFirst":
            return await self._pin_sticky(wish, local)
        return await self._pin_any(wish, local)

    def release(self, pin_id: str, pin: Pin, *, used: bool) -> None:
        self._registry.unpin(pin_id)
        if used:
            self.guards.end(pin.instance)
        else:
            self.guards.undo(pin.instance, pin.made_at)

    async def _pin_any(self, wish: Wish, local: Collection[str]) -> Pin | Refusal:
        nearby = list(local)
        result = await self._pin_first(wish, self._rank(wish.target, nearby))
        if result is Refusal.OFFLINE:
            others = (await self._registry.instances(wish.target)).keys() - nearby
            result = await self._pin_first(wish, self._rank(wish.target, list(others)))
        return result

    def _rank(self, service: str, instances: list[str]) -> list[str]:
        if len(instances) < 2:
            return instances
        name = service.removeprefix("sv::")
        choice = next((c for c in self.services if matches(c.name, name, "")), _ANY_SERVICE)
        # An instance that is not listed counts as the worst that is.
        unlisted = max((each.priority for each in choice.priorities), default=0)
        unlisted += choice.strategy == "priority"

        def priority(instance: str) -> int:
            last = instance.rpartition("::")[2]
            found = (
                each.priority for each in choice.priorities if matches(each.instance, last, "")
            )
            return next(found, unlisted)

        guards = self.guards
        return rank(
            choice.strategy,
            instances,
            priority=priority,
            load=guards.in_flight,
            last_turn=guards.last_turn,
        )

    async def _pin_first(self, wish: Wish, instances: list[str]) -> Pin | Refusal:
        for instance in instances:
            if not wish.allows(instance):
                continue
            now = trio.current_time()
            if not wish.resumes and (obstacle := self.guards.obstacle(instance, now)):
                wish.obstacle = instance, obstacle
                continue
            # Counted before the wait, so that opens which wait together cannot pass a limit.
            self.guards.start(instance, now, counts_for_rates=not wish.resumes)
            try:
                found = await self._registry.pin(wish.pin_id, instance, wish.workspace, wish.limit)
            except BaseException:
                self.guards.undo(instance, now)
                raise
            if isinstance(found, Holder):
                return Pin(instance, found, now)
            self.guards.undo(instance, now)
            if found is not Refusal.OFFLINE:
                return found
        return Refusal.OFFLINE

    async def _pin_sticky(self, wish: Wish, local: Collection[str]) -> Pin | Refusal:
        # The key may be a secret, such as a cookie, so only its hash is kept and shown.
        name = f"{wish.target} {_digest(wish.sticky_key)}"
        bound = await self.bindings.find(wish.owner, name)
        if bound:
            result = await self._pin_bound(wish, local, name, bound)
            if result is not None:
                return result
        result = await self._pin_any(wish, local)
        if not isinstance(result, Pin):
            return result
        try:
            winner = await self.bindings.bind(wish.owner, name, result.instance, bound)
        except BaseException:
            self.release(wish.pin_id, result, used=False)
            raise
        if winner == result.instance:
            self._note("moved" if bound else "bound", wish, name, winner)
            return result
        # Another open with this key got there first.
        self.release(wish.pin_id, result, used=False)
        result = await self._pin_bound(wish, local, name, winner)
        return result or await self._pin_any(wish, local)

    async def _pin_bound(
        self, wish: Wish, local: Collection[str], name: str, bound: str
    ) -> Pin | Refusal | None:
        """Use the bound instance, or borrow another for now. None if the binding should move."""
        if bound in local or bound in await self._registry.instances(wish.target):
            result = await self._pin_first(wish, [bound])
            if result is not Refusal.OFFLINE:
                return result
            obstacle = self.guards.obstacle(bound, trio.current_time())
            if obstacle and obstacle.seconds > self.scheduling.max_wait_seconds:
                return None
        elif trio.current_time() >= self._settled_at:
            return None
        # Every gateway borrows the same one for this key, so its traffic stays together.
        others = (await self._registry.instances(wish.target)).keys() - {bound}
        result = await self._pin_first(wish, sorted(others, key=lambda one: _digest(name + one)))
        if isinstance(result, Pin):
            self._note("borrowed", wish, name, result.instance)
        return result

    def _note(self, action: str, wish: Wish, name: str, instance: str) -> None:
        self.events.append(BindingEvent(time.time(), action, wish.owner, name, instance))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:32]
