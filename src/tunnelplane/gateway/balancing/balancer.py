"""Resolving a target to one instance, once, and pinning a tunnel or request to it."""

import hashlib
import time
from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Final, NamedTuple

import msgspec
import trio

from tunnelplane.cluster.bindings import Bindings
from tunnelplane.cluster.registries import PinRefusal, Registry, SessionRecord
from tunnelplane.config.choosing import ServiceChoice
from tunnelplane.config.gateway import GatewayConfig
from tunnelplane.gateway.balancing.directory import Directory
from tunnelplane.gateway.balancing.guards import Guards, Obstacle
from tunnelplane.gateway.balancing.instances import NO_INSTANCES, Instances, Offers
from tunnelplane.net.strategies import rank
from tunnelplane.wire.catalog import Offer, Wanted
from tunnelplane.wire.globs import matches

# For this long after a start, a bound instance that is absent may just be reconnecting.
SETTLE_SECONDS: Final = 15.0
_RECENT_EVENTS: Final = 256
_ANY_SERVICE: Final = ServiceChoice(name="*")


class Guarded(NamedTuple):
    """An instance that was passed over, and the guard that stood before it."""

    instance: str
    obstacle: Obstacle


class PinRequest(msgspec.Struct):
    """What a caller asks to be pinned to."""

    pin_id: str
    target: str
    is_wildcard: bool
    allows: Callable[[str], bool]
    # Whose quota it uses, if any, and how many slots that has.
    workspace: str | None
    limit: int
    wanted: Wanted
    # A resume goes back to its instance whatever the guards say.
    resumes: bool = False
    echo: bool = False
    owner: str = ""
    sticky_key: str = ""
    # The instances that have refused this open.
    tried: Collection[str] = ()
    # Set during the search, to the last instance that a guard held back.
    guarded: Guarded | None = None


class Pin(NamedTuple):
    """A tunnel's claim on one instance, and on a slot of its quota."""

    instance: str
    holder: SessionRecord
    made_at: float
    offer: Offer


class BindingEvent(NamedTuple):
    """A change to a sticky binding, or a loan in its place."""

    timestamp_unix: float
    action: str  # bound, moved or borrowed
    owner: str
    name: str
    instance: str


class Balancer:
    """The chooser of instances, among those that offer what is wanted.

    Healthy ones come first, and then local ones. Strategy, sticky key and guards settle the rest.
    """

    def __init__(self, registry: Registry, bindings: Bindings, config: GatewayConfig) -> None:
        self.bindings = bindings
        self.guards = Guards(config.compliance)
        self.events: deque[BindingEvent] = deque(maxlen=_RECENT_EVENTS)
        self.directory = Directory(registry)
        self._registry = registry
        self._now = trio.lowlevel.current_clock().current_time
        self._settled_at = self._now() + SETTLE_SECONDS
        self.configure(config)

    def configure(self, config: GatewayConfig) -> None:
        self._services, self._scheduling = config.services, config.scheduling
        self.guards.configure(config.compliance)

    async def pin(self, request: PinRequest, local: Instances) -> Pin | PinRefusal | Guarded:
        """`local` holds this gateway's instances of the service. Raises RegistryUnavailable."""
        if not request.is_wildcard:
            named = NO_INSTANCES
            if self._needs_catalog(request):
                named = await self.directory.instance(request.target)
            result = await self._pin_first(request, [request.target], _named(request, named))
        elif self._is_sticky(request):
            result = await self._pin_sticky(request, local)
        else:
            result = await self._pin_any(request, local)
        return request.guarded if request.guarded and result is PinRefusal.OFFLINE else result

    def pin_nowait(self, request: PinRequest, local: Instances) -> Pin | PinRefusal:
        """`pin`, if the target or a local instance settles it. Else it raises trio.WouldBlock."""
        if self._registry.must_be_awaited or self._is_sticky(request):
            raise trio.WouldBlock
        if request.is_wildcard:
            offers = local.offers(request.wanted).healthy
            instances = self._rank(request.target, list(offers))
        elif self._needs_catalog(request):
            raise trio.WouldBlock
        else:
            offers, instances = _named(request, NO_INSTANCES), [request.target]
        for instance, now in self._candidates(request, instances, offers):
            found = self._registry.pin_nowait(
                request.pin_id, instance, request.workspace, request.limit
            )
            if result := self._settle(instance, now, offers[instance], found):
                return result
        raise trio.WouldBlock

    def may_have_other(self, wanted: Wanted, tried: Collection[str], local: Instances) -> bool:
        """False if it is sure, without asking the registry, that no untried instance offers it."""
        healthy, unhealthy, _ = local.offers(wanted)
        untried = (topic for group in (healthy, unhealthy) for topic in group if topic not in tried)
        return any(untried) or bool(self._registry.other_gateways())

    async def has_healthy(self, request: PinRequest, local: Instances) -> bool:
        """Whether `pin` would find a healthy instance. Raises RegistryUnavailable."""
        here = local.offers(request.wanted)
        there = await self._elsewhere(request, here)
        return any(
            instance not in request.tried
            and request.allows(instance)
            and not self.guards.obstacle(instance, self._now(), offer.backend)
            for instance, offer in (here.healthy | there.healthy).items()
        )

    def _needs_catalog(self, request: PinRequest) -> bool:
        """For a named instance, only a cooldown and an echo depend on its catalog."""
        return request.echo or (self.guards.enabled and not request.resumes)

    def _is_sticky(self, request: PinRequest) -> bool:
        return bool(request.sticky_key) and self._scheduling.mode != "PerformanceFirst"

    def release(self, pin_id: str, pin: Pin, *, used: bool) -> None:
        self._registry.unpin(pin_id)
        if used:
            self.guards.end(pin.instance)
        else:
            self.guards.undo(pin.instance, pin.made_at)

    async def _pin_any(self, request: PinRequest, local: Instances) -> Pin | PinRefusal:
        here = local.offers(request.wanted)
        result = await self._pin_best(request, here.healthy)
        if result is not PinRefusal.OFFLINE:
            return result
        there = await self._elsewhere(request, here)
        result = await self._pin_best(request, there.healthy, here.unhealthy, there.unhealthy)
        if result is PinRefusal.OFFLINE and not (request.guarded or request.tried):
            # None that the caller may use offers it. The terminator's refusal says what to do.
            result = await self._pin_best(request, here.lacking, there.lacking)
        return result

    async def _elsewhere(self, request: PinRequest, here: Offers) -> Offers:
        """The instances that are not among this gateway's."""
        everywhere = (await self.directory.instances(request.target)).offers(request.wanted)
        if not any(here):
            return everywhere
        local = here.healthy | here.unhealthy | here.lacking
        return Offers(*({key: each[key] for key in each.keys() - local} for each in everywhere))

    async def _pin_best(
        self, request: PinRequest, *groups: Mapping[str, Offer]
    ) -> Pin | PinRefusal:
        """The strategy's choice, from the first group that has a candidate."""
        for offers in groups:
            ranked = self._rank(request.target, list(offers))
            if (result := await self._pin_first(request, ranked, offers)) is not PinRefusal.OFFLINE:
                return result
        return PinRefusal.OFFLINE

    def _rank(self, service: str, instances: list[str]) -> list[str]:
        if len(instances) < 2:
            return instances
        name = service.removeprefix("sv::")
        choice = next((c for c in self._services if matches(c.name, name, "")), _ANY_SERVICE)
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

    async def _pin_first(
        self, request: PinRequest, instances: Iterable[str], offers: Mapping[str, Offer]
    ) -> Pin | PinRefusal:
        for instance, now in self._candidates(request, instances, offers):
            try:
                found = await self._registry.pin(
                    request.pin_id, instance, request.workspace, request.limit
                )
            except BaseException:
                self.guards.undo(instance, now)
                raise
            if result := self._settle(instance, now, offers[instance], found):
                return result
        return PinRefusal.OFFLINE

    def _candidates(
        self, request: PinRequest, instances: Iterable[str], offers: Mapping[str, Offer]
    ) -> Iterator[tuple[str, float]]:
        """Those that the policy and the guards allow, each with its start counted."""
        for instance in instances:
            if instance in request.tried or not request.allows(instance):
                continue
            now, backend = self._now(), offers[instance].backend
            if not request.resumes and (obstacle := self.guards.obstacle(instance, now, backend)):
                request.guarded = Guarded(instance, obstacle)
                continue
            # Counted before the wait, so that opens which wait together cannot pass a limit.
            self.guards.start(instance, now, counts_for_rates=not request.resumes)
            yield instance, now

    def _settle(
        self, instance: str, now: float, offer: Offer, found: SessionRecord | PinRefusal
    ) -> Pin | PinRefusal | None:
        """What the registry's answer for a candidate leads to. None means the next one."""
        if isinstance(found, SessionRecord):
            return Pin(instance, found, now, offer)
        self.guards.undo(instance, now)
        return None if found is PinRefusal.OFFLINE else found

    async def _pin_sticky(self, request: PinRequest, local: Instances) -> Pin | PinRefusal:
        # The key may be a secret, such as a cookie, so only its hash is kept and shown.
        name = f"{request.target} {_digest(request.sticky_key)}"
        bound = await self.bindings.find(request.owner, name)
        if bound:
            result = await self._pin_bound(request, local, name, bound)
            if result is not None:
                return result
        result = await self._pin_any(request, local)
        if not isinstance(result, Pin):
            return result
        try:
            winner = await self.bindings.bind(request.owner, name, result.instance, bound)
        except BaseException:
            self.release(request.pin_id, result, used=False)
            raise
        if winner == result.instance:
            self._note("moved" if bound else "bound", request, name, winner)
            return result
        # Another open with this key got there first.
        self.release(request.pin_id, result, used=False)
        result = await self._pin_bound(request, local, name, winner)
        return result or await self._pin_any(request, local)

    async def _pin_bound(
        self, request: PinRequest, local: Instances, name: str, bound: str
    ) -> Pin | PinRefusal | None:
        """Use the bound instance, or borrow another for now. None if the binding should move."""
        here = local.offers(request.wanted)
        there = None if bound in here.healthy else await self._elsewhere(request, here)
        if there and bound not in local and not any(bound in group for group in there):
            if self._now() >= self._settled_at:
                return None
        elif bound in (healthy := here.healthy if bound in local else (there or here).healthy):
            result = await self._pin_first(request, [bound], healthy)
            if result is not PinRefusal.OFFLINE:
                return result
            obstacle = self.guards.obstacle(bound, self._now(), healthy[bound].backend)
            if obstacle and obstacle.seconds > self._scheduling.max_wait_seconds:
                return None
        there = there or await self._elsewhere(request, here)
        return await self._borrow(request, name, bound, here, there)

    async def _borrow(
        self, request: PinRequest, name: str, bound: str, here: Offers, there: Offers
    ) -> Pin | PinRefusal:
        healthy, unhealthy = here.healthy | there.healthy, here.unhealthy | there.unhealthy
        healthy.pop(bound, None)
        for offers in (healthy, unhealthy):
            # Every gateway borrows the same one for this key, so its traffic stays together.
            ranked = sorted(offers, key=lambda one: (one != bound, _digest(name + one)))
            result = await self._pin_first(request, ranked, offers)
            if isinstance(result, Pin) and result.instance != bound:
                self._note("borrowed", request, name, result.instance)
            if result is not PinRefusal.OFFLINE:
                return result
        if request.guarded or request.tried:
            return PinRefusal.OFFLINE
        return await self._pin_best(request, here.lacking, there.lacking)

    def _note(self, action: str, request: PinRequest, name: str, instance: str) -> None:
        self.events.append(BindingEvent(time.time(), action, request.owner, name, instance))


def _named(request: PinRequest, found: Instances) -> dict[str, Offer]:
    """The offer of the instance that the target names. It is tried whatever its catalog says."""
    unknown = {request.target: Offer(request.wanted, from_catalog=False)}
    if not found:
        return unknown
    healthy, unhealthy, lacking = found.offers(request.wanted)
    return healthy or unhealthy or lacking


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:32]
