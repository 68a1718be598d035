"""What an operator's polling takes from an active flow, and what choosing takes from opens."""

import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import httpx

from bench.checks.crowd import OPENS_AT_ONCE, QUOTAS, TUNNELS, ping_all
from bench.loads import redis
from bench.model import Check, Figure, Round, Target, native_of
from bench.peers.product import open_service, start_forward
from testbed import servers
from testbed.admin import WITH_PASSWORD, api_of, ok
from testbed.processes import raise_descriptor_limit
from testbed.sockets import connect

# What the status page asks for, twice as often.
POLLED_PATHS = ("/proxy/status", "/tunnels")
POLL_SECONDS = 1.0

POLLED = {
    figure: Figure(
        f"Polled with {TUNNELS:,} tunnels: {title}",
        figure.unit,
        True,
        (Target("goal", 0.9, "polled"),),
        "unpolled",
    )
    for figure, title in (
        (redis.SERIAL_RATE, "requests, 1 client"),
        (redis.RATE, "requests, 50 clients"),
        (redis.LARGE_VALUES, "1 MB values, 1 client"),
    )
}
OPENS = Figure(
    "New connections with the admin API, a sticky key and guards",
    "1/s",
    True,
    (Target("goal", 0.9, "operated"),),
    "plain",
)
# The guards count everything, and refuse nothing.
OPERATED: dict[str, object] = {
    "env": WITH_PASSWORD,
    "compliance": {
        "enabled": True,
        "max_global_requests_per_minute": 10**6,
        "max_account_requests_per_minute": 10**6,
        "max_account_concurrency": 10**6,
    },
}


@contextmanager
def polling(api: httpx.Client) -> Iterator[None]:
    """The first poll comes at once, so that even a short measurement meets one."""
    done = threading.Event()

    def poll() -> None:
        while not done.is_set():
            for path in POLLED_PATHS:
                ok(api.get(path))
            done.wait(POLL_SECONDS)

    with ThreadPoolExecutor(1) as pool:
        poller = pool.submit(poll)
        try:
            yield
        finally:
            done.set()
        poller.result()


def polled(pumps: list[str], rounds: int) -> Iterator[Round]:
    if not (pump := native_of(pumps)):
        return
    raise_descriptor_limit(TUNNELS + 500)
    with (
        servers.redis("--maxclients", TUNNELS + 500) as backend,
        open_service(pump, redis.SITE, backend, quotas=QUOTAS, env=WITH_PASSWORD) as stack,
        ExitStack() as cleanup,
    ):
        route, api = start_forward(stack, redis.SITE), api_of(stack.gateway)
        for _ in range(TUNNELS // OPENS_AT_ONCE):
            ping_all([cleanup.enter_context(connect(route.port)) for _ in range(OPENS_AT_ONCE)])
        names = ["polled", "unpolled"]
        for _ in range(rounds):
            for measure in (redis.serial_requests, redis.requests, redis.large_values):
                for name in names:
                    with polling(api) if name == "polled" else ExitStack():
                        values = measure(route, backend)
                    yield name, {POLLED[figure]: value for figure, value in values.items()}
            names.reverse()
        if (listed := ok(api.get("/tunnels"))["total"]) < TUNNELS:
            raise RuntimeError(f"only {listed} tunnels were open")


def opens(pumps: list[str], rounds: int) -> Iterator[Round]:
    if not (pump := native_of(pumps)):
        return
    with servers.redis() as backend, ExitStack() as cleanup:
        routes = []
        for name, settings, options in (
            ("operated", OPERATED, ("--sticky", "bench")),
            ("plain", {}, ()),
        ):
            stack = cleanup.enter_context(open_service(pump, redis.SITE, backend, **settings))
            routes.append((name, start_forward(stack, redis.SITE, *options)))
        for _ in range(rounds):
            for name, route in routes:
                yield name, {OPENS: redis.connections(route, backend)[redis.CONNECTIONS]}
            routes.reverse()


CHECKS = (Check("polled", polled), Check("operated-opens", opens))
