"""The usual way to proxy HTTP in Python: an ASGI application on Hypercorn that calls httpx."""

import asyncio
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import httpx
from hypercorn.asyncio import serve
from hypercorn.config import Config

from bench.model import Peer, Route, Site
from testbed.processes import LOOPBACK, free_port, python_process
from testbed.servers import Server

HOP_BY_HOP = (b"connection", b"keep-alive", b"transfer-encoding", b"host")


def passed_on(headers: Any) -> list[tuple[bytes, bytes]]:
    return [(name, value) for name, value in headers if name.lower() not in HOP_BY_HOP]


def run_proxy(port: int, backend_port: int) -> None:
    # httpx's default pool, which is faster under this load than a larger one.
    client = httpx.AsyncClient(base_url=f"http://{LOOPBACK}:{backend_port}", trust_env=False)

    async def app(scope: Any, receive: Any, send: Any) -> None:
        if scope["type"] != "http":
            return
        body, more = b"", True
        while more:
            event = await receive()
            body, more = body + event.get("body", b""), event.get("more_body", False)
        url = httpx.URL(path=scope["path"], query=scope["query_string"] or None)
        headers = passed_on(scope["headers"])
        async with client.stream(scope["method"], url, headers=headers, content=body) as response:
            head = {"status": response.status_code, "headers": passed_on(response.headers.raw)}
            await send({"type": "http.response.start"} | head)
            async for data in response.aiter_raw():
                await send({"type": "http.response.body", "body": data, "more_body": True})
        await send({"type": "http.response.body"})

    config = Config.from_mapping(
        bind=f"{LOOPBACK}:{port}",
        keep_alive_max_requests=10**9,
        include_date_header=False,
        include_server_header=False,
    )
    asyncio.run(serve(app, config))


@contextmanager
def open_route(site: Site, backend: Server) -> Iterator[Route]:
    port = free_port()
    with python_process(run_proxy, port, backend.port) as process:
        process.wait_for_port(port)
        yield Route(port, (process,))


PEERS = (
    Peer(
        "hypercorn",
        "a reverse proxy of Hypercorn and httpx on asyncio: 1 process, no encrypted link",
        open_route,
        schemes=("http",),
    ),
)
