"""Trio in a thread of its own, for blocking and asyncio callers.

A caller can be interrupted at any moment, by Ctrl-C or by asyncio's cancellation. Its call is then
cancelled in Trio, and the caller goes on once that has taken effect.
"""

import atexit
import math
import os
import sys
import threading
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager, contextmanager, suppress
from functools import partial
from typing import Generic, TypeVar

import outcome
import trio

from tunnelplane.net.resolver import ThreadResolver

T = TypeVar("T")
Undo = Callable[[T], Awaitable[object]]

# Enough to tell the gateway that we are leaving.
_EXIT_SECONDS = 5.0
_running: set["Portal"] = set()


class _Signal:
    """Set once by any thread, for a blocked thread. A bare lock, which Ctrl-C cannot corrupt."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._lock.acquire()
        self.set = self._lock.release

    def wait(self) -> None:
        with self._lock:
            pass


class _AsyncioSignal:
    """Set once by any thread, for an asyncio task."""

    def __init__(self) -> None:
        import asyncio

        self._loop = asyncio.get_running_loop()
        self._event = asyncio.Event()
        self.wait = self._event.wait

    def set(self) -> None:
        with suppress(RuntimeError):  # the loop has closed, so nobody waits
            self._loop.call_soon_threadsafe(self._event.set)


def _closed() -> trio.ClosedResourceError:
    return trio.ClosedResourceError("the tunnelplane client is closed")


class _Job(Generic[T]):
    """One function that is run in Trio. `result` is its waiter's once `notify` has been called."""

    def __init__(
        self,
        function: Callable[[], Awaitable[T]],
        notify: Callable[[], None],
        timeout: float | None = None,
    ) -> None:
        if timeout is not None and not timeout > 0:
            raise ValueError(f"timeout is {timeout!r}; give a positive number of seconds, or None")
        self._function = function
        self._timeout = math.inf if timeout is None else timeout
        self._scope = trio.CancelScope()
        self._finished = trio.Event()
        self.notify = notify
        self.started = False
        self.result: outcome.Maybe[T] | None = None

    async def run(self) -> None:
        try:
            with self._scope:
                with trio.move_on_after(self._timeout):
                    self.result = outcome.Value(await self._function())
                    return
                self.result = outcome.Error(TimeoutError(f"timed out after {self._timeout:g} s"))
        except Exception as error:
            self.result = outcome.Error(error)
        finally:
            self._finished.set()
            self.notify()

    async def abandon(self, undo: Undo[T] | None) -> None:
        self._scope.cancel()
        if self.started:
            await self._finished.wait()
        if undo and isinstance(self.result, outcome.Value):
            await undo(self.result.value)

    def unwrap(self) -> T:
        if self.result is None:
            raise _closed()
        return self.result.unwrap()


class _Held(Generic[T]):
    """An async context manager that stays in one task, between two calls from outside."""

    def __init__(self, manager: AbstractAsyncContextManager[T], nursery: trio.Nursery) -> None:
        self._manager = manager
        self._nursery = nursery
        self._scope = trio.CancelScope()
        self._entered, self._released, self._exited = trio.Event(), trio.Event(), trio.Event()
        self._started = False
        self._error: Exception | None = None

    async def enter(self) -> T:
        self._started = True
        self._nursery.start_soon(self._hold)
        await self._entered.wait()
        if self._exited.is_set():
            raise self._error or _closed()
        return self._value

    async def exit(self) -> None:
        self._released.set()
        await self._exited.wait()
        if self._error:
            raise self._error

    async def cancel(self) -> None:
        self._scope.cancel()
        if self._started:
            await self._exited.wait()

    async def _hold(self) -> None:
        try:
            with self._scope:
                async with self._manager as self._value:
                    self._entered.set()
                    await self._released.wait()
        except Exception as error:
            self._error = error
        finally:
            self._exited.set()
            self._entered.set()


class Portal:
    """The way into the Trio thread. Any number of threads and event loops may use it at once.

    `undo` is awaited in Trio with a result that came too late for an interrupted caller.
    """

    def __init__(self) -> None:
        self._process = os.getpid()
        # A daemon, so that a client that was never closed cannot keep its program from exiting.
        self._thread = threading.Thread(target=self._run, name="tunnelplane", daemon=True)
        self._ready = _Signal()
        self._token: trio.lowlevel.TrioToken | None = None
        self._failure: BaseException | None = None
        self._stopping = False
        self._on_stopped: Callable[[], None] = lambda: None

    def call(
        self,
        function: Callable[..., Awaitable[T]],
        *args: object,
        undo: Undo[T] | None = None,
        timeout: float | None = None,
    ) -> T:
        """Block until `function(*args)` has run. After `timeout` seconds, raise TimeoutError."""
        done = _Signal()
        job = _Job(partial(function, *args), done.set, timeout)
        self._check_process()
        try:
            self._submit(job)
            done.wait()
        except BaseException:
            settled = _Signal()
            self._submit(_Job(partial(job.abandon, undo), settled.set))
            settled.wait()
            raise
        return job.unwrap()

    async def call_from_asyncio(
        self, function: Callable[..., Awaitable[T]], *args: object, undo: Undo[T] | None = None
    ) -> T:
        done = _AsyncioSignal()
        job = _Job(partial(function, *args), done.set)
        self._check_process()
        self._submit(job)
        try:
            await done.wait()
        except BaseException as error:
            if not isinstance(error, GeneratorExit):
                settled = _AsyncioSignal()
                self._submit(_Job(partial(job.abandon, undo), settled.set))
                await settled.wait()
            raise
        return job.unwrap()

    @contextmanager
    def enter(self, manager: AbstractAsyncContextManager[T]) -> Iterator[T]:
        """If the block raises, `manager` sees a cancellation."""
        held = _Held(manager, self._nursery)
        try:
            yield self.call(held.enter)
            if self._is_usable:
                self.call(held.exit)
        except BaseException:
            if self._is_usable:
                with suppress(trio.ClosedResourceError):
                    self.call(held.cancel)
            raise

    @asynccontextmanager
    async def enter_from_asyncio(self, manager: AbstractAsyncContextManager[T]) -> AsyncIterator[T]:
        held = _Held(manager, self._nursery)
        try:
            yield await self.call_from_asyncio(held.enter)
            if self._is_usable:
                await self.call_from_asyncio(held.exit)
        except BaseException:
            if self._is_usable:
                with suppress(trio.ClosedResourceError):
                    await self.call_from_asyncio(held.cancel)
            raise

    @property
    def _is_usable(self) -> bool:
        return not self._stopping and self._can_be_waited_for

    @property
    def _can_be_waited_for(self) -> bool:
        """The garbage collector may close a client in its own thread, or once threads are gone."""
        is_ours = threading.current_thread() is self._thread
        return self._process == os.getpid() and not (is_ours or sys.is_finalizing())

    def _check_process(self) -> None:
        if self._process != os.getpid():
            raise RuntimeError(
                "this tunnelplane client belongs to another process; connect after the fork"
            )

    def _submit(self, job: _Job[T]) -> None:
        def start() -> None:
            if self._stopping:
                job.notify()
            else:
                job.started = True
                self._nursery.start_soon(job.run)

        assert self._token is not None
        if sys.is_finalizing():
            job.notify()
            return
        try:
            self._token.run_sync_soon(start)
        except trio.RunFinishedError:
            job.notify()

    def _start(self) -> None:
        self._thread.start()
        self._ready.wait()
        if self._failure:
            raise self._failure

    def _stop(self) -> None:
        self._stopping = True
        if self._token and self._process == os.getpid():
            with suppress(trio.RunFinishedError):
                self._token.run_sync_soon(self._nursery.cancel_scope.cancel)

    def _run(self) -> None:
        resolver = ThreadResolver()
        _running.add(self)
        try:
            trio.run(self._serve, resolver)
        except BaseException as error:
            if self._token:
                raise
            self._failure = error  # such as having no descriptors left
            self._ready.set()
        finally:
            resolver.join()
            _running.discard(self)
            self._on_stopped()

    async def _serve(self, resolver: ThreadResolver) -> None:
        trio.socket.set_custom_hostname_resolver(resolver)
        try:
            async with trio.open_nursery() as self._nursery:
                self._token = trio.lowlevel.current_trio_token()
                self._ready.set()
                if not self._stopping:  # it is set already if the start was interrupted
                    await trio.sleep_forever()
        finally:
            self._stopping = True


# Registered at import, so that it runs after the exit handlers of the code that uses a client.
@atexit.register
def _close_all() -> None:
    """Close the clients that were never left, while their threads still run."""
    portals = [portal for portal in _running.copy() if portal._can_be_waited_for]
    for portal in portals:
        portal._stop()
    for portal in portals:
        portal._thread.join(_EXIT_SECONDS)


@contextmanager
def open_portal() -> Iterator[Portal]:
    """On leaving, calls in progress raise ClosedResourceError, and the thread has ended."""
    portal = Portal()
    try:
        portal._start()
        yield portal
    finally:
        portal._stop()
        if portal._can_be_waited_for and portal._thread.is_alive():
            portal._thread.join()


@asynccontextmanager
async def open_portal_from_asyncio() -> AsyncIterator[Portal]:
    portal = Portal()
    stopped = _AsyncioSignal()
    portal._on_stopped = stopped.set
    try:
        portal._start()
        yield portal
    finally:
        portal._stop()
        if portal._can_be_waited_for and portal._thread.is_alive():
            await stopped.wait()
            portal._thread.join()
