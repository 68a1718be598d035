"""/metrics, /healthz and /readyz."""

from collections.abc import Callable, Iterable
from typing import Any, Final

import trio
from prometheus_client import (
    CollectorRegistry,
    ProcessCollector,
    disable_created_metrics,
    generate_latest,
)
from prometheus_client.registry import Collector

from tunnelplane.admin.listener import serve_app
from tunnelplane.config.addresses import Address

PROBE_PATHS: Final = ("/metrics", "/healthz", "/readyz")

_TEXT: Final = b"text/plain; charset=utf-8"
_EXPOSITION: Final = b"text/plain; version=0.0.4; charset=utf-8"

# Why the process should get no traffic now. Nothing means that it is ready.
Readiness = Callable[[], str | None]


async def serve_admin(
    address: Address,
    collectors: Iterable[Collector],
    readiness: Readiness,
    task_status: trio.TaskStatus[Address] = trio.TASK_STATUS_IGNORED,
) -> None:
    """Serve until cancelled, and report the bound address. Raises ListenError."""
    await serve_app(address, Probes(collectors, readiness), task_status=task_status)


async def respond(
    send: Any, status: int, kind: bytes, body: bytes, *more: tuple[bytes, bytes]
) -> None:
    headers = [(b"content-type", kind), (b"content-length", b"%d" % len(body)), *more]
    await send({"type": "http.response.start", "status": status, "headers": headers})
    await send({"type": "http.response.body", "body": body})


class Probes:
    """The ASGI app of /metrics, /healthz and /readyz."""

    def __init__(self, collectors: Iterable[Collector], readiness: Readiness) -> None:
        # The `_created` series would double the number of some counters' series.
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self._registry = CollectorRegistry()
        ProcessCollector(registry=self._registry)
        for collector in collectors:
            self._registry.register(collector)
        self._readiness = readiness

    async def __call__(self, scope: Any, receive: Any, send: Any) -> None:
        if scope["type"] == "websocket":
            await send({"type": "websocket.close", "code": 1008, "reason": None})
        else:
            page = self._page(scope["method"], scope["path"])
            await respond(send, *page, (b"allow", b"GET, HEAD"))

    def _page(self, method: str, path: str) -> tuple[int, bytes, bytes]:
        if path not in PROBE_PATHS:
            return 404, _TEXT, b"not found: the pages here are /metrics, /healthz and /readyz\n"
        if method not in ("GET", "HEAD"):
            return 405, _TEXT, b"use GET\n"
        if path == "/metrics":
            return 200, _EXPOSITION, generate_latest(self._registry)
        if path == "/readyz" and (cause := self._readiness()):
            return 503, _TEXT, f"not ready: {cause}\n".encode()
        return 200, _TEXT, b"ok\n"
