"""Dialling the best of a backend's hosts, and telling its monitor how that went."""

import socket
from collections.abc import Callable
from typing import Final

import trio

from tunnelplane.backends.hosts.monitor import Monitor, host_error, silence
from tunnelplane.backends.hosts.table import Host, HostError
from tunnelplane.net.nurseries import open_background
from tunnelplane.net.sockets import DialError, finish_dial, lacks_descriptors

# A dial that is given up after this long counts as failed. TCP has tried twice by then.
SILENT_SECONDS: Final = 1.5
# The same, if it is given up for another instance. Later callers must not wait for it too.
HURRIED_SECONDS: Final = 0.5
# By this time the last host is being dialled too, however many before it are silent.
STAGGER_SECONDS: Final = 1.2

# A host, and the socket that is connected or connecting to it.
Dialled = tuple[Host, socket.socket]


async def dial_best(
    monitor: Monitor, started: Dialled | None, is_hurried: Callable[[], bool] = lambda: False
) -> Dialled:
    """It waits for the first checks, and starts again if roles change. Raises OSError.

    If it is cancelled, `is_hurried` says whether that is to let another instance try.
    """
    table = monitor.table
    if not table.wanted:
        return await _dial_any(monitor, table.candidates(), started, is_hurried)
    while (hosts := table.candidates()) or not (table.all_checked or monitor.stopped):
        first, started = started, None
        with trio.CancelScope() as scope:
            monitor.dials.add(scope)
            try:
                if not hosts:
                    _discard(first)
                    await trio.sleep_forever()
                host, sock = await _dial_any(monitor, hosts, first, is_hurried)
                if host in table.candidates():
                    return host, sock
                sock.close()
            finally:
                monitor.dials.remove(scope)
    _discard(started)
    monitor.check_now()
    raise dial_error(table.explain())


def _discard(dialled: Dialled | None) -> None:
    if dialled:
        dialled[1].close()


async def _dial_any(
    monitor: Monitor, hosts: list[Host], started: Dialled | None, is_hurried: Callable[[], bool]
) -> Dialled:
    if started and started[0] is not hosts[0]:
        _discard(started)
        started = None
    sock = started[1] if started else None
    start = trio.current_time()
    try:
        if len(hosts) > 1:
            dialled = await _race(monitor, hosts, sock)
        else:
            dialled = await _dial_one(monitor, hosts[0], sock)
    except (trio.Cancelled, BaseExceptionGroup):  # A race is cancelled in each of its tasks.
        waited = trio.current_time() - start
        is_silent = waited >= (HURRIED_SECONDS if is_hurried() else SILENT_SECONDS)
        for host in hosts if is_silent else ():
            monitor.note_dial(host, host.dial_error or silence(waited))
        raise
    if dialled is None:
        raise dial_error(monitor.table.explain())
    return dialled


async def _dial_one(monitor: Monitor, host: Host, started: socket.socket | None) -> Dialled | None:
    try:
        if started:
            sock = await finish_dial(started)
        else:
            sock = await monitor.dialler.dial(monitor.backend, host.address)
    except OSError as error:
        if lacks_descriptors(error):  # That is no fault of the host's.
            raise
        monitor.note_dial(host, host_error(error))
        return None
    if host.dial_error:
        monitor.note_dial(host, None)
    return host, sock


async def _race(
    monitor: Monitor, hosts: list[Host], started: socket.socket | None
) -> Dialled | None:
    """Dial in order. A host that is slow gets a head start on the next, and is not given up."""
    connected: list[Dialled] = []
    errors: list[OSError] = []
    waiting: dict[Host, float] = {}

    async def attempt(host: Host, sock: socket.socket | None, failed: trio.Event) -> None:
        waiting[host] = trio.current_time()
        try:
            if dialled := await _dial_one(monitor, host, sock):
                connected.append(dialled)
                nursery.cancel_scope.cancel()
                return
        except OSError as error:
            errors.append(error)
        del waiting[host]
        failed.set()

    try:
        async with open_background() as nursery:
            failures = [trio.Event() for _ in hosts]
            for host, failed in zip(hosts, failures, strict=True):
                nursery.start_soon(attempt, host, started if host is hosts[0] else None, failed)
                with trio.move_on_after(STAGGER_SECONDS / (len(hosts) - 1)):
                    await failed.wait()
            for failed in failures:
                await failed.wait()
        winner = connected.pop(0) if connected else None
    finally:
        for _, sock in connected:
            sock.close()
    if winner is None and errors:
        raise errors[0]
    # Later opens must not wait for those that were overtaken.
    for host in hosts[: hosts.index(winner[0])] if winner else ():
        if host in waiting:
            monitor.note_dial(host, silence(trio.current_time() - waiting[host]))
    return winner


def dial_error(error: HostError) -> DialError:
    return DialError(error.cause, error.remedy)
