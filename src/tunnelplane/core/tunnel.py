"""One end of a tunnel, from its open to its close."""

import functools
import math
from collections.abc import Callable
from enum import StrEnum
from typing import Final, Protocol, Self, final

import trio

from tunnelplane.core.channel import Channel, close_for
from tunnelplane.core.context import Context
from tunnelplane.core.faults import END_FAILED
from tunnelplane.core.pump import Ending, EndpointCounts, EndpointOptions, Framing
from tunnelplane.core.session import Session
from tunnelplane.core.stats import Labels
from tunnelplane.core.timers import Timer
from tunnelplane.logs import Throttle, get_logger
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.limits import INITIAL_WINDOW, MAX_DATAGRAM_BYTES, MAX_FRAME_BYTES

log = get_logger(__name__)

# How long a reader may leave what a closed peer sent unread.
MAX_DRAIN_STALL_SECONDS: Final = 600.0
# Counts are sampled, so that a frame costs nothing. An idle tunnel ends up to a quarter late.
_IDLE_CHECKS: Final = 4
_DROP_REPORT_SECONDS: Final = 0.25
STOPPED: Final = closes.reset("the other end stopped")
GAVE_UP: Final = closes.reset("the caller gave up")
# Looking a member up on an enum is slow, and every tunnel asks for these and the states.
_DATAGRAM: Final = Framing.DATAGRAM
_FINISHED: Final = Ending.FINISHED

_throttle_drops: Final = Throttle(interval=10)


def log_close(throttle: Throttle, event: str, close: closes.Close | None, **fields: object) -> None:
    """Log an abnormal end. A peer's reset is ordinary, so only one with a remedy is a warning."""
    if close is None or close.is_normal:
        return
    if close.remedy or close.kind is not closes.CloseKind.RESET:
        throttle(log.warning, event, **fields, cause=close.text, remedy=close.remedy)
    else:
        log.debug(event, **fields, cause=close.text)


@functools.lru_cache(maxsize=64)
def tunnel_options(
    datagrams: bool,
    extended: bool,
    resumable: bool,
    max_bytes: int = 0,
    max_datagram_bytes: int = MAX_DATAGRAM_BYTES,
) -> EndpointOptions:
    return EndpointOptions(
        framing=Framing.DATAGRAM if datagrams else Framing.STREAM,
        # A base peer never acks datagrams.
        wait_for_credit=extended or not datagrams,
        max_bytes=max_bytes,
        max_datagram_bytes=max_datagram_bytes,
        retain=resumable and not datagrams,
    )


class State(StrEnum):
    """Where one end of a tunnel stands."""

    OPENING = "the backend has not been reached yet"
    OPEN = "data passes"
    SUSPENDED = "the path is lost, and the local side waits for a resume"
    DRAINING = "the peer has closed normally, and what it sent is being delivered"
    CLOSED = "nothing more is sent"


OPENING, OPEN, SUSPENDED, DRAINING, CLOSED = State
_NEXT: Final = {
    OPENING: (OPEN, DRAINING, CLOSED),
    OPEN: (SUSPENDED, DRAINING, CLOSED),
    # It is suspended again each time that a resume fails.
    SUSPENDED: (OPEN, SUSPENDED, CLOSED),
    DRAINING: (CLOSED,),
    CLOSED: (),
}


class Role(Protocol):
    """What a caller and a terminator do differently. It acts through Tunnel's public methods."""

    def on_message(self, tunnel: "Tunnel", message: pb.DownstreamMessage) -> None:
        """A message for the tunnel that does not end it."""

    def on_refusal(self, tunnel: "Tunnel", close: closes.Close) -> closes.Close | None:
        """The peer has refused the open. Returns the close to end with, or None after `reopen`."""

    def on_move(self, tunnel: "Tunnel", previous: State) -> None:
        """The tunnel has entered its present state."""

    def on_finished(self, tunnel: "Tunnel") -> None:
        """All has been delivered both ways. This must close the tunnel."""


@final
class Tunnel(Channel):
    """One end of a tunnel: its state machine, which messages, the pump and one timer drive.

    It ends by `close`, behind its data, or by `reset`, now. `release` then frees what it holds.
    An owner that sets `on_closed` must call that; without one, it is released once it is read.
    """

    def __init__(
        self,
        context: Context,
        session: Session,
        id: str,
        options: EndpointOptions,
        labels: Labels,
        role: Role,
        *,
        caller: str = "",
        idle_timeout: float = math.inf,
        open_timeout: float = math.inf,
    ) -> None:
        self.state = OPENING
        self.id = id
        # None while the gateway does not know the id.
        self.session: Session | None = session
        self.carries_datagrams = options.framing is _DATAGRAM
        self.labels = labels
        self.caller = caller
        self.on_closed: Callable[[Tunnel], None] | None = None
        # None until it is open, and for good at a gateway without the extension.
        self.accept: pb.TunnelAccept | None = None
        # Whether it has been open, and whether the far side has refused it instead.
        self.was_open = self.refused = False
        # Set if both ends will resume it.
        self.token = ""
        # Why it was last suspended.
        self.loss = closes.NORMAL
        # Whether all has been delivered both ways.
        self.finished = False
        self.started = self._quiet_since = trio.current_time()
        self._context = context
        self._role: Role | None = role
        self._idle_timeout = idle_timeout
        self._moves: trio.lowlevel.ParkingLot | None = None
        self._timer: Timer | None = None
        self._held = self._moved = self._dropped = 0
        self._released = self._drops_due = False
        self._budget = context.budgets.add(caller, self, session.caller_memory_bytes)
        # Datagrams that do not fit are dropped, so they need no room kept.
        self._reserved = 0 if self.carries_datagrams else session.reserved_window
        self._budget.reserve(self._reserved)
        super().__init__(session.stream, id, options, self._budget.budget)
        session.claim(id, self)
        context.stats.add(self)
        context.tunnels.add(self)
        if open_timeout < math.inf:
            self._timer = context.timers.call_at(self.started + open_timeout, self._on_timer)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.release()

    @property
    def queued(self) -> int:
        return self.endpoint.queued + self.endpoint.counts().unacked + self._held

    def hold(self, size: int) -> None:
        """Charge the caller for `size` bytes that the reader keeps, in place of the last figure."""
        if size != self._held and not self._released:
            self._budget.budget.charge(size - self._held)
            self._held = size

    # Ending

    def close(self, close: closes.Close = closes.NORMAL, *, tell_peer: bool = True) -> None:
        """End behind what has been written."""
        if self.state is CLOSED:
            return
        if tell_peer and self.state is SUSPENDED:
            # What was written cannot follow, so a resume under way must not end cleanly.
            self._tell_gateway(STOPPED if close.is_normal else close)
        elif tell_peer and self.session:
            message = pb.UpstreamMessage(tunnel_close=close.to_message(self.id))
            self.endpoint.send(message.SerializeToString())
        self._end(close)

    def reset(self, close: closes.Close) -> None:
        """End now and drop what is queued, unless it has closed. Then release it."""
        if self._released:
            return
        self.hold(0)
        self._released = True
        if self.carries_datagrams:
            self._report_drops(self.endpoint.counts())
        self._context.stats.remove(self, self.failure or close)
        self._context.tunnels.remove(self)
        self._budget.reserve(-self._reserved)
        self._context.budgets.remove(self.caller, self)
        self.endpoint.close(discard=self.state is not CLOSED)
        if self.state is not CLOSED:
            self._tell_gateway(close)
            self._end(close)

    def release(self) -> None:
        """Free all that it holds. If it is still open, it is reset."""
        self.reset(STOPPED)

    # The steps that a role takes

    def mark_open(self, accept: pb.TunnelAccept | None) -> None:
        """The backend has been reached."""
        self.accept, self.was_open = accept, True
        self.token = accept.session_token if accept else ""
        self._context.stats.count_open(self.labels, "ok")
        if not self.token:
            self.endpoint.stop_retaining()
        elif self.session:
            self.session.mark_resumable(self.id)
        if self.state is OPENING:
            self._move_to(OPEN)

    def reopen(self, session: Session, id: str, open_timeout: float) -> None:
        """After a refusal: start again under `id`, whose open has been sent.

        A stream's bytes are sent again. Datagrams get a new endpoint, with nothing attached.
        """
        self.session, self.id = session, id
        session.claim(id, self)
        if self.carries_datagrams:
            self.endpoint.close(discard=True)
            budget = self._budget.budget
            self.endpoint = session.stream.open_endpoint(id, self.options, budget, self.wake)
        else:
            self.endpoint.resume(session.stream, id, pb.TunnelAck(limit=INITIAL_WINDOW))
        self._set_timer(open_timeout)

    def suspend(self, loss: closes.Close) -> None:
        """Give up the present path, and tell the gateway why."""
        self._tell_gateway(loss)
        self._on_close(loss)

    def take_path(self, session: Session, id: str) -> None:
        """While suspended: take the messages of `id`, under which it may be resumed."""
        self.session, self.id = session, id
        session.claim(id, self, resumable=True)

    def resume(self, peer: pb.TunnelAck) -> None:
        """Carry on over the path that was taken, from the peer's position."""
        assert self.session
        self.endpoint.resume(self.session.stream, self.id, peer)
        self._context.stats.resumes += 1
        self._move_to(OPEN)

    # Waiting and reading, for tasks

    async def wait_while(self, state: State) -> None:
        while self.state is state:
            if self._moves is None:
                self._moves = trio.lowlevel.ParkingLot()
            await self._moves.park()

    async def wait_closed(self) -> closes.Close:
        while self.failure is None:
            await self.wait_while(self.state)
        return self.failure

    def receive_nowait(self, max_bytes: int = MAX_FRAME_BYTES) -> bytes | None:
        try:
            return super().receive_nowait(max_bytes)
        finally:
            if self.failure and not self.endpoint.queued:
                self.release()

    def check_sendable(self) -> None:
        if self.state is DRAINING:
            raise closes.reset("the other end has closed the tunnel").to_error()
        super().check_sendable()

    # Events: from the session, the pump and the timer

    def on_message(self, message: pb.DownstreamMessage) -> None:
        if message.HasField("tunnel_close"):
            self._on_close(closes.Close.from_message(message.tunnel_close))
        elif message.HasField("error"):
            self._on_close(closes.error(f"{message.error.code}: {message.error.message}"))
        elif self._role:
            self._role.on_message(self, message)

    def on_session_end(self, close: closes.Close) -> None:
        self._on_close(close)

    def wake(self) -> None:
        super().wake()
        try:
            self._check_endpoint()
        except Exception:
            self._context.stats.faults.contain(self.reset, END_FAILED)

    def _check_endpoint(self) -> None:
        if self._role is None:
            return
        if (end := self.endpoint.end) is None:
            if self.carries_datagrams and not self._drops_due and self.state in (OPEN, DRAINING):
                # It may be a drop. Looking later bounds the work that a flood of them makes.
                self._drops_due = True
                self._set_timer(min(_DROP_REPORT_SECONDS, self._idle_limit() / _IDLE_CHECKS))
        elif end.ending is _FINISHED:
            self.finished = True
            self._role.on_finished(self)
        else:
            self.close(close_for(end, self.options.max_bytes))

    def _on_close(self, close: closes.Close) -> None:
        self._give_up_id()
        if close.is_normal and self.state is not SUSPENDED:
            self.endpoint.drain()
            self._move_to(DRAINING)
            return
        self.endpoint.suspend()
        if close.is_refusal and self.state is OPENING and self._role:
            if (final := self._role.on_refusal(self, close)) is None:
                return
            close, self.refused = final, True
        elif close.is_refusal and close.kind is not closes.CloseKind.QUOTA:
            # A base peer sends no accept, so its refusal finds the tunnel open.
            self.refused = not (self.accept and self.accept.extended)
        if self.state is SUSPENDED and close.kind is closes.CloseKind.QUOTA:
            # The lost path's slot may not have been given back yet.
            close = closes.path_lost(close.cause, close.remedy)
        if close.path_lost and self.token:
            self.loss = close
            self._move_to(SUSPENDED)
        else:
            self._end(STOPPED if close.is_normal else close)

    def _on_timer(self) -> None:
        try:
            self._check_time()
        except Exception:
            self._context.stats.faults.contain(self.reset, END_FAILED)

    def _check_time(self) -> None:
        now = trio.current_time()
        if self.endpoint.end:
            self.wake()
        elif self.state is OPENING:
            cause = f"no answer to the open within {now - self.started:.0f} s"
            self.close(closes.unavailable(cause, "check the service's log"))
        elif self.state is SUSPENDED:
            cause = f"not resumed within {self._context.resume_grace:g} s: {self.loss.text}"
            self.close(closes.path_lost(cause, self.loss.remedy or "check the other end"))
        else:
            self._check_activity(now)

    def _check_activity(self, now: float) -> None:
        counts, limit = self.endpoint.counts(), self._idle_limit()
        self._report_drops(counts)
        self._drops_due = False
        if (total := counts.sent + counts.delivered) != self._moved:
            self._moved, self._quiet_since = total, now
        if now - self._quiet_since < limit:
            self._set_timer(limit / _IDLE_CHECKS)
        else:
            remedy = "raise the backend's idle_timeout_ms, or set it to -1"
            self.close(closes.idle(f"no activity for {limit:g}s", remedy))

    # Moving between states

    def _move_to(self, state: State) -> None:
        previous, self.state = self.state, state
        assert self._role and state in _NEXT[previous], (previous, state)
        if state is SUSPENDED:
            if previous is not SUSPENDED:
                self._set_timer(self._context.resume_grace)
        elif state is CLOSED or (limit := self._idle_limit()) == math.inf:
            self._set_timer(math.inf)
        else:
            self._quiet_since = trio.current_time()
            self._set_timer(limit / _IDLE_CHECKS)
        self._drops_due = False
        if self._moves is not None:
            self._moves.unpark_all()
        super().wake()
        self._role.on_move(self, previous)

    def _end(self, close: closes.Close) -> None:
        self._give_up_id()
        self.failure = close
        self._move_to(CLOSED)
        # Both may refer to this tunnel, which would then wait for the cycle collector.
        on_closed, self.on_closed, self._role = self.on_closed, None, None
        if on_closed:
            on_closed(self)
        elif not self.endpoint.queued:
            self.release()

    def _set_timer(self, seconds: float) -> None:
        if self._timer:
            self._timer.cancel()
            self._timer = None
        if seconds < math.inf:
            self._timer = self._context.timers.call_later(seconds, self._on_timer)

    def _give_up_id(self) -> None:
        if self.session:
            self.session.release(self.id)
            self.session = None

    def _tell_gateway(self, close: closes.Close) -> None:
        if self.session:
            self.session.send_close(self.id, close)
            self._give_up_id()

    def _idle_limit(self) -> float:
        if self.state is DRAINING:
            return min(self._idle_timeout, MAX_DRAIN_STALL_SECONDS)
        return self._idle_timeout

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
