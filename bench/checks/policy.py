"""What a long ACL, many instances and a reload cost an open."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress

import yaml

from bench.model import Check, Figure, Round, Target, native_of
from bench.peers.product import open_stack
from testbed.processes import raise_descriptor_limit
from testbed.raw import RawLink, tls_context
from testbed.stack import Stack

RULES, INSTANCES, CALLERS = 10_000, 1_000, 3_000
OPENS = 1_000
ALLOWED = {"from": "ag::*", "to": "sv::app::0"}
QUOTAS = {"proxy": {"max_concurrent_tunnels_per_workspace": 2 * CALLERS}}

GROWTH = Figure(
    f"CPU for an open: {RULES:,} rules and {INSTANCES:,} instances, over 100 and 10",
    "ratio",
    False,
    (Target("required", 3),),
    None,
)
WAIT, REVOCATION = (
    Figure(f"{what}, {RULES:,} rules and {CALLERS:,} callers", "ms", False, (target,), None)
    for what, target in (
        ("The slowest open during a reload", Target("required", 250)),
        ("From SIGHUP to a revocation", Target("required", 1000)),
    )
)


class Scene(ExitStack):
    """A gateway with this many rules, and a caller and a terminator that one of them joins."""

    def __init__(self, stack: Stack, rules: int) -> None:
        super().__init__()
        self._stack, self._tls = stack, tls_context(stack.ca)
        others = [{"from": "ag::*", "to": f"sv::other-{n}::*"} for n in range(rules - 1)]
        self.gateway = stack.start_gateway(acl=[*others, ALLOWED], quotas=QUOTAS)
        self._port = self.gateway.port
        self.terminator, self.caller = self.add_instance(0), self.add_caller()

    def add_instance(self, number: int) -> RawLink:
        link: RawLink = self.enter_context(RawLink(self._port, self._tls))
        name = {"implementation": "app", "specifier": str(number)}
        link.log_in(self._stack.service_key, service=name)
        return link

    def add_caller(self) -> RawLink:
        link: RawLink = self.enter_context(RawLink(self._port, self._tls))
        link.log_in(self._stack.caller_key)
        return link

    def open(self, caller: RawLink) -> None:
        caller.send(tunnel_open={"tunnel_id": "t", "target_topic": "sv::app"})
        self.terminator.receive("tunnel_data")

    def open_and_close(self) -> None:
        self.open(self.caller)
        self.caller.send(tunnel_close={"tunnel_id": "t"})
        self.terminator.receive("tunnel_close")


def cpu_for_opens(pump: str, rules: int, instances: int) -> float:
    with open_stack(pump) as stack, Scene(stack, rules) as scene:
        for number in range(1, instances):
            scene.add_instance(number)
        scene.open_and_close()
        before = scene.gateway.cpu_seconds()
        for _ in range(OPENS):
            scene.open_and_close()
        return float(scene.gateway.cpu_seconds() - before)


def during_a_reload(pump: str) -> dict[Figure, float]:
    """Each caller has a tunnel. The reload takes away the rule for one more."""
    with open_stack(pump) as stack, Scene(stack, RULES) as scene:
        for _ in range(CALLERS):
            scene.open(scene.add_caller())
        revoked, target = scene.add_caller(), scene.add_instance(1)
        settings = yaml.safe_load(scene.gateway.config.read_text())
        without = scene.gateway.config.read_text()
        settings["acl"].append({"from": "ag::*", "to": "sv::app::1", "tunnel_target": ["*::udp"]})
        scene.gateway.config.write_text(yaml.safe_dump(settings))
        scene.gateway.popen.send_signal(signal.SIGHUP)
        scene.gateway.wait_for_log("reloaded")
        opening = {"tunnel_id": "t", "target_topic": "sv::app::1", "protocol": "UDP"}
        revoked.send(tunnel_open=opening)
        target.receive("tunnel_data")
        scene.gateway.config.write_text(without)

        waits, revoked_at = [], list[float]()

        def await_revocation() -> None:
            with suppress(OSError, EOFError):
                revoked.receive("tunnel_close")
                revoked_at.append(time.perf_counter())

        (watcher := threading.Thread(target=await_revocation)).start()
        began = time.perf_counter()
        scene.gateway.popen.send_signal(signal.SIGHUP)
        while watcher.is_alive():
            start = time.perf_counter()
            scene.open_and_close()
            waits.append(time.perf_counter() - start)
            time.sleep(0.02)
        return {WAIT: 1e3 * max(waits), REVOCATION: 1e3 * (revoked_at[0] - began)}


def policy(pumps: list[str], rounds: int) -> Iterator[Round]:
    raise_descriptor_limit(CALLERS + 500)
    if pump := native_of(pumps):
        few, many = cpu_for_opens(pump, 100, 10), cpu_for_opens(pump, RULES, INSTANCES)
        yield pump, {GROWTH: many / few} | during_a_reload(pump)


# The release takes minutes for these opens.
CHECKS = (Check("policy", policy, has_release=False),)
