"""One end of a tunnel, from its open to its close."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum
from typing import Final, Self

import trio

from tunnelplane.core.channel import Channel, close_for
from tunnelplane.core.context import Context
from tunnelplane.core.pump import EndpointCounts, EndpointOptions, Framing
from tunnelplane.core.session import Session
from tunnelplane.core.stats import Labels
from tunnelplane.logs import Throttle, get_logger
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.limits import MAX_FRAME_BYTES

log = get_logger(__name__)

# How long a reader may leave what a closed peer sent unread.
MAX_DRAIN_STALL_SECONDS: Final = 600.0
# Counts are polled, so that a frame costs nothing. A tunnel ends up to a quarter late.
_IDLE_CHECKS: Final = 4
_DROP_REPORT_SECONDS: Final = 0.25
_STOPPED: Final = closes.reset("the other end stopped")

_throttle_drops: Final = Throttle(interval=10)


def log_close(throttle: Throttle, event: str, close: closes.Close, **fields: object) -> None:
    """Warn of what someone can mend. A peer's reset is ordinary."""
    if close.remedy or close.kind is not closes.CloseKind.RESET:
        throttle(log.warning, event, **fields, cause=close.text, remedy=close.remedy)
    else:
        log.debug(event, **fields, cause=close.text)


class State(Enum):
    OPENING = "the backend has not been reached yet"
    OPEN = "data flows"
    SUSPENDED = "the path is lost, and the local side waits for a resume"
    DRAINING = "the peer has closed normally, and what it sent is being delivered"
    CLOSED = "nothing more is sent"


_NEXT: Final = {
    State.OPENING: (State.OPEN, State.DRAINING, State.CLOSED),
    State.OPEN: (State.SUSPENDED, State.DRAINING, State.CLOSED),
    State.SUSPENDED: (State.OPEN, State.CLOSED),
    State.DRAINING: (State.CLOSED,),
    State.CLOSED: (),
}


class Tunnel(Channel):
    """Its owner holds it in a `with` block, and runs `run` for as long as it lives."""

    __slots__ = (
        "_budget",
        "_caller",
        "_changes",
        "_context",
        "_dropped",
        "_held",
        "_loss",
        "_pause",
        "_released",
        "_scope",
        "id",
        "idle_timeout",
        "labels",
        "options",
        "session",
        "state",
        "token",
    )

    def __init__(
        self,
        context: Context,
        session: Session,
        id: str,
        options: EndpointOptions,
        labels: Labels,
        *,
        caller: str = "",
        idle_timeout: float = math.inf,
    ) -> None:
        self.state = State.OPENING
        self.id = id
        # None once the gateway knows the id no more.
        self.session: Session | None = session
        self.options = options
        self.labels = labels
        self.idle_timeout = idle_timeout
        # Set if both ends will resume it.
        self.token = ""
        self._context = context
        self._caller = caller
        self._changes = trio.lowlevel.ParkingLot()
        self._scope: trio.CancelScope | None = None
        self._pause: trio.CancelScope | None = None
        self._dropped = 0
        self._loss = closes.NORMAL
        self._released = False
        memory = context.budgets.add(caller, self, session.caller_memory_bytes)
        self._budget, self._held = memory.budget, 0
        super().__init__(session.stream, id, options, memory.budget)
        session.claim(id, self)
        context.stats.add(self)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.reset(_STOPPED)

    @property
    def resumable(self) -> bool:
        return bool(self.token)

    @property
    def queued(self) -> int:
        return self.endpoint.queued + self._held

    def hold(self, size: int) -> None:
        """Charge the caller for `size` bytes that the reader keeps, in place of the last figure."""
        if size != self._held and not self._released:
            self._budget.charge(size - self._held)
            self._held = size

    def close(self, close: closes.Close = closes.NORMAL) -> None:
        """Close from this end, behind what has been written."""
        if self.state is State.CLOSED:
            return
        if self.state is State.SUSPENDED:
            # What was written cannot follow, so a resume under way must not end cleanly.
            self._tell_gateway(_STOPPED if close.is_normal else close)
        elif self.session:
            self.send_message(pb.UpstreamMessage(tunnel_close=close.to_message(self.id)))
        self._end(close)

    def reset(self, close: closes.Close) -> None:
        """Close at once if it is still open, and give back all that it holds."""
        if self._released:
            return
        self.hold(0)
        self._released = True
        if self._carries_datagrams:
            self._report_drops(self.endpoint.counts())
        self._context.stats.remove(self, self.failure or close)
        self.endpoint.close(discard=self.state is not State.CLOSED)
        self._tell_gateway(close)
        self._end(close)
        self._context.budgets.remove(self._caller, self)
        self._announce_change()

    @contextmanager
    def until_closed(self) -> Iterator[trio.CancelScope]:
        """Cancel the block if the tunnel closes abnormally. One block at a time."""
        try:
            with trio.CancelScope() as self._scope:
                if self.failure and not self.failure.is_normal:
                    self._scope.cancel()
                yield self._scope
        finally:
            self._scope = None

    async def wait_while(self, state: State) -> None:
        while self.state is state:
            await self._changes.park()

    async def wait_closed(self) -> closes.Close:
        while self.failure is None:
            await self._changes.park()
        return self.failure

    async def wait_read(self) -> None:
        """After `run`: wait until Python has read what arrived, or has given the tunnel up."""
        while not self._released and self.endpoint.queued:
            await self._changes.park()

    async def run(self) -> closes.Close:
        """Watch over the tunnel until it closes, and return why it did."""
        moved, quiet_since = 0, trio.current_time()
        while self.failure is None:
            if end := self.endpoint.end:
                self._on_endpoint_end(close_for(end, self.options.max_bytes, "max_bytes"))
            elif self.state is State.SUSPENDED:
                await self._sit_out_loss()
                quiet_since = trio.current_time()
            elif (limit := self._idle_limit()) == math.inf and not self._carries_datagrams:
                await self._changes.park()
            else:
                with trio.move_on_after(limit / _IDLE_CHECKS) as self._pause:
                    await self._changes.park()
                self._pause = None
                counts = self.endpoint.counts()
                self._report_drops(counts)
                if (total := counts.sent + counts.delivered) != moved:
                    moved, quiet_since = total, trio.current_time()
                elif trio.current_time() - quiet_since >= limit and not self.endpoint.end:
                    self.close(self._idle_close(limit))
        return self.failure

    def wake(self) -> None:
        super().wake()
        if self.endpoint.end:
            self._announce_change()
        elif self._pause and self._carries_datagrams:
            # Perhaps a drop. Looking later bounds the work that a flood of them makes.
            self._pause.relative_deadline = min(self._pause.relative_deadline, _DROP_REPORT_SECONDS)
            self._pause = None

    def receive_nowait(self, max_bytes: int = MAX_FRAME_BYTES) -> bytes | None:
        if self.failure:
            self._announce_change()
        return super().receive_nowait(max_bytes)

    def check_sendable(self) -> None:
        if self.state is State.DRAINING:
            raise closes.reset("the other end has closed the tunnel").to_error()
        super().check_sendable()

    def on_message(self, message: pb.DownstreamMessage) -> None:
        if message.HasField("tunnel_close"):
            self._on_close(closes.Close.from_message(message.tunnel_close))
        elif message.HasField("error"):
            self._on_close(closes.error(f"{message.error.code}: {message.error.message}"))

    def on_session_end(self, close: closes.Close) -> None:
        self._on_close(close)

    @property
    def _carries_datagrams(self) -> bool:
        return self.options.framing is Framing.DATAGRAM

    def _announce_change(self) -> None:
        if self._changes:
            self._changes.unpark_all()

    def _move_to(self, state: State) -> None:
        assert state in _NEXT[self.state], (self.state, state)
        self.state = state
        self._announce_change()

    def _opened(self, token: str) -> None:
        self.token = token
        if not token:
            self.endpoint.stop_retaining()
        if self.state is State.OPENING:
            self._move_to(State.OPEN)

    def _end(self, close: closes.Close) -> None:
        if self.state is State.CLOSED:
            return
        self._give_up_id()
        self._move_to(State.CLOSED)
        self.fail(close)
        if self._scope and not close.is_normal:
            self._scope.cancel()

    def _claim(self, session: Session, id: str) -> None:
        self.session, self.id = session, id
        session.claim(id, self)

    def _give_up_id(self) -> None:
        if self.session:
            self.session.release(self.id)
            self.session = None

    def _tell_gateway(self, close: closes.Close) -> None:
        if self.session:
            self.session.send(pb.UpstreamMessage(tunnel_close=close.to_message(self.id)))
            self._give_up_id()

    def _on_endpoint_end(self, close: closes.Close) -> None:
        self.close(close)

    def _on_close(self, close: closes.Close) -> None:
        self._give_up_id()
        if close.is_normal and self.state is not State.SUSPENDED:
            self.endpoint.drain()
            self._move_to(State.DRAINING)
            self.wake()
            return
        self.endpoint.suspend()
        if close.path_lost and self.token:
            self._suspend(close)
        else:
            self._end(_STOPPED if close.is_normal else close)

    def _suspend(self, loss: closes.Close) -> None:
        self._loss = loss
        if self.state is State.OPEN:
            self._move_to(State.SUSPENDED)
        self._announce_change()

    def _resume(self, session: Session, peer: pb.TunnelAck) -> None:
        self.endpoint.resume(session.stream, self.id, peer)
        self._context.stats.resumes += 1
        self._move_to(State.OPEN)

    async def _sit_out_loss(self) -> None:
        grace = self._context.resume_grace
        with trio.move_on_after(grace):
            await self._await_resume()
        if self._awaits_resume:
            cause = f"not resumed within {grace:g} s: {self._loss.text}"
            self.close(closes.path_lost(cause, self._loss.remedy or "check the other end"))

    @property
    def _awaits_resume(self) -> bool:
        return self.state is State.SUSPENDED and not self.endpoint.end

    async def _await_resume(self) -> None:
        while self._awaits_resume:
            await self._changes.park()

    def _idle_limit(self) -> float:
        if self.state is State.DRAINING:
            return min(self.idle_timeout, MAX_DRAIN_STALL_SECONDS)
        return self.idle_timeout

    def _idle_close(self, limit: float) -> closes.Close:
        remedy = "raise the backend's idle_timeout_ms, or set it to -1"
        return closes.idle(f"no activity for {limit:g}s", remedy)

    def _report_drops(self, counts: EndpointCounts) -> None:
        dropped = counts.dropped_too_large + counts.dropped_no_room
        if dropped > self._dropped:
            self._dropped = dropped
            _throttle_drops(
                log.warning,
                "datagrams dropped",
                too_large=counts.dropped_too_large,
                no_room=counts.dropped_no_room,
                cause=f"empty, over {self.options.max_datagram_bytes} bytes, or too many at once",
                remedy="raise the backend's max_datagram_bytes, or send more slowly",
            )
