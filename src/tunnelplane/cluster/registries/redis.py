"""The cluster's registry: one script in Redis, and one lease for each gateway.

All that a gateway holds lives by its lease, so a beat costs the same however many tunnels it has.
Operations go in order, and those that gather during one round trip share the next. After any
failure the gateway joins again, which replaces its part of Redis with its own copy.
"""

import contextlib
import math
from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any, Final

import trio
from coredis.exceptions import RedisError
from prometheus_client import Metric

from tunnelplane.cluster.registries.bindings import RedisBindings
from tunnelplane.cluster.registries.local_copy import LocalCopy, Operation
from tunnelplane.cluster.registries.metrics import RegistryMetrics
from tunnelplane.cluster.registries.registry import (
    ClaimResult,
    PinRefusal,
    Registry,
    RegistryListener,
    RegistryUnavailable,
    SessionRecord,
    service_of,
)
from tunnelplane.cluster.registries.script import Script, database_of, open_script
from tunnelplane.cluster.servers import ServerHealth, ServerUrl, describe, remedy_for, retry_delay
from tunnelplane.wire import closes

VERSION: Final = 1
LEASE_SECONDS: Final = 10.0
# The next three are fractions of a lease.
_BEAT: Final = 0.1
_LEAST_LEFT_FOR_WILDCARDS: Final = 0.5
# Time for every gateway to notice that Redis is empty, and to put back its locks and counts.
_REFILL: Final = 0.2
# Keeps one script to a few milliseconds of Redis's only thread.
MAX_BATCH: Final = 500
_CATALOGS_AT_ONCE: Final = 32
_GOODBYE_SECONDS: Final = 1.0
_EVICTING: Final = "it evicts keys, and may have evicted ours"
_REMEDIES: Final = {
    "read only replica": "name the primary in the registry URL",
    "'maxmemory'": "free memory there, or raise its maxmemory",
    "persist": "free its disk, or turn its snapshots off",
    "no permissions": "give the user the permissions that the manual's page on clusters lists",
    _EVICTING: "set its maxmemory-policy to noeviction, or give the gateways a Redis of their own",
}


@dataclass(slots=True)
class _Command:
    operation: Operation
    done: trio.Event | None = None
    result: Any = None
    error: RegistryUnavailable | None = None


class RedisRegistry(Registry):
    """The registry of a cluster, kept in Redis. One task sends its commands in batches."""

    def __init__(
        self, url: str, tenant: str, gateway_id: str, lease_seconds: float = LEASE_SECONDS
    ) -> None:
        self._server = ServerUrl("registry", url, port=6379, tls_port=6379)
        database_of(self._server)
        self._prefix = f"tunnelplane:{VERSION}:{{{tenant}}}:"
        self._gateway_id = gateway_id
        self._lease = lease_seconds
        self._turn = 0
        self._evictions: int | None = None
        self._local_copy = LocalCopy()
        self._commands: deque[_Command] = deque()
        self._connected = False
        self._idle = trio.lowlevel.ParkingLot()
        self._others: set[str] = set()
        self._refilled_at = self._others_back_at = -math.inf
        self._tried = trio.Event()
        self._health = ServerHealth("registry")
        self._metrics = RegistryMetrics()
        self.bindings = RedisBindings(self._ask)
        self.problem = closes.unavailable("Redis is not connected yet", "")

    async def claim(
        self,
        topic: str,
        holder: SessionRecord,
        replaces: str = "",
        catalog: bytes = b"",
        *,
        shared: bool = False,
    ) -> ClaimResult:
        lock = (holder.session_id, holder.key, holder.details, service_of(topic))
        claimed_at, previous = await self._ask(
            ("claim", topic, *lock, replaces, catalog, holder.process, shared),
            undo=("release", topic, holder.session_id),
        )
        return ClaimResult(bool(claimed_at), previous and self._holder(previous))

    def release(self, topic: str, session_id: str) -> None:
        self._tell(("release", topic, session_id))

    def withdraw(self, topic: str, session_id: str) -> None:
        self._tell(("withdraw", topic, session_id))

    def set_catalog(self, topic: str, session_id: str, catalog: bytes) -> None:
        self._tell(("set_catalog", topic, session_id, catalog))

    async def catalogs(self, holders: Mapping[str, SessionRecord]) -> list[tuple[bytes, bytes]]:
        found: list[tuple[bytes, bytes]] = []
        topics = iter(holders)
        while some := list(islice(topics, _CATALOGS_AT_ONCE)):
            found += map(tuple, await self._ask(("catalogs", some)))
        return found

    async def services(self) -> list[str]:
        found: set[str] = set()
        cursor = b"0"
        while True:
            cursor, topics = await self._ask(("scan_instances", cursor))
            found.update(service_of(topic.decode()) for topic in topics)
            if cursor == b"0":
                return list(found)

    def expect(self, topic: str, seconds: float) -> None:
        self._tell(("expect", topic, service_of(topic), math.ceil(seconds * 1000)))

    async def is_expected(self, target: str) -> bool:
        return bool(await self._ask(("is_expected", target)))

    async def locate(self, topic: str) -> SessionRecord | None:
        found = await self._ask(("locate", topic))
        return self._holder(found) if found else None

    async def instances(self, service: str) -> dict[str, SessionRecord]:
        least_ms = int(self._lease * _LEAST_LEFT_FOR_WILDCARDS * 1000)
        found = await self._ask(("instances", service, least_ms))
        return {topic.decode(): self._holder(holder) for topic, holder in found}

    async def pin(
        self, pin_id: str, target: str, workspace: str | None = None, limit: int = 0
    ) -> SessionRecord | PinRefusal:
        found = await self._ask(("pin", pin_id, target, limit, workspace), undo=("unpin", pin_id))
        return PinRefusal[found.decode()] if isinstance(found, bytes) else self._holder(found)

    def unpin(self, pin_id: str) -> None:
        self._tell(("unpin", pin_id))

    async def count(self, workspace: str) -> int:
        return int(await self._ask(("count", workspace)))

    def other_gateways(self) -> set[str]:
        return set(self._others)

    def collect(self) -> Iterable[Metric]:
        pins, gateways = len(self._local_copy.pins), len(self._others) + 1
        return self._metrics.collect(self.problem is None, pins, gateways)

    def _holder(self, fields: list[bytes]) -> SessionRecord:
        gateway_id, session_id, key, process = (fields[at].decode() for at in (0, 1, 2, 5))
        holder = SessionRecord(gateway_id, session_id, key, fields[3], fields[4], process)
        # A gateway that came and went between two beats must be reported gone too.
        if holder.gateway_id != self._gateway_id:
            self._others.add(holder.gateway_id)
        return holder

    def _tell(self, operation: Operation) -> None:
        if self._connected:
            self._commands.append(_Command(operation))
            self._idle.unpark()
        else:
            self._local_copy.apply(operation)

    async def _ask(self, operation: Operation, undo: Operation | None = None) -> Any:
        if self.problem:
            raise RegistryUnavailable(self.problem.cause, self.problem.remedy)
        command = _Command(operation, done := trio.Event())
        self._commands.append(command)
        self._idle.unpark()
        try:
            await done.wait()
        except trio.Cancelled:
            if undo:
                self._tell(undo)
            raise
        if command.error:
            raise command.error
        return command.result

    async def run(
        self,
        listener: RegistryListener,
        *,
        task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED,
    ) -> None:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(self._stay_joined, listener)
            await self._tried.wait()
            task_status.started()

    async def _stay_joined(self, listener: RegistryListener) -> None:
        while True:
            try:
                async with open_script(self._server) as script:
                    try:
                        while True:
                            await self._join(script)
                            await self._serve(script, listener)
                    except trio.Cancelled:
                        await self._leave(script)
                        raise
            except* (RedisError, OSError) as errors:
                self._metrics.errors.labels("connection").inc()
                cause = f"cannot use Redis at {self._server}: {describe(errors)}"
                usual = "check that it runs, and the user and password in the registry URL"
                self._disconnect(cause, remedy_for(cause, _REMEDIES, usual))
            self._tried.set()
            await trio.sleep(retry_delay())

    async def _join(self, script: Script) -> None:
        self._turn += 1
        self._connected = True
        results = await self._run(script, [self._local_copy.join_operation()])
        now = trio.current_time()
        if results == [0] and self._turn > 1:
            self._metrics.errors.labels("data_lost").inc()
        # Even a Redis that knows us may have started from an old snapshot.
        if self._others:
            self._others_back_at = now + self._lease
            self._refilled_at = now + self._lease * _REFILL
            self._refuse_while_refilling()

    async def _serve(self, script: Script, listener: RegistryListener) -> None:
        """Return if Redis no longer knows this gateway."""
        next_beat = trio.current_time()
        while True:
            if not self._commands:
                with trio.move_on_at(next_beat):
                    await self._idle.park()
            batch = [command.operation for command in islice(self._commands, MAX_BATCH)]
            if beating := trio.current_time() >= next_beat:
                next_beat = trio.current_time() + self._lease * _BEAT
            results = await self._run(script, [*batch, ("beat",)] if beating else batch)
            if results is None:
                self._refuse_while_refilling()
                self._fail_calls()
                return
            for result in results[: len(batch)]:
                self._finish(self._commands.popleft(), result)
            if beating:
                await self._check_evictions(script)
                self._follow_beat(listener, *results[-1])

    async def _check_evictions(self, script: Script) -> None:
        """Redis does not say what it has evicted, so only joining again puts that right."""
        before, self._evictions = self._evictions, await script.evictions()
        if before is not None and self._evictions > before:
            raise RedisError(_EVICTING)

    async def _run(self, script: Script, batch: list[Operation]) -> list[Any] | None:
        with self._metrics.latency.time():
            results: list[Any] | None = await script(
                self._prefix, self._gateway_id, self._turn, int(self._lease * 1000), batch
            )
        return results

    def _finish(self, command: _Command, result: Any) -> None:
        self._local_copy.apply(command.operation, result)
        command.result = result
        if command.done is not None:
            command.done.set()

    def _follow_beat(
        self, listener: RegistryListener, gateways: list[bytes], lost: list[bytes]
    ) -> None:
        now = trio.current_time()
        if now >= self._refilled_at:
            self.problem = None
            self._health.recovered()
        self._tried.set()
        texts = [text.decode() for text in lost]
        for topic, session_id in zip(texts[::2], texts[1::2], strict=True):
            if self._local_copy.holds(topic, session_id):
                self._local_copy.apply(("release", topic, session_id))
                listener.lock_lost(topic, session_id)
        alive = {gateway.decode() for gateway in gateways} - {self._gateway_id}
        # What cut us off from Redis may have cut the others off too. They get a lease to return.
        gone = self._others - alive if now >= self._others_back_at else set()
        self._others = (self._others | alive) - gone
        for gateway_id in gone:
            listener.gateway_gone(gateway_id)

    async def _leave(self, script: Script) -> None:
        with (
            trio.move_on_after(_GOODBYE_SECONDS, shield=True),
            contextlib.suppress(RedisError, OSError),
        ):
            await self._run(script, [("leave",)])

    def _refuse(self, cause: str, remedy: str) -> None:
        self.problem = self._health.failed(cause, remedy)

    def _refuse_while_refilling(self) -> None:
        self._refuse(
            f"Redis at {self._server} may have lost data, and the gateways are refilling it",
            "try again in a few seconds",
        )

    def _disconnect(self, cause: str, remedy: str) -> None:
        self._connected = False
        self._refuse(cause, remedy)
        self._fail_calls()

    def _fail_calls(self) -> None:
        problem = self.problem or closes.unavailable("the gateway has stopped", "")
        while self._commands:
            command = self._commands.popleft()
            command.error = RegistryUnavailable(problem.cause, problem.remedy)
            self._finish(command, None)
