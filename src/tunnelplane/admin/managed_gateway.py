"""Keeping a running gateway in step with its file and its store."""

import ssl
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Final, NamedTuple, NoReturn, TypeVar

import trio

from tunnelplane.admin.overlay import STOPPED, overlay, stored_settings
from tunnelplane.admin.passwords import MIN_CHARACTERS, password_in_force, refuse_if_a_key
from tunnelplane.admin.revocations import revoked_keys
from tunnelplane.admin.store import EMPTY, Rows, Snapshot, Store, StoreError, make_store
from tunnelplane.admin.tls import load_admin_tls
from tunnelplane.config.addresses import Address
from tunnelplane.config.errors import ConfigError
from tunnelplane.config.gateway import GatewayConfig
from tunnelplane.gateway import Gateway, open_gateway
from tunnelplane.logs import Throttle, get_logger, set_level
from tunnelplane.net.nurseries import open_background

log = get_logger(__name__)

_T = TypeVar("_T")

# Gateways tell each other of a change. Polling the store covers a notice that was lost.
POLL_SECONDS: Final = 5
STORE_SECONDS: Final = 15
_UNSHARED: Final = "each gateway of this cluster has its own SQLite store"


class GatewayFiles(NamedTuple):
    """What the gateway's file says, and the files that it names."""

    config: GatewayConfig
    password: str
    tls: ssl.SSLContext | None

    @classmethod
    def read(cls, config: GatewayConfig) -> "GatewayFiles":
        admin = config.admin
        if admin.listen is None:
            return cls(config, "", None)
        return cls(config, admin.password(), load_admin_tls(admin.tls))


class AppliedConfig(NamedTuple):
    """The config in force, with the files and the stored rows that it came from."""

    files: GatewayFiles
    snapshot: Snapshot
    config: GatewayConfig
    # An unusable password is kept as its error, so that the rest, such as revocations, applies.
    password: str | ConfigError
    # The name that each revoked key had, by its hash.
    revoked: dict[str, str]

    @classmethod
    def of(cls, files: GatewayFiles, snapshot: Snapshot, store: Store) -> "AppliedConfig":
        """Lay the store over the file. It is slow, so use a thread. Raises ConfigError."""
        config = overlay(files.config, snapshot.rows)
        revoked = revoked_keys(files.config, snapshot.rows)
        try:
            password = password_in_force(files.password, snapshot.rows, store)
            refuse_if_a_key(password, config)
            return cls(files, snapshot, config, password, revoked)
        except ConfigError as error:
            return cls(files, snapshot, config, error, revoked)


class ManagedGateway:
    """A running gateway with the file and the store that configure it. It applies each change."""

    def __init__(
        self,
        gateway: Gateway,
        read_config: Callable[[], GatewayConfig],
        store: Store,
        state: AppliedConfig,
    ) -> None:
        self.gateway = gateway
        self.store = store
        self.state = state
        self.admin_address: Address | None = None
        # If set, the API's stop ends the process through this, and does not only refuse new work.
        self.shut_down: Callable[[], None] | None = None
        self._read_config = read_config
        # Held from reading the store to applying it, so that an old state never follows a new one.
        self._lock = trio.Lock()
        self._throttle = Throttle(interval=60)
        gateway.operations.serve_refresh(self.refresh)
        self._adopt(state)
        self._report()

    @property
    def config(self) -> GatewayConfig:
        return self.state.config

    @property
    def api_is_on(self) -> bool:
        return bool(self.state.files.password)

    async def reload(self) -> None:
        """Read the files again. Apply all of them or, if any cannot be used, nothing."""
        await self.refresh()
        async with self._lock:
            state = self.state

            def read() -> GatewayConfig:
                nonlocal state
                state = AppliedConfig.of(
                    GatewayFiles.read(self._read_config()), state.snapshot, self.store
                )
                return state.config

            if await self.gateway.reload(read):
                self._adopt(state)
                self._report()

    async def refresh(self) -> bool:
        """Apply what other gateways have stored. False if the store cannot be read."""
        if not self.store.exists and self.state.snapshot == EMPTY:
            return True
        async with self._lock:
            old = self.state

            def read() -> AppliedConfig:
                snapshot = self.store.load(old.snapshot)
                return (
                    old
                    if snapshot is old.snapshot
                    else AppliedConfig.of(old.files, snapshot, self.store)
                )

            try:
                await self._apply(await _in_thread(read))
            except (ConfigError, StoreError) as error:
                event = "cannot read the store: its last state stays in force"
                self._throttle(log.error, event, cause=error.cause, remedy=error.remedy)
                return False
        return True

    async def change(
        self,
        edit: Callable[[Rows], _T],
        check: Callable[[GatewayConfig], None],
        record: Callable[[_T], None],
    ) -> tuple[_T, list[str]]:
        """Validate, persist, apply and audit. Returns what `edit` did, and warnings.

        `edit` and `check` run in a thread, on the newest rows, and refuse by raising. Raises
        ConfigError and StoreError too.
        """
        async with self._lock:
            old, results = self.state, []

            def validate(rows: Rows) -> None:
                results.append(edit(rows))
                new = AppliedConfig.of(old.files, Snapshot("", rows), self.store)
                if isinstance(new.password, ConfigError):
                    raise new.password
                check(new.config)

            def persist() -> AppliedConfig:
                return AppliedConfig.of(
                    old.files, self.store.update(validate, old.snapshot), self.store
                )

            # What is saved is applied and audited, even if the client has left.
            with trio.CancelScope(shield=True):
                await self._apply(await _in_thread(persist))
                record(results[0])
        return results[0], await self._tell_others()

    async def _tell_others(self) -> list[str]:
        if self.config.store is None:
            return ["this gateway has no file and so no store: the change lasts until it exits"]
        if self.gateway.is_alone:
            return []
        warnings = [
            f"gateway {name} has not confirmed it, and applies it once it can read the store"
            for name in await self.gateway.operations.refresh_all()
        ]
        if not self.store.shared:
            warnings.append(f"{_UNSHARED}, so the others may not get this: use PostgreSQL")
        return warnings

    async def _apply(self, state: AppliedConfig) -> None:
        if state is not self.state:
            await self.gateway.apply(state.config)
            self._adopt(state)

    def _adopt(self, state: AppliedConfig) -> None:
        if state.config.logging.level != self.config.logging.level:
            set_level(state.config.logging.level)
        self.state = state
        self.gateway.remember_revoked(state.revoked)
        stopped = STOPPED in state.snapshot.rows
        if stopped and not self.gateway.stopped:
            remedy = "POST /api/proxy/start"
            log.warning("stopped", cause="an operator has stopped the gateways", remedy=remedy)
        self.gateway.set_stopped(stopped)
        # Another gateway's API may ask for this one's events.
        self.gateway.keep_recent_audit_records(self.api_is_on or self.store.shared)
        if isinstance(error := state.password, ConfigError):
            log.error("the admin API is locked", cause=error.cause, remedy=error.remedy)

    def _report(self) -> None:
        """Say what a reader of the file would not expect."""
        config, files = self.config, self.state.files
        if keys := stored_settings(self.state.snapshot.rows):
            log.info("the store overrides the file", keys=", ".join(keys))
        if not self.api_is_on:
            return
        if len(files.password) < MIN_CHARACTERS:
            cause = f"it has fewer than {MIN_CHARACTERS} characters"
            log.warning("weak admin password", cause=cause, remedy="use `openssl rand -hex 16`")
        if config.admin.listen and not config.admin.listen.is_loopback and not files.tls:
            cause = "the admin password crosses the network in clear"
            log.warning("admin API without TLS", cause=cause, remedy="set admin.tls")
        if config.registry != "memory" and not self.store.shared:
            log.warning("store not shared", cause=_UNSHARED, remedy="set store to postgresql://...")

    async def _poll(self) -> NoReturn:
        while True:
            await trio.sleep(POLL_SECONDS)
            await self.refresh()


async def _in_thread(use_store: Callable[[], _T]) -> _T:
    with trio.move_on_after(STORE_SECONDS):
        return await trio.to_thread.run_sync(use_store, abandon_on_cancel=True)
    cause = f"the store did not answer within {STORE_SECONDS} s"
    raise StoreError(cause, "check its server, then look whether the change was saved")


@asynccontextmanager
async def open_managed_gateway(
    read_config: Callable[[], GatewayConfig], *, dev: bool = False
) -> AsyncIterator[ManagedGateway]:
    """Run the gateway, without its admin address, during the block.

    Raises ConfigError or TunnelplaneError.
    The store is read first: without it, the gateway would let revoked keys in.
    """
    files = GatewayFiles.read(read_config())
    store = make_store(files.config.store, files.config.tenant_id)
    state = AppliedConfig.of(files, await _in_thread(store.load) if store.exists else EMPTY, store)
    if isinstance(state.password, ConfigError):
        raise state.password
    if state.config.logging.level != files.config.logging.level:
        set_level(state.config.logging.level)
    async with open_gateway(state.config, dev=dev) as gateway, open_background() as nursery:
        managed = ManagedGateway(gateway, read_config, store, state)
        nursery.start_soon(managed._poll)
        yield managed
