"""What middleware costs: in requests a second, in memory, and in time to redact."""

import socket
import sys
import time
import timeit
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import Any

from bench.checks.memory import STALL_SECONDS, discard
from bench.loads.http import requests_a_second
from bench.model import Check, Figure, Round, Target, native_of
from bench.peers.product import open_stack
from bench.plugins import UPLOAD_BYTES, Prefix, Whole
from testbed import web
from testbed.sidecars import start_sidecar, terminator
from testbed.sockets import MIB, Backend, connect
from testbed.stack import ANY_PORT, Node
from tunnelplane.middleware.body_secrets import OPTIONAL_KINDS, mask_secrets
from tunnelplane.middleware.redaction import redact

CLIENTS = 50
UPLOADS = 200


def entries(middleware: str, count: int, host: str = "**") -> list[dict[str, Any]]:
    shared = {"middleware": middleware, "endpoints": {"include": [host]}, "timeout": "5s"}
    return [shared | {"name": f"s{n}", "config": {"set": {f"X-{n}": "1"}}} for n in range(count)]


CHAINS = {
    "no middleware": [],
    "no chain for the host": entries("tunnelplane/headers", 3, "elsewhere"),
    "three built-in stages": entries("tunnelplane/headers", 3),
    "three plugins": entries("bench.plugins:Tag", 3),
}
RATE = Figure(
    "HTTP, small GETs through a terminator's middleware",
    "1/s",
    True,
    tuple(
        Target("required", *pair) for pair in zip((0.98, 0.85, 0.85), [*CHAINS][1:], strict=True)
    ),
    "no middleware",
)
READERS = {
    f"{surface}, {plugin.body}": (surface, f"bench.plugins:{plugin.__name__}")
    for surface in ("terminator", "initiator")
    for plugin in (Whole, Prefix)
}
GROWTH = Figure(
    "Growth under 200 uploads of 4 MiB that middleware reads",
    "MiB",
    False,
    tuple(Target("required", 256 + 64, name) for name in READERS),
    None,
)
DELIVERED = Figure("Of those uploads, the ones that reach the backend", "uploads", True, (), None)
LINEARITY = Figure(
    "Redaction's time for 8 times the text, at its worst",
    "ratio",
    False,
    (Target("required", 16, "redactors"),),
    None,
)
# Each starts a match again and again that it never completes.
NEAR_MISSES = (
    *("eyJ", "eyJaaaaa.", "-----BEGIN A-----", "-----BEGIN ", "AKIA", "token", "token ", "1 ", "1"),
    *("sk-", "sk- ", "secret ", "secret='\\", 'secret="\\', 'secret=\\"', 'secret:" '),
)


@contextmanager
def open_sidecars(pump: str, url: str) -> Iterator[dict[str, Node]]:
    with open_stack(pump) as stack:
        stack.start_gateway()
        start = partial(start_sidecar, stack, env={"PYTHONPATH": ":".join(sys.path)})
        listener = {"enabled": True, "listen": {"bind": ANY_PORT}, "target": {"topic": "sv::api"}}
        key = {"api_key_path": str(stack.caller_key)}
        yield {
            "terminator": start("api", terminator=terminator({"url": url})),
            "initiator": start("caller", gateway=key, service=None, initiator=listener),
        }


def use(node: Node, chain: list[dict[str, Any]]) -> None:
    reloads = len(node.records(event="reloaded"))
    node.reload(lambda settings: settings.update(network_middlewares=chain))
    node.wait_for_log("reloaded", reloads + 1)


def request_rates(pumps: list[str], rounds: int) -> Iterator[Round]:
    """The same processes take each chain in turn, so that nothing else differs."""
    if not (pump := native_of(pumps)):
        return
    with web.nginx() as backend, open_sidecars(pump, web.url_of(backend)) as nodes:
        port = nodes["initiator"].port
        requests_a_second(port, CLIENTS)
        for _ in range(rounds):
            for name, chain in CHAINS.items():
                use(nodes["terminator"], chain)
                yield name, {RATE: requests_a_second(port, CLIENTS)}


def upload(port: int, request: bytes) -> int:
    with connect(port) as client:
        client.sendall(request)
        return web.read_response(client, "PUT").status


def take_upload(server: socket.socket) -> None:
    """It is left unread for a while, so that all of them are under way at once."""
    web.read_head(server)
    time.sleep(STALL_SECONDS)
    discard(server, UPLOAD_BYTES)
    server.sendall(b"HTTP/1.1 204 No Content\r\nConnection: close\r\n\r\n")


def upload_growth(pumps: list[str], rounds: int) -> Iterator[Round]:
    if not (pump := native_of(pumps)):
        return
    request = web.request_bytes("/", f"Content-Length: {UPLOAD_BYTES}", method="PUT")
    request += bytes(UPLOAD_BYTES)
    for name, (surface, plugin) in READERS.items():
        with (
            ThreadPoolExecutor(UPLOADS) as pool,
            Backend(take_upload) as backend,
            open_sidecars(pump, web.url_of(backend)) as nodes,
        ):
            use(node := nodes[surface], entries(plugin, 1))
            before = node.resident_bytes()
            statuses = Counter(
                pool.map(partial(upload, nodes["initiator"].port), [request] * UPLOADS)
            )
            growth = (node.peak_resident_bytes() - before) / MIB
        if not statuses[204] or set(statuses) - {204, 403, 503}:
            raise RuntimeError(f"the uploads were answered {statuses}")
        yield name, {GROWTH: growth, DELIVERED: statuses[204]}


def mask_body(text):
    return mask_secrets(text, ("keyword", "openai", *OPTIONAL_KINDS), Counter())


def redaction_seconds(text: str) -> float:
    def redact_in_every_way() -> None:
        for function in (redact, mask_body):
            function(text)

    return min(timeit.repeat(redact_in_every_way, timer=time.process_time, number=1, repeat=3))


def linearity(pumps: list[str], rounds: int) -> Iterator[Round]:
    texts = (unit * (MIB // 32 // len(unit)) for unit in NEAR_MISSES)
    ratios = (redaction_seconds(text * 8) / redaction_seconds(text) for text in texts)
    yield "redactors", {LINEARITY: max(ratios)}


CHECKS = (
    Check("middleware-rate", request_rates),
    Check("middleware-uploads", upload_growth),
    Check("middleware-redaction", linearity, has_release=False),
)
