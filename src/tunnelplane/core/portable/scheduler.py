"""Running the pump's callbacks from Trio tasks: soon, later, or when a socket is ready."""

import selectors
import socket
import time
from collections import OrderedDict, deque
from collections.abc import Awaitable, Callable
from contextlib import suppress

import trio

from tunnelplane.core.callbacks import call_logged
from tunnelplane.core.floods import TURN_SECONDS
from tunnelplane.wire.limits import ACK_DELAY_SECONDS, MAX_FRAME_BYTES


class Batch:
    """Callbacks that run together, at most `delay` seconds after they were added."""

    def __init__(self, delay: float) -> None:
        self._delay = delay
        self._callbacks: dict[Callable[[], None], None] = {}
        self._idle = trio.lowlevel.ParkingLot()
        self._held = False

    def add(self, callback: Callable[[], None]) -> None:
        if not (self._callbacks or self._held):
            self._idle.unpark()
        self._callbacks[callback] = None

    def hold(self) -> None:
        """Keep new callbacks for `release` to run, which saves a turn of Trio."""
        self._held = True

    def release(self) -> None:
        self._held = False
        self._call_all()

    async def run(self) -> None:
        while True:
            await (trio.lowlevel.checkpoint() if self._callbacks else self._idle.park())
            if self._delay:
                await trio.sleep(self._delay)
            self._call_all()

    def _call_all(self) -> None:
        callbacks, self._callbacks = self._callbacks, {}
        for callback in callbacks:
            call_logged(callback)


class Turns:
    """Callbacks that run for about TURN_SECONDS in each of Trio's turns, their owners in turn."""

    def __init__(self) -> None:
        self._callbacks: OrderedDict[object, deque[Callable[[], None]]] = OrderedDict()
        self._idle = trio.lowlevel.ParkingLot()

    def __contains__(self, owner: object) -> bool:
        return owner in self._callbacks

    def add(self, owner: object, callback: Callable[[], None]) -> None:
        self._callbacks.setdefault(owner, deque()).append(callback)
        self._idle.unpark()

    async def run(self) -> None:
        while True:
            await (trio.lowlevel.checkpoint() if self._callbacks else self._idle.park())
            deadline = time.perf_counter() + TURN_SECONDS
            while self._callbacks and time.perf_counter() < deadline:
                owner, waiting = self._callbacks.popitem(last=False)
                callback = waiting.popleft()
                if waiting:
                    self._callbacks[owner] = waiting
                call_logged(callback)


class Scheduler:
    """The tasks and the read buffer that all of one portable pump's objects share."""

    def __init__(self, nursery: trio.Nursery, selector: selectors.BaseSelector) -> None:
        self.nursery = nursery
        # Runs once every socket that is ready has been read, so that one write serves them all.
        self.soon = Batch(0)
        self.delayed_acks = Batch(ACK_DELAY_SECONDS)
        # Links that had more to do than fits in one turn, and all anonymous links.
        self.turns, self.anonymous_turns = Turns(), Turns()
        # The watchers of the routes that have passed a frame since the last report.
        self.moved_routes: dict[object, Callable[[], None]] = {}
        # Every read borrows it, so an idle socket holds no buffer.
        self.scratch = memoryview(bytearray(MAX_FRAME_BYTES))
        nursery.start_soon(self.soon.run)
        nursery.start_soon(self.turns.run)
        nursery.start_soon(self.anonymous_turns.run)
        nursery.start_soon(self.delayed_acks.run)
        self._selector: selectors.BaseSelector | None = None
        # On Windows a selector has no descriptor for Trio to wait on.
        if hasattr(selector, "fileno"):
            self._selector = selector
            nursery.start_soon(self._read_ready_sockets, selector, selector.fileno())

    def watch_readable(
        self, sock: socket.socket, on_ready: Callable[[], bool]
    ) -> "Watch | SharedWatch":
        if self._selector:
            return SharedWatch(self._selector, sock, on_ready)
        return Watch(self, sock, trio.lowlevel.wait_readable, on_ready)

    async def _read_ready_sockets(self, selector: selectors.BaseSelector, descriptor: int) -> None:
        while True:
            await trio.lowlevel.wait_readable(descriptor)
            self.soon.hold()
            deadline = time.perf_counter() + 2 * TURN_SECONDS
            for key, _ in selector.select(0):
                if time.perf_counter() > deadline:
                    self.soon.release()
                    await trio.lowlevel.checkpoint()
                    self.soon.hold()
                    deadline = time.perf_counter() + 2 * TURN_SECONDS
                key.data.on_readable()
            self.soon.release()


class SharedWatch:
    """A Watch for reading that needs no task, nor a system call to arm it for each read."""

    __slots__ = ("_descriptor", "_on_ready", "_selector", "_started")

    def __init__(
        self, selector: selectors.BaseSelector, sock: socket.socket, on_ready: Callable[[], bool]
    ) -> None:
        self._selector = selector
        self._descriptor = sock.fileno()
        self._on_ready: Callable[[], bool] | None = on_ready
        self._started = False

    def start(self) -> None:
        if not self._started and self._on_ready:
            self._started = True
            self._selector.register(self._descriptor, selectors.EVENT_READ, self)

    def close(self) -> None:
        self._on_ready = None
        self._stop()

    def on_readable(self) -> None:
        if self._started and self._on_ready and not self._on_ready():
            self._stop()

    def _stop(self) -> None:
        # The selector is closed if the pump has stopped.
        if self._started and self._selector.get_map() is not None:
            self._selector.unregister(self._descriptor)
        self._started = False


class Watch:
    """Calls `on_ready` whenever a socket is ready, from `start` until it returns False."""

    __slots__ = ("_nursery", "_on_ready", "_scope", "_sock", "_wait")

    def __init__(
        self,
        scheduler: Scheduler,
        sock: socket.socket,
        wait: Callable[[socket.socket], Awaitable[None]],
        on_ready: Callable[[], bool],
    ) -> None:
        self._nursery = scheduler.nursery
        self._sock = sock
        self._wait = wait
        self._on_ready: Callable[[], bool] | None = on_ready
        self._scope: trio.CancelScope | None = None

    def start(self) -> None:
        if self._scope is None and self._on_ready:
            self._scope = trio.CancelScope()
            self._nursery.start_soon(self._run, self._scope)

    def close(self) -> None:
        """The socket may be closed as soon as this returns."""
        self._on_ready = None
        if self._scope:
            self._scope.cancel()

    async def _run(self, scope: trio.CancelScope) -> None:
        with scope, suppress(trio.ClosedResourceError):
            while self._on_ready:
                await self._wait(self._sock)
                if scope.cancel_called or not self._on_ready():
                    break
        self._scope = None
