"""Two plain trio-websocket relays in a row, with no encryption."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

import trio
from trio_websocket import (
    ConnectionClosed,
    WebSocketConnection,
    WebSocketRequest,
    open_websocket,
    serve_websocket,
)

from bench.model import Peer, Route, Site
from testbed.processes import LOOPBACK, free_port, python_process
from testbed.servers import Server


def run_relay(port: int, next_port: int) -> None:
    async def copy(source: WebSocketConnection, sink: WebSocketConnection) -> None:
        with suppress(ConnectionClosed):
            while True:
                await sink.send_message(await source.get_message())
        await sink.aclose()

    async def carry(request: WebSocketRequest) -> None:
        near = await request.accept()
        async with (
            open_websocket(LOOPBACK, next_port, request.path, use_ssl=False) as far,
            trio.open_nursery() as nursery,
        ):
            nursery.start_soon(copy, near, far)
            nursery.start_soon(copy, far, near)

    trio.run(serve_websocket, carry, LOOPBACK, port, None)


@contextmanager
def open_route(site: Site, backend: Server) -> Iterator[Route]:
    ports = [free_port(), free_port(), backend.port]
    with ExitStack() as cleanup:
        hops = [cleanup.enter_context(python_process(run_relay, *ports[n : n + 2])) for n in (0, 1)]
        for hop, port in zip(hops, ports, strict=False):
            hop.wait_for_port(port)
        yield Route(ports[0], tuple(hops))


PEERS = (
    Peer(
        "trio-websocket",
        "a plain trio-websocket relay: 2 processes, no encryption",
        open_route,
        schemes=("ws",),
    ),
)
