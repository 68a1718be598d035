"""What has been received in Trio for a caller outside it."""

from collections import deque
from collections.abc import Awaitable, Callable
from typing import Generic, TypeVar

import trio

from tunnelplane.client.portal import Portal
from tunnelplane.client.streams import checked_size

T = TypeVar("T")


class Inbox(Generic[T]):
    """What Trio has received for a reader outside it.

    An item that arrives just as its caller is interrupted is kept for the next call.
    """

    def __init__(self, portal: Portal, receive: Callable[[], Awaitable[T]]) -> None:
        self._portal = portal
        self._receive = receive
        self._items: deque[T] = deque()
        self._filling = trio.Lock()

    def take(self, timeout: float | None) -> T:
        while True:
            try:
                return self._items.popleft()
            except IndexError:
                pass
            self._portal.call(self._fill, timeout=timeout)

    async def take_from_asyncio(self) -> T:
        while not self._items:
            await self._portal.call_from_asyncio(self._fill)
        return self._items.popleft()

    def clear(self) -> None:
        self._items.clear()

    async def _fill(self) -> None:
        async with self._filling:
            if not self._items:
                self._items.append(await self._receive())


class ByteInbox(Inbox[bytes | memoryview]):
    """An inbox of bytes, which serves small reads from the last large one."""

    def take_some(self, max_bytes: int | None, timeout: float | None) -> bytes:
        size = checked_size(max_bytes)
        return self._first(size, self.take(timeout))

    async def take_some_from_asyncio(self, max_bytes: int | None) -> bytes:
        size = checked_size(max_bytes)
        return self._first(size, await self.take_from_asyncio())

    def _first(self, size: int, data: bytes | memoryview) -> bytes:
        if len(data) > size:
            self._items.appendleft(memoryview(data)[size:])
        return bytes(data[:size])
