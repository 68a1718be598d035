"""What a gateway's restarts cost its tunnels and opens, and how a crowd gets in afterwards."""

import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack

from bench import storm_clients
from bench.model import Check, Figure, Round, Target
from bench.peers.product import open_stack
from testbed import servers
from testbed.processes import Process, wait_until
from testbed.release import LATEST, ROOT, installed
from testbed.sockets import connect, receive_exactly
from testbed.stack import Stack

RESTARTS, IDLE_TUNNELS, OPENS_A_SECOND, BACK_SECONDS = 30, 200, 50, 1.0
CLIENTS = 10_000
CLIENT_PROCESSES, PACED_AT_ONCE, STORM_SECONDS = 4, 8, 120
# The time that `forward` may take to learn that its gateway has died.
NOTICE_SECONDS = 0.05

NONE = (Target("required", 0),)
LOST = Figure(f"Idle tunnels lost in {RESTARTS} restarts", "tunnels", False, NONE, None)
RESET = Figure("Opens reset, but for those under way at a kill", "opens", False, NONE, None)
UNANSWERED = Figure("Opens reset that were under way at a kill", "opens", False, (), None)
OUTAGE = Figure("The gateway's longest absence", "s", False, (), None)
STORMS = {
    ours: Figure(
        f"{CLIENTS:,} {kind} dialling at once, until all are in",
        "s",
        False,
        (Target("required", 2),),
        "paced",
    )
    for ours, kind in ((True, "clients"), (False, "released clients"))
}


def answers(connection: socket.socket) -> bool:
    try:
        connection.sendall(b"PING\r\n")
        return bool(receive_exactly(connection, 7) == b"+PONG\r\n")
    except (OSError, EOFError):
        return False


def open_steadily(port: int, stop: threading.Event) -> list[float]:
    """Returns when each open that failed was made."""

    def fails() -> float | None:
        with connect(port) as connection:
            made = time.monotonic()
            return None if answers(connection) else made

    opens: list[Future[float | None]] = []
    with ThreadPoolExecutor(4 * OPENS_A_SECOND) as pool:
        start = time.monotonic()
        while not stop.wait(start + len(opens) / OPENS_A_SECOND - time.monotonic()):
            opens.append(pool.submit(fails))
    return [made for each in opens if (made := each.result()) is not None]


def restarts(pumps: list[str], _rounds: int) -> Iterator[Round]:
    if "native" not in pumps:
        return
    with servers.redis() as backend, open_stack("native") as stack, ExitStack() as cleanup:
        stack.start_restartable_gateway()
        stack.expose("bench", backend.url)
        port = stack.forward("sv::bench").port
        idle = [cleanup.enter_context(connect(port)) for _ in range(IDLE_TUNNELS)]
        if not all(map(answers, idle)):
            raise RuntimeError("an idle tunnel did not open")
        stop, kills, outage = threading.Event(), [], 0.0
        opening = cleanup.enter_context(ThreadPoolExecutor(1)).submit(open_steadily, port, stop)
        cleanup.callback(stop.set)
        starting = BACK_SECONDS
        for _ in range(RESTARTS):
            time.sleep(0.3)  # The opens that have piled up are served.
            kills.append(killed := time.monotonic())
            stack.gateway.kill()
            time.sleep(pause := max(0.9 * BACK_SECONDS - starting, 0))
            stack.start_gateway_again()
            outage = max(outage, absent := time.monotonic() - killed)
            starting = absent - pause
            idle = [connection for connection in idle if answers(connection)]
        stop.set()
        failed = opening.result()
    crossed = sum(any(abs(made - kill) < NOTICE_SECONDS for kill in kills) for made in failed)
    lost = IDLE_TUNNELS - len(idle)
    yield "native", {LOST: lost, RESET: len(failed) - crossed, UNANSWERED: crossed, OUTAGE: outage}


def start_clients(stack: Stack, ours: bool, at_once: int) -> Process:
    python = (sys.executable,) if ours else installed(LATEST).python
    package = "tunnelplane.core" if ours else "tunnelplane.client"
    link = stack.gateway.address, str(stack.ca), str(stack.caller_key)
    arguments = package, *link, CLIENTS // CLIENT_PROCESSES, at_once
    code = f"from bench.storm_clients import run; run(*{arguments!r})"
    return Process(*python, "-c", code, cwd=ROOT, stdin=subprocess.PIPE, stop_signal=signal.SIGKILL)


def seconds_to_get_in(ours: bool, at_once: int) -> float:
    with open_stack("native") as stack, ExitStack() as cleanup:
        stack.start_gateway()
        crowd = [
            cleanup.enter_context(start_clients(stack, ours, at_once))
            for _ in range(CLIENT_PROCESSES)
        ]
        for process in crowd:
            process.wait_for_text(storm_clients.READY)
        start = time.monotonic()
        for process in crowd:
            process.popen.stdin.close()

        def are_in() -> bool:
            time.sleep(0.1)
            return all(storm_clients.ALL_IN in process.log for process in crowd)

        wait_until(are_in, "all clients to get in", STORM_SECONDS)
        seconds = time.monotonic() - start
        stack.gateway.kill()
    return seconds


def storm(ours: bool) -> Check:
    def run(pumps: list[str], _rounds: int) -> Iterator[Round]:
        if "native" in pumps:
            for name, at_once in (("paced", PACED_AT_ONCE), ("native", CLIENTS)):
                yield name, {STORMS[ours]: seconds_to_get_in(ours, at_once)}

    return Check("storm" if ours else "released-storm", run, has_release=False)


CHECKS = (Check("restarts", restarts, has_release=False), storm(True), storm(False))
