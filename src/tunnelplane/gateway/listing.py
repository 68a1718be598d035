"""One answer to a caller's question: the services and hints that its own rules allow."""

from collections.abc import Iterator, Sequence
from typing import Final

import trio
from msgspec.structs import replace

from tunnelplane.gateway.balancing.instances import Instances
from tunnelplane.gateway.policy import Action, Policy, Principal, Refused
from tunnelplane.gateway.policy.scopes import Scope
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.catalog import Catalog, is_address, is_literal
from tunnelplane.wire.globs import matches, scope_admits
from tunnelplane.wire.limits import KIB
from tunnelplane.wire.topics import Topic, parse_topic

MAX_LISTED_SERVICES: Final = 1000
MAX_LISTING_BYTES: Final = 256 * KIB
# Instances and hints that are looked at for one answer.
MAX_LISTING_STEPS: Final = 50_000
# Other tasks get a turn after this many.
_STEPS_PER_TURN: Final = 64

# The scopes that narrow a caller's tunnels and its requests. None where it may have none at all.
_Scopes = tuple[tuple[Scope, ...] | None, tuple[Scope, ...] | None]


class Listing:
    """One answer, while it is put together. It has no I/O, but lets other tasks run."""

    def __init__(
        self, policy: Policy, caller: Principal, request: pb.ListServicesRequest, now: float
    ) -> None:
        self.response = pb.ListServicesResponse()
        self.reachable: list[str] = []
        self._policy = policy
        self._caller = caller
        self._names_one = bool(request.service)
        self._now = now
        self._steps = self._size = 0
        # As for a resume, the policy then leaves hints and paths for its scopes to decide.
        opening = pb.TunnelOpen(authorization=request.authorization, resume=pb.Resume())
        self._action = Action.of_open(opening)

    async def consider(self, service: str) -> None:
        """Note a service if a rule may reach it. Raises Refused for one that was asked for."""
        await self._take_turns()
        try:
            action = replace(self._action, target=service)
            if not self._policy.check_target(self._caller, action, self._now).is_wildcard:
                raise Refused(closes.error(f"{service} is not a service", "ask for sv::NAME"))
        except Refused:
            if self._names_one:
                raise
        else:
            self.reachable.append(service)

    async def add(self, service: str, instances: Instances) -> None:
        merged = pb.Catalog()
        entries: dict[tuple[str, ...], pb.CatalogEntry] = {}
        seen: set[tuple[Catalog | None, _Scopes]] = set()
        for topic, catalog in list(instances.items()):
            if not await self._step():
                break
            scopes = self._scopes(service, parse_topic(topic))
            if scopes == (None, None) or (catalog, scopes) in seen:
                continue
            if catalog and not any(known for known, _ in seen):
                merged.MergeFrom(catalog.message)
                merged.ClearField("backends")
            seen.add((catalog, scopes))
            for entry in catalog.message.backends if catalog else ():
                for hint in _usable_hints(entry, scopes):
                    if not await self._step():
                        break
                    if hint is not None:
                        self._merge(merged, entries, entry, hint)
        merged.complete = all(catalog for catalog, _ in seen)
        if merged.backends or not merged.complete:
            if len(self.response.services) == MAX_LISTED_SERVICES:
                self.response.truncated = True
            else:
                self._size += len(service) + _size_besides_backends(merged)
                self.response.services.add(topic=service, catalog=merged)

    def _merge(
        self,
        merged: pb.Catalog,
        entries: dict[tuple[str, ...], pb.CatalogEntry],
        entry: pb.CatalogEntry,
        hint: str,
    ) -> None:
        # `expose` names a backend by its hint.
        name = "" if is_address(entry.name) else entry.name
        key = (entry.kind, hint, "" if hint else name)
        if (listed := entries.get(key)) is None:
            listed = entries[key] = merged.backends.add()
            listed.CopyFrom(entry)
            listed.name, listed.hints[:] = name, [hint] if hint else []
            self._size += listed.ByteSize() + 4
        listed.healthy |= entry.healthy
        listed.protocol = listed.protocol or entry.protocol

    def _scopes(self, service: str, instance: Topic) -> _Scopes:
        def scopes_for(action: Action) -> tuple[Scope, ...] | None:
            try:
                return self._policy.permit(self._caller, action, instance, self._now).scopes
            except Refused:
                return None

        tunnel = replace(self._action, target=service)
        return scopes_for(tunnel), scopes_for(replace(tunnel, kind="request"))

    async def _step(self) -> bool:
        """False once the answer is at a limit."""
        if self._steps >= MAX_LISTING_STEPS or self._size >= MAX_LISTING_BYTES:
            self.response.truncated = True
            return False
        await self._take_turns()
        return True

    async def _take_turns(self) -> None:
        self._steps += 1
        if not self._steps % _STEPS_PER_TURN:
            await trio.lowlevel.checkpoint()


def _size_besides_backends(catalog: pb.Catalog) -> int:
    return catalog.ByteSize() - sum(entry.ByteSize() for entry in catalog.backends)


def _usable_hints(entry: pb.CatalogEntry, both: _Scopes) -> Iterator[str | None]:
    """For each hint that is looked at: itself if it may be used, and else None."""
    scopes = both[entry.kind == "http"]
    if scopes is None:
        yield None
    elif entry.kind == "http":
        yield "" if all(_names_backend(scope, entry.name) for scope in scopes) else None
    else:
        for hint in _hints_to_try(entry, scopes):
            operation = f"{entry.kind} {hint}"
            usable = not is_address(hint) and all(
                scope_admits(scope.patterns, entry.name, operation) for scope in scopes
            )
            yield hint if usable else None


def _hints_to_try(entry: pb.CatalogEntry, scopes: Sequence[Scope]) -> Iterator[str]:
    """The entry's patterns and, where a scope allows only a part of one, that part."""
    named = [pattern.partition(" ")[2] for scope in scopes for pattern in scope.patterns]
    for pattern in entry.hints or [""]:
        yield pattern
        if not (is_literal(pattern) or is_address(pattern)):
            yield from (hint for hint in named if hint and matches(pattern, hint))


def _names_backend(scope: Scope, name: str) -> bool:
    backends = (pattern.partition("::")[0] for pattern in scope.patterns)
    return any(backend == "*" or matches(backend, name) for backend in backends)
