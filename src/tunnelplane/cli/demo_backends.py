"""What the demo tunnels to, and a link that it can cut. All listen on free loopback ports."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from functools import partial
from typing import Final

import trio
import trio_websocket

LOOPBACK: Final = "127.0.0.1"
PAGE: Final = b"hello from behind NAT"


async def serve(
    nursery: trio.Nursery, handler: Callable[[trio.SocketStream], Awaitable[None]]
) -> int:
    """Return the port on which `handler` gets each connection."""

    async def survive(stream: trio.SocketStream) -> None:
        with suppress(trio.BrokenResourceError, trio_websocket.ConnectionClosed):
            await handler(stream)

    [listener] = await nursery.start(partial(trio.serve_tcp, survive, 0, host=LOOPBACK))
    return int(listener.socket.getsockname()[1])


async def _copy(source: trio.SocketStream, sink: trio.SocketStream) -> None:
    with suppress(trio.BrokenResourceError):
        async for data in source:
            await sink.send_all(data)
        await sink.send_eof()


async def echo_bytes(stream: trio.SocketStream) -> None:
    await _copy(stream, stream)


async def echo_messages(stream: trio.SocketStream) -> None:
    async with trio.open_nursery() as nursery:
        websocket = await (await trio_websocket.wrap_server_stream(nursery, stream)).accept()
        with suppress(trio_websocket.ConnectionClosed):
            while True:
                await websocket.send_message(await websocket.get_message())


async def show_page(stream: trio.SocketStream) -> None:
    head = b""
    async for data in stream:
        if b"\r\n\r\n" in (head := head + data):
            fields = b"Connection: close\r\nContent-Length: %d" % len(PAGE)
            await stream.send_all(b"HTTP/1.1 200 OK\r\n%s\r\n\r\n%s" % (fields, PAGE))
            return


async def echo_datagrams(task_status: trio.TaskStatus[int]) -> None:
    with trio.socket.socket(type=trio.socket.SOCK_DGRAM) as sock:
        await sock.bind((LOOPBACK, 0))
        task_status.started(sock.getsockname()[1])
        while True:
            await sock.sendto(*await sock.recvfrom(65_535))


class Database:
    """A stand-in for a Redis server. It answers ROLE as Redis does, and all else with its name."""

    def __init__(self, name: bytes, role: bytes) -> None:
        self.name = name
        self.role = role
        self._running = trio.CancelScope()

    async def run(self, task_status: trio.TaskStatus[int]) -> None:
        with self._running:
            async with trio.open_nursery() as nursery:
                task_status.started(await serve(nursery, self._answer))

    def stop(self) -> None:
        self._running.cancel()

    async def _answer(self, stream: trio.SocketStream) -> None:
        async for data in stream:
            role = b"*1\r\n$%d\r\n%s\r\n" % (len(self.role), self.role)
            await stream.send_all(role if b"ROLE" in data else self.name)


class Cable:
    """A TCP relay to a port, whose connections the demo can cut."""

    def __init__(self, port: int) -> None:
        self._port = port
        self._links: set[trio.CancelScope] = set()

    def cut(self) -> None:
        for link in self._links:
            link.cancel()

    async def carry(self, near: trio.SocketStream) -> None:
        async with await trio.open_tcp_stream(LOOPBACK, self._port) as far:  # noqa: SIM117
            async with trio.open_nursery() as nursery:
                self._links.add(nursery.cancel_scope)
                nursery.start_soon(_copy, near, far)
                nursery.start_soon(_copy, far, near)
