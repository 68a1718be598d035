"""Keeping what is known of one backend's hosts up to date."""

import itertools
from collections.abc import Awaitable, Callable
from typing import Final

import trio

from tunnelplane.backends.hosts.table import DIAL_REMEDY, Host, HostError, HostTable, Role
from tunnelplane.config.backend import Backend
from tunnelplane.config.check import MIN_INTERVAL_MS, Check
from tunnelplane.logs import Throttle, get_logger
from tunnelplane.net.proxies.pool import Dialler
from tunnelplane.net.sockets import describe, dial_remedy, lacks_descriptors

log = get_logger(__name__)

DIAL_SECONDS: Final = 10.0
FIRST_REDIAL_SECONDS: Final = 0.5
MAX_REDIAL_SECONDS: Final = 5.0


def host_error(error: OSError) -> HostError:
    return HostError(describe(error), dial_remedy(error, DIAL_REMEDY))


def silence(seconds: float) -> HostError:
    return HostError(f"no answer within {seconds:.2g} s", DIAL_REMEDY)


class Monitor:
    """One TCP or WebSocket backend's hosts, and the tasks that check and redial them.

    `on_health` is called when `healthy` changes, and `on_wrong_host` with a host whose tunnels
    must be reset, and why.
    """

    def __init__(
        self,
        backend: Backend,
        dialler: Dialler,
        nursery: trio.Nursery,
        on_health: Callable[[], None],
        on_wrong_host: Callable[[Host, str], None],
        previous: "Monitor | None" = None,
    ) -> None:
        self.backend = backend
        self.dialler = dialler
        self._check = check = backend.check or Check()
        known = previous.table if previous and _ask_alike(previous.backend, backend) else None
        kept = {host.address: host for host in known.hosts} if known else {}
        hosts = [kept.get(address) or Host(address) for address in backend.hosts or (None,)]
        self.table: HostTable = HostTable(hosts, backend.wanted, check.fall, check.rise)
        self.table.forget_replaced()
        if known and known.primary in hosts:
            self.table.primary = known.primary
        self._candidates: list[Host] = []
        # The host that an open dials first, unless the backend is unhealthy.
        self.best: Host | None = None
        # Each is cancelled when its dial has hosts to try that are no longer the right ones.
        self.dials: set[trio.CancelScope] = set()
        self._choose()
        self._nursery = nursery
        self._on_health = on_health
        self._on_wrong_host = on_wrong_host
        self._throttle = Throttle(burst=20)
        self._reported_unhealthy = False
        self.stopped = False
        self._tasks: set[trio.CancelScope] = set()
        self._redials: dict[Host, trio.CancelScope] = {}
        self._due = {host: trio.Event() for host in hosts}
        for host in hosts:
            if backend.wanted:
                self._start(self._keep_checking, host)
            if host.dial_error:
                self._start_redial(host)

    @property
    def healthy(self) -> bool:
        return self.best is not None

    def stop(self) -> None:
        self.stopped = True
        for scope in (*self._tasks, *self.dials):
            scope.cancel()

    def check_now(self) -> None:
        for due in self._due.values():
            due.set()

    def note_dial(self, host: Host, error: HostError | None) -> None:
        if error:
            self.check_now()
        changed = (error is None) != (host.dial_error is None)
        host.dial_error = error
        if not changed:
            return
        if error:
            self._start_redial(host)
        elif redial := self._redials.pop(host, None):
            redial.cancel()
        if len(self.table.hosts) > 1 and error:
            self._report("host unreachable", host, error)
        self._update()

    def _start(self, task: Callable[[Host], Awaitable[None]], host: Host) -> trio.CancelScope:
        async def run() -> None:
            with scope:
                await task(host)
            self._tasks.discard(scope)

        self._tasks.add(scope := trio.CancelScope())
        self._nursery.start_soon(run)
        return scope

    def _start_redial(self, host: Host) -> None:
        # A check that logs in is a dial too.
        if not self.stopped and (not self.table.wanted or self._check.is_external):
            self._redials[host] = self._start(self._redial, host)

    async def _redial(self, host: Host) -> None:
        """Only until the first success: a server logs each bare connection, and may block us."""
        for failures in itertools.count():
            await trio.sleep(min(FIRST_REDIAL_SECONDS * 2 ** min(failures, 8), MAX_REDIAL_SECONDS))
            with trio.move_on_after(DIAL_SECONDS):
                try:
                    (await self.dialler.dial(self.backend, host.address)).close()
                except OSError:
                    continue
                self.note_dial(host, None)
                return

    async def _keep_checking(self, host: Host) -> None:
        from tunnelplane.backends.hosts.checks import make_check

        assert host.address
        ask = make_check(self.backend, host.address, self.dialler)
        while True:
            start = trio.current_time()
            self._due[host] = due = trio.Event()
            if answer := await self._ask(ask):
                self._note_check(host, answer)
            await trio.sleep_until(start + MIN_INTERVAL_MS / 1000)
            with trio.move_on_at(start + self._check.interval_ms / 1000):
                await due.wait()

    async def _ask(self, ask: Callable[[], Awaitable[Role]]) -> Role | HostError | None:
        with trio.move_on_after(seconds := self._check.timeout_ms / 1000):
            try:
                return await ask()
            except HostError as error:
                return error
            except OSError as error:
                # Our own lack of descriptors says nothing about the host.
                return None if lacks_descriptors(error) else host_error(error)
            except Exception as error:
                # Only its type, since its text could hold anything.
                return HostError("its check crashed", "report this", type(error).__name__)
        return silence(seconds)

    def _note_check(self, host: Host, answer: Role | HostError) -> None:
        table, name = self.table, self.backend.name
        role, error, primary = host.role, host.check_error, table.primary
        if isinstance(answer, HostError):
            wrong = table.note_failure(host, answer)
            if not error or error.cause != answer.cause:
                self._report("check failed", host, answer)
        else:
            wrong = table.note_answer(host, answer)
            if not self._check.is_external:
                host.dial_error = None
            if answer != role or error:
                fields = {"backend": name, "address": host.address, "role": answer}
                self._throttle(log.info, "host checked", **fields)
            if answer != role and role:
                self.check_now()  # One change of role seldom comes alone.
            if answer != role:
                self._warn_of_rival(host)
        if table.primary and table.primary is not primary:
            log.info("primary chosen", backend=name, address=table.primary.address)
        self._update()
        for each in wrong:
            why = "was replaced as the primary" if each.replaced else f"is now a {each.role}"
            self._on_wrong_host(each, f"backend {name}: its host {why}")

    def _warn_of_rival(self, host: Host) -> None:
        present = self.table.primary
        if host.role == "primary" and present and present is not host and not present.failures:
            remedy = "stop one of the two, or make it a replica"
            self._report("host not used", host, HostError("another host is the primary", remedy))

    def _choose(self) -> None:
        self._candidates = candidates = self.table.candidates()
        self.best = candidates[0] if candidates and not candidates[0].dial_error else None

    def _update(self) -> None:
        before, was_healthy = set(self._candidates), self.healthy
        self._choose()
        if before != set(self._candidates) or (not before and self.table.all_checked):
            for scope in self.dials:
                scope.cancel()
        if self.stopped:
            return
        name = self.backend.name
        if self.healthy and self._reported_unhealthy:
            self._throttle(log.info, "backend healthy", backend=name)
        elif not self.healthy and not self._reported_unhealthy and self.table.all_checked:
            why = self.table.explain()
            fields = {"backend": name, "cause": why.cause, "remedy": why.remedy}
            self._throttle(log.warning, "backend unhealthy", **fields)
        self._reported_unhealthy = not self.healthy and self.table.all_checked
        if self.healthy != was_healthy:
            self._on_health()

    def _report(self, event: str, host: Host, error: HostError) -> None:
        cause = f"{error.cause}: {error.detail}" if error.detail else error.cause
        fields = {"backend": self.backend.name, "address": host.address}
        self._throttle(log.warning, event, **fields, cause=cause, remedy=error.remedy)


def _ask_alike(old: Backend, new: Backend) -> bool:
    """Whether what was learnt of the old backend's hosts holds for the new one's."""
    was, now = old.check or Check(), new.check or Check()
    same_question = (old.wanted, was.http, was.command) == (new.wanted, now.http, now.command)
    return same_question and (bool(new.hosts) or old.url == new.url)
