"""Following a response of any length for one stage, without holding it up."""

from collections import deque
from collections.abc import Awaitable, Callable, Iterator
from typing import Final

import trio

from tunnelplane.middleware.bodies import View, declared_bypass
from tunnelplane.middleware.capacity import BodyBudget, Reservation
from tunnelplane.middleware.codings import DECODER_BYTES, StreamDecoder, codings_of
from tunnelplane.middleware.errors import BodyUnavailable, BudgetSpent, StageError
from tunnelplane.middleware.stages import Stage
from tunnelplane.wire.http.headers import Fields
from tunnelplane.wire.limits import KIB, MIB

# How far a stage may lag behind one response.
MAX_BACKLOG_BYTES: Final = 64 * MIB
# Small pieces are joined up to this size while they wait, and decoded ones as they are made.
_BATCH_BYTES: Final = 256 * KIB


class Follower:
    """One `tail` or `stream` stage's copy of one response.

    A plain tail is kept as it passes. All else waits in a backlog, for a task of its own.
    """

    def __init__(
        self,
        budget: BodyBudget,
        nursery: trio.Nursery,
        stage: Stage,
        fields: Fields,
        show: Callable[[bytes], Awaitable[object]],
    ) -> None:
        """`show` gives a `stream` stage its next piece, and may raise StageError."""
        self.error: StageError | None = None
        self._budget, self._nursery, self._stage, self._show = budget, nursery, stage, show
        self._bypass = declared_bypass(stage, fields)
        self._codings = codings_of(fields)
        self._decoder: StreamDecoder | None = None
        self._reservation = Reservation(budget)
        self._backlog: deque[bytearray] = deque()
        # It counts the batch that is being worked on too.
        self._backlog_bytes = 0
        self._tail = bytearray()
        self._cut = False
        self._working: trio.Event | None = None
        self._scope = trio.CancelScope()

    def add(self, data: bytes) -> None:
        if self.error or self._bypass or not data:
            return
        try:
            if self._stage.body == "tail" and not self._codings:
                self._keep(data)
            else:
                self._enqueue(data)
        except StageError as error:
            self._fail(error)

    async def view(self, ended: bool) -> View:
        """What the stage's last call is shown. Raises StageError, for a tail."""
        if self._bypass:
            return View(bypass=self._bypass)
        if self._working is not None:
            await self._working.wait()
        if ended and self._decoder and not self._decoder.complete and not self.error:
            self._fail(BodyUnavailable("the body does not match its Content-Encoding"))
        if self._stage.body == "stream":
            return View(b"", truncated=bool(self.error) or not ended)
        if self.error:
            raise self.error
        tail, self._tail = bytes(self._tail), bytearray()
        return View(tail, self._cut or not ended)

    def release(self) -> None:
        self._scope.cancel()
        self._backlog.clear()
        self._tail, self._decoder = bytearray(), None
        self._reservation.shrink_to(0)

    def _fail(self, error: StageError) -> None:
        self.error = error.with_traceback(None)
        self.release()

    def _reserve(self) -> None:
        decoders = DECODER_BYTES * len(self._codings)
        if not self._reservation.resize(decoders + self._backlog_bytes + len(self._tail)):
            raise BudgetSpent

    def _keep(self, data: bytes) -> None:
        limit = self._stage.max_body_bytes
        self._cut |= len(self._tail) + len(data) > limit
        self._tail += memoryview(data)[-limit:]
        del self._tail[:-limit]
        self._reserve()

    def _enqueue(self, data: bytes) -> None:
        self._backlog_bytes += len(data)
        if self._backlog_bytes > MAX_BACKLOG_BYTES:
            raise BodyUnavailable(f"it fell {MAX_BACKLOG_BYTES} bytes behind the response")
        self._reserve()
        if not self._backlog or len(self._backlog[-1]) + len(data) > _BATCH_BYTES:
            self._backlog.append(bytearray())
        self._backlog[-1] += data
        if self._working is None:
            self._working, self._scope = trio.Event(), trio.CancelScope()
            self._nursery.start_soon(self._work, self._working)

    async def _work(self, done: trio.Event) -> None:
        try:
            with self._scope:
                while self._backlog:
                    batch = bytes(self._backlog.popleft())
                    await (self._decode(batch) if self._codings else self._pass_on(batch))
                    await trio.lowlevel.checkpoint_if_cancelled()
                    self._backlog_bytes -= len(batch)
                    self._reserve()
        except StageError as error:
            self._fail(error)
        finally:
            self._working = None
            done.set()

    async def _decode(self, batch: bytes) -> None:
        self._decoder = self._decoder or StreamDecoder(self._codings)
        pieces = self._decoder.feed(batch)
        while True:
            async with self._budget.decoding:
                data = await trio.to_thread.run_sync(_gather, pieces)
            await trio.lowlevel.checkpoint_if_cancelled()
            await self._pass_on_decoded(data)
            if len(data) < _BATCH_BYTES:
                return

    async def _pass_on_decoded(self, data: bytes) -> None:
        self._backlog_bytes += len(data)
        self._reserve()
        await self._pass_on(data)
        self._backlog_bytes -= len(data)

    async def _pass_on(self, data: bytes) -> None:
        limit = self._stage.max_body_bytes
        if self._stage.body == "tail":
            self._keep(data)
        else:
            for start in range(0, len(data), limit):
                await self._show(data[start : start + limit])


def _gather(pieces: Iterator[bytes]) -> bytes:
    batch = bytearray()
    while len(batch) < _BATCH_BYTES and (piece := next(pieces, None)) is not None:
        batch += piece
    return bytes(batch)
