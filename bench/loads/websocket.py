"""WebSocket echo: each connection sends a message as soon as its last one has come back."""

import asyncio
import selectors
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from websockets.asyncio.server import ServerConnection
from websockets.asyncio.server import serve as serve_websockets
from websockets.exceptions import ConnectionClosed
from websockets.frames import Frame, Opcode

from bench.model import RELEASE, Figure, Load, Route, Site, Target
from testbed.processes import LOOPBACK, free_port, python_process
from testbed.servers import Server
from testbed.sockets import receive_exactly
from testbed.websocket import raw_upgrade

SIZE = 256
CONNECTIONS = 16
SECONDS = 1.0

RATE = Figure(
    "WebSocket echo, 16 connections, 256 bytes",
    "1/s",
    True,
    (Target("required", 2.5), Target("goal", 1.0, baseline="socat")),
    RELEASE,
)


def run_backend(port: int) -> None:
    async def echo_all(connection: ServerConnection) -> None:
        with suppress(ConnectionClosed):
            async for message in connection:
                await connection.send(message)

    async def main() -> None:
        async with serve_websockets(echo_all, LOOPBACK, port, compression=None) as server:
            await server.serve_forever()

    asyncio.run(main())


@contextmanager
def serve() -> Iterator[Server]:
    port = free_port()
    with python_process(run_backend, port) as process:
        process.wait_for_port(port)
        yield Server(process, port)


def echo(route: Route, backend: Server) -> dict[Figure, float]:
    # Frames are made once, so that the client takes little from the relays.
    frame = Frame(Opcode.BINARY, bytes(range(SIZE)))
    request, answer = frame.serialize(mask=True), frame.serialize(mask=False)
    with ExitStack() as cleanup, selectors.DefaultSelector() as selector:
        clients = [cleanup.enter_context(raw_upgrade(route.port)[0]) for _ in range(CONNECTIONS)]
        answered, start = 0, time.perf_counter()
        for client in clients:
            client.settimeout(None)
            selector.register(client, selectors.EVENT_READ, client)
            client.sendall(request)
        while (elapsed := time.perf_counter() - start) < SECONDS:
            for key, _ in selector.select(SECONDS):
                if receive_exactly(key.data, len(answer)) != answer:
                    raise AssertionError("a message came back changed")
                answered += 1
                key.data.sendall(request)
    return {RATE: answered / elapsed}


LOADS = (Load("websocket", Site(serve, "ws"), echo),)
