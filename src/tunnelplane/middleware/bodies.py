"""Holding the start of a body for the stages that read it, and passing all of it on."""

import io
from collections.abc import Sequence
from typing import Final, NamedTuple

import trio

from tunnelplane.middleware.capacity import BodyBudget, Reservation
from tunnelplane.middleware.codings import codings_of, decode
from tunnelplane.middleware.errors import BodyOverflow, BodyUnavailable, StageError
from tunnelplane.middleware.stages import Stage
from tunnelplane.wire.http.errors import Kind, failure
from tunnelplane.wire.http.headers import Fields, content_length, field_text, field_value
from tunnelplane.wire.http.messages import Body, BodyStream
from tunnelplane.wire.limits import KIB, MAX_FRAME_BYTES, MIB

MAX_PREFIX_BYTES: Final = 8 * MIB

# Each piece is a copy outside the budget, for as long as its reader makes it wait.
_REPLAY_BYTES: Final = 64 * KIB
_EXHAUSTED: Final = "the memory for bodies is in use; try again"


class View(NamedTuple):
    """What one stage is shown."""

    body: bytes | None = None
    truncated: bool = False
    bypass: str = ""


NO_VIEW: Final = View()


class Capture:
    """The start of a body, in a buffer as large as the largest limit of its stages."""

    def __init__(self, budget: BodyBudget, readers: Sequence[Stage], length: int | None) -> None:
        self.length = length
        self.ended = length == 0
        self._cap = max((stage.max_body_bytes for stage in readers), default=0)
        self._reservation = Reservation(budget)
        # Unlike a bytearray, it hands over its bytes without a copy.
        self._buffer = io.BytesIO()
        self._size = 0
        self._decoded: tuple[list[bytes], bytes, bool] | None = None

    def bypass(self, stage: Stage, fields: Fields) -> str:
        """Why the stage runs without the body, if it does. Raises BodyUnavailable."""
        if not stage.max_body_bytes:
            return "cap_zero"
        if not _admits(stage.content_types, fields):
            return "content_type_not_allowed"
        if stage.body == "whole":
            if (self.length or 0) > stage.max_body_bytes:
                raise _too_large(stage)
        elif not codings_of(fields):
            if (self.length or 0) > self._cap:
                return "content_length_over_cap"
            return "" if self._reserve() else "capture_budget_exhausted"
        if not self._reserve():
            raise BodyUnavailable(_EXHAUSTED)
        return ""

    async def view(self, stage: Stage, fields: Fields) -> View:
        """Raises BodyUnavailable, and whatever reading the body does."""
        if self.length == 0:
            return View(b"")
        if reason := self.bypass(stage, fields):
            return View(bypass=reason)
        await self._fill(stage)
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
        self._buffer, self._decoded = io.BytesIO(), None
        self._reservation.shrink_to(0)

    async def _fill(self, stage: Stage) -> None:
        """Have all of the body, or more of it than the buffer's size."""

    def _reserve(self) -> bool:
        return self._reservation.size > 0 or self._reservation.grow(self._cap)

    async def _decode(self, data: bytes, codings: list[bytes]) -> tuple[bytes, bool]:
        if self._decoded is None or self._decoded[0] != codings:
            if not self._reservation.grow(2 * self._cap - self._reservation.size):
                raise BodyUnavailable(_EXHAUSTED)
            decoded = await trio.to_thread.run_sync(decode, data, self.ended, codings, self._cap)
            self._decoded = codings, *decoded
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
        if self._copying:
            self._buffer.write(memoryview(data)[: max(self._cap + 1 - self._size, 0)])
        self._size += len(data)
        if last and self._size <= self._cap:
            self.ended, self.length = True, self._size

    def _reserve(self) -> bool:
        # Bytes that were sent without being copied cannot be captured later.
        return self._copying or (not self._size and super()._reserve())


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
        if not self._reserve():
            raise BodyUnavailable(_EXHAUSTED)

    def replace(self, body: bytes) -> None:
        self._hold(body)
        self.length, self._decoded = len(body), None

    def onward(self) -> Body:
        """Once the stages have run. It keeps only what it needs of its reservation."""
        self._decoded = None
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

    async def _fill(self, stage: Stage) -> None:
        if self._rest and self.length and not self._size:
            # Buffers that grow side by side leave holes in the heap, outside the budget.
            self._buffer = io.BytesIO(bytes(min(self.length, self._cap)))
        try:
            while self._rest and self._size <= self._cap:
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


def _too_large(stage: Stage) -> BodyUnavailable:
    return BodyUnavailable(f"the body exceeds its limit of {stage.max_body_bytes} bytes")


def _admits(content_types: Sequence[str], fields: Fields) -> bool:
    given = field_text(field_value(fields, b"content-type") or b"")
    media_type = given.partition(";")[0].strip().lower()
    family = media_type.partition("/")[0] + "/*"
    return any(admitted in ("*/*", family, media_type) for admitted in content_types)
