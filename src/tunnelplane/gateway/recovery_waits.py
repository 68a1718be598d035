"""Opens that wait while an end, or this gateway, is reconnecting."""

import math
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field
from typing import Final
from weakref import WeakValueDictionary

import trio

from tunnelplane.cluster.registries import Registry, RegistryUnavailable
from tunnelplane.gateway.admission import NoInstance
from tunnelplane.gateway.in_force import InForce
from tunnelplane.gateway.policy import Refused
from tunnelplane.gateway.session_table import RETURN_SECONDS
from tunnelplane.gateway.tunnel import CallerSide
from tunnelplane.wire.closes import CloseKind

_RETRY_SECONDS: Final = 0.025
# So many queues at once ask that often. With more, each asks less often.
_QUICK_QUEUES: Final = 8


@dataclass
class _Queues:
    """The waiting opens of one caller for one service."""

    # By target, and by whether they are resumes. Only the holder of a lock asks again.
    turns: dict[tuple[str, bool], trio.Lock] = field(default_factory=dict)
    resumed_at: float = -math.inf


class RecoveryWaits:
    """The part that lets an open wait for an instance that is about to return, or for a slot.

    The opens that piled up during an outage come in a burst, which is why they wait for slots.
    """

    def __init__(self, in_force: InForce, registry: Registry) -> None:
        self._in_force = in_force
        self._registry = registry
        self._started_at = trio.current_time()
        self._queues = WeakValueDictionary[tuple[str, str], _Queues]()
        self._asking = 0

    def awaits_slot(self, side: CallerSide, refusal: Refused) -> bool:
        """Whether this is the refusal of a burst from a caller who has just returned."""
        is_full = refusal.close.kind is CloseKind.QUOTA
        return is_full and side.began < side.session.returned_at + self._seconds

    async def pin(self, side: CallerSide, pin: Callable[[], Awaitable[None]]) -> None:
        """Call `pin` until it succeeds, or may wait no longer. Raises its last refusal."""
        try:
            return await pin()
        except Refused as refusal:
            if not (self.awaits_slot(side, refusal) or await self._awaits_instance(side, refusal)):
                raise
        with trio.move_on_at(side.began + self._seconds):
            return await self._pin_in_turn(side, pin)
        return await pin()

    @property
    def _seconds(self) -> float:
        return self._in_force.config.reconnect_wait_ms / 1000

    async def _awaits_instance(self, side: CallerSide, refusal: Refused) -> bool:
        if not (isinstance(refusal, NoInstance) and self._seconds):
            return False
        if side.began < self._started_at + RETURN_SECONDS:
            return True
        try:
            return await self._registry.is_expected(side.action.target)
        except RegistryUnavailable:
            return False

    async def _pin_in_turn(self, side: CallerSide, pin: Callable[[], Awaitable[None]]) -> None:
        target, resumes = side.action.target, side.action.resumes
        service = "::".join(target.split("::")[:2])
        queues = self._queues.setdefault((side.session.id, service), _Queues())
        async with queues.turns.setdefault((target, resumes), trio.Lock()):
            self._asking += 1
            try:
                while not await self._try(queues, resumes, pin):
                    await trio.sleep(_RETRY_SECONDS * max(self._asking / _QUICK_QUEUES, 1))
            finally:
                self._asking -= 1

    async def _try(
        self, queues: _Queues, resumes: bool, pin: Callable[[], Awaitable[None]]
    ) -> bool:
        # While resumes are getting through, they have the slots.
        if not resumes and trio.current_time() < queues.resumed_at + _RETRY_SECONDS:
            return False
        if close := self._in_force.why_unavailable(resumes):
            raise Refused(close)
        try:
            await pin()
        except Refused as refusal:
            if isinstance(refusal, NoInstance) or refusal.close.kind is CloseKind.QUOTA:
                return False
            raise
        if resumes:
            queues.resumed_at = trio.current_time()
        return True
