"""Holding the start of a body for the stages that read it, and passing all of it on."""

import io
from collections.abc import Sequence
from typing import Final, NamedTuple

import trio

from tunnelplane.middleware.capacity import BodyBudget, Reservation
from tunnelplane.middleware.codings import codings_of, decode
from tunnelplane.middleware.errors import BodyOverflow, BodyUnavailable, BudgetSpent, StageError
from tunnelplane.middleware.stages import Stage
from tunnelplane.wire.http.errors import Kind, failure
from tunnelplane.wire.http.headers import Fields, content_length, field_text, field_value
from tunnelplane.wire.http.messages import Body, BodyStream
from tunnelplane.wire.limits import KIB, MAX_FRAME_BYTES, MIB

MAX_PREFIX_BYTES: Final = 8 * MIB

# Each piece is a copy outside the budget, for as long as its reader makes it wait.
_REPLAY_BYTES: Final = 64 * KIB
_GROWING_BYTES: Final = 16 * KIB


class View(NamedTuple):
    """What one stage is shown."""

    body: bytes | None = None
    truncated: bool = False
    bypass: str = ""


NO_VIEW: Final = View()


class Capture:
    """The start of a body, up to the largest limit of its stages. It reserves what it holds."""

    def __init__(self, budget: BodyBudget, readers: Sequence[Stage], length: int | None) -> None:
        self.length = length
        self.ended = length == 0
        self._cap = max((stage.max_body_bytes for stage in readers), default=0)
        self._budget = budget
        self._reservation, self._decoded_reservation = Reservation(budget), Reservation(budget)
        # Unlike a bytearray, it hands over its bytes without a copy.
        self._buffer = io.BytesIO()
        self._size = 0
        self._decoded: tuple[list[bytes], bytes, bool] | None = None

    def bypass(self, stage: Stage, fields: Fields) -> str:
        """Why the stage runs without the body, if it does. Raises BodyUnavailable."""
        if reason := declared_bypass(stage, fields):
            return reason
        if stage.body == "whole":
            if (self.length or 0) > stage.max_body_bytes:
                raise _too_large(stage)
        elif not codings_of(fields) and (self.length or 0) > self._cap:
            return "content_length_over_cap"
        return ""

    async def view(self, stage: Stage, fields: Fields) -> View:
        """Raises BodyUnavailable, and whatever reading the body does."""
        if self.length == 0:
            return View(b"")
        if reason := self.bypass(stage, fields):
            return View(bypass=reason)
        if not await self._fill(stage):
            if stage.body == "whole" or codings_of(fields):
                raise BudgetSpent
            return View(bypass="capture_budget_exhausted")
        data, ended, limit = self._buffer.getvalue(), self.ended, stage.max_body_bytes
        if stage.body == "whole" and len(data) > limit:
            raise _too_large(stage)
        if data and (codings := codings_of(fields)):
            data, ended = await self._decode(data, codings)
        truncated = not ended or len(data) > limit
        if truncated and stage.body == "whole":
            raise _too_large(stage) if len(data) > limit else BodyUnavailable("the body was cut")
        return View(data[:limit], truncated)

    def release(self) -> None:
        self._buffer = io.BytesIO()
        self._reservation.shrink_to(0)
        self._forget_decoded()

    async def _fill(self, stage: Stage) -> bool:
        """Have all of the body, or more of it than any stage reads. False if memory ran out."""
        raise NotImplementedError

    def _reserve(self, size: int) -> bool:
        return self._reservation.resize(min(size, self._cap))

    def _forget_decoded(self) -> None:
        self._decoded = None
        self._decoded_reservation.shrink_to(0)

    async def _decode(self, data: bytes, codings: list[bytes]) -> tuple[bytes, bool]:
        if self._decoded is None or self._decoded[0] != codings:
            async with self._budget.decoding:
                made = await trio.to_thread.run_sync(decode, data, self.ended, codings, self._cap)
            if not self._decoded_reservation.resize(len(made[0])):
                raise BudgetSpent
            self._decoded = codings, *made
        return self._decoded[1:]


class ResponseCapture(Capture):
    """A capture of a response, copied from what has already been sent to the caller."""

    _copying = False

    def start(self, readers: Sequence[Stage], fields: Fields) -> None:
        for stage in readers if self.length != 0 else ():
            try:
                self._copying |= not self.bypass(stage, fields)
            except BodyUnavailable:
                continue  # It fails in its turn.

    def add(self, data: bytes, last: bool) -> None:
        if self._copying and not self._reserve(self._size + len(data)):
            self._copying = False
            self.release()
        if self._copying:
            self._buffer.write(memoryview(data)[: max(self._cap + 1 - self._size, 0)])
        self._size += len(data)
        if last and self._size <= self._cap:
            self.ended, self.length = True, self._size

    async def _fill(self, stage: Stage) -> bool:
        return self._copying


class RequestCapture(Capture):
    """A capture of a request, read when a stage first asks. It then replays the whole body."""

    def __init__(
        self, budget: BodyBudget, readers: Sequence[Stage], body: Body, fields: Fields, upgrade: str
    ) -> None:
        super().__init__(
            budget, readers, len(body) if isinstance(body, bytes) else content_length(fields)
        )
        self._upgrade = upgrade
        self._rest: BodyStream | None = None
        if isinstance(body, bytes):
            self._hold(body)
        else:
            self._rest, self.ended = body, False

    def bypass(self, stage: Stage, fields: Fields) -> str:
        if self._upgrade and stage.body == "prefix" and not codings_of(fields):
            return self._upgrade
        return super().bypass(stage, fields)

    def check_replacement(self, stage: Stage, view: View, body: bytes) -> None:
        if view.body is None or view.truncated:
            raise StageError("it replaced a body that it had not read whole")
        if len(body) > stage.max_body_bytes:
            raise StageError(f"its new body exceeds its limit of {stage.max_body_bytes} bytes")

    def replace(self, body: bytes) -> None:
        """Raises BudgetSpent, with nothing changed."""
        if not self._reserve(len(body)):
            raise BudgetSpent
        self._hold(body)
        self.length = len(body)
        self._forget_decoded()

    def onward(self) -> Body:
        """Once the stages have run. It keeps only what it needs of its reservation."""
        self._forget_decoded()
        self._reservation.shrink_to(self._size)
        if self._rest is None and self._size <= MAX_FRAME_BYTES:
            return self._buffer.getvalue()
        self._buffer.seek(0)
        return self

    async def receive(self) -> bytes:
        if data := self._buffer.read(_REPLAY_BYTES):
            return data
        self.release()
        return await self._rest.receive() if self._rest else b""

    def _hold(self, body: bytes) -> None:
        self._buffer, self._size, self._rest, self.ended = io.BytesIO(body), len(body), None, True

    async def _fill(self, stage: Stage) -> bool:
        # Buffers that grow side by side leave holes in the heap, outside the budget. So a body
        # whose length is stated gets its buffer whole, once its start has arrived.
        expected = min(self.length or 0, self._cap)
        try:
            while True:
                whole = self._size >= _GROWING_BYTES and expected > self._reservation.size
                needed = max(expected if whole else 0, self._size, self._reservation.size)
                if not self._reserve(needed):
                    return False
                if not self._rest or self._size > self._cap:
                    break
                if whole:
                    start, self._buffer = self._buffer.getvalue(), io.BytesIO(bytes(expected))
                    self._buffer.write(start)
                if data := await self._rest.receive():
                    self._size += self._buffer.write(data)
                else:
                    self._rest, self.ended = None, True
        finally:
            self._buffer.truncate(self._size)
        if self.length is None:
            if self._rest and stage.body == "whole":
                raise BodyOverflow(f"the chunked body exceeds {self._cap} bytes")
            self.length = self._size if self.ended else None
        elif self._size > self.length or (self.ended and self._size < self.length):
            cause = "the request's body does not match its Content-Length"
            raise failure(Kind.DECODE_FAILED, cause, "correct it, or leave it out")
        return True


def declared_bypass(stage: Stage, fields: Fields) -> str:
    """Why the stage, by what it has declared, reads no body with these fields."""
    if not stage.max_body_bytes:
        return "cap_zero"
    return "" if _admits(stage.content_types, fields) else "content_type_not_allowed"


def _too_large(stage: Stage) -> BodyUnavailable:
    return BodyUnavailable(f"the body exceeds its limit of {stage.max_body_bytes} bytes")


def _admits(content_types: Sequence[str], fields: Fields) -> bool:
    given = field_text(field_value(fields, b"content-type") or b"")
    media_type = given.partition(";")[0].strip().lower()
    family = media_type.partition("/")[0] + "/*"
    return any(admitted in ("*/*", family, media_type) for admitted in content_types)
