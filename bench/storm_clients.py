"""Many real connections in one process. A release's Python can run this too."""

import importlib
import sys
from pathlib import Path
from typing import Any

import trio

from testbed.processes import raise_descriptor_limit

READY, ALL_IN = "[ready]", "[all in]"


def run(package: str, address: str, ca: str, key_file: str, count: int, at_once: int) -> None:
    """`package` holds this version's `connection`. They dial when a line comes on stdin."""
    raise_descriptor_limit(count + 100)
    options = {"ca": ca, "api_key": Path(key_file).read_text(encoding="utf-8")}
    settings = importlib.import_module("tunnelplane.client.options").make_settings(address, options)
    trio.run(_run, importlib.import_module(f"{package}.connection"), settings, count, at_once)


async def _run(module: Any, settings: Any, count: int, at_once: int) -> None:
    places = trio.CapacityLimiter(at_once)

    async def join(connection: Any) -> None:
        async with places:
            sessions.start_soon(connection.run)
            await connection.wait_session()

    async with module.open_connection(settings) as first, trio.open_nursery() as sessions:
        await first.first_session()
        # They share one pump, and read their CA beforehand, to leave the cores to the gateway.
        others = [module.Connection(settings, first.context) for _ in range(count - 1)]
        for connection in others:
            connection._load_tls()
        print(READY, file=sys.stderr, flush=True)
        await trio.to_thread.run_sync(sys.stdin.readline)
        async with trio.open_nursery() as joining:
            for connection in others:
                joining.start_soon(join, connection)
        print(ALL_IN, file=sys.stderr, flush=True)
