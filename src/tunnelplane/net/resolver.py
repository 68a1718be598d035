"""Name lookups whose threads end with them. Trio's own workers linger for ten seconds."""

import socket
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Final, TypeVar

import outcome
import trio

T = TypeVar("T")

# As many as Trio runs at once. Further lookups wait their turn.
_MAX_LOOKUPS: Final = 40
# A lookup cannot be interrupted. One that outlasts this ends when the system's resolver gives up.
_JOIN_SECONDS: Final = 1.0


class ThreadResolver(trio.abc.HostnameResolver):
    """A Trio host name resolver that runs each lookup in a thread of its own."""

    def __init__(self) -> None:
        self._threads: list[threading.Thread] = []
        self._slots = trio.Semaphore(_MAX_LOOKUPS)

    async def getaddrinfo(
        self,
        host: bytes | None,
        port: bytes | str | int | None,
        family: int = 0,
        type: int = 0,
        proto: int = 0,
        flags: int = 0,
    ) -> Any:
        return await self._look_up(
            lambda: socket.getaddrinfo(host, port, family, type, proto, flags)
        )

    async def getnameinfo(
        self, sockaddr: tuple[str, int] | tuple[str, int, int, int], flags: int
    ) -> tuple[str, str]:
        return await self._look_up(lambda: socket.getnameinfo(sockaddr, flags))

    def join(self) -> None:
        deadline = time.monotonic() + _JOIN_SECONDS
        for thread in self._threads:
            thread.join(max(0, deadline - time.monotonic()))

    async def _look_up(self, function: Callable[[], T]) -> T:
        token = trio.lowlevel.current_trio_token()
        results: list[outcome.Maybe[T]] = []
        done = trio.Event()

        def finish() -> None:
            self._slots.release()
            done.set()

        def work() -> None:
            results.append(outcome.capture(function))
            with suppress(trio.RunFinishedError):
                token.run_sync_soon(finish)

        await self._slots.acquire()
        thread = threading.Thread(target=work, name="tunnelplane lookup", daemon=True)
        try:
            thread.start()
        except RuntimeError:
            self._slots.release()
            raise
        self._threads = [*(other for other in self._threads if other.is_alive()), thread]
        await done.wait()
        return results[0].unwrap()
