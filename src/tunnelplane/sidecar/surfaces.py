"""Starting a sidecar's surfaces, changing them on a reload, and draining them."""

from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import replace
from functools import partial
from operator import attrgetter
from typing import TYPE_CHECKING, Final

import trio

from tunnelplane.backends.expose import drain, expose
from tunnelplane.backends.terminator import Terminator
from tunnelplane.config.errors import ConfigError
from tunnelplane.config.sidecar import SidecarConfig
from tunnelplane.core.connection import Connection, open_connection
from tunnelplane.core.connection_settings import Settings, settings_from_file
from tunnelplane.forwards.listening import Listen, open_forward
from tunnelplane.forwards.tunnels import Target
from tunnelplane.logs import get_logger
from tunnelplane.middleware.coverage import warn_of_mismatches
from tunnelplane.middleware.runtime import Middlewares, open_middlewares
from tunnelplane.wire.topics import parse_topic

if TYPE_CHECKING:
    from tunnelplane.sidecar.relay.server import RelayServer

log = get_logger(__name__)

# What only a restart can change. A surface's own keys count only while it is enabled.
_FIXED_KEYS: Final = (
    *("terminator.enabled", "initiator.enabled", "relay.enabled", "service", "admin.listen"),
    *("initiator.listen.bind", "initiator.target.topic", "relay.listen", "gateway.every"),
)


class Sidecar:
    """One connection, and the terminator, HTTP listener and relay that a file enables on it."""

    def __init__(
        self, config: SidecarConfig, connection: Connection, middlewares: Middlewares
    ) -> None:
        self.config = config
        self.connection = connection
        self.middlewares = middlewares
        self.terminator: Terminator | None = None
        self.relay: RelayServer | None = None
        self.initiator: Listen | None = None  # where it listens

    async def reload(self, load: Callable[[], SidecarConfig]) -> bool:
        """Apply all of what `load` returns, or log why nothing has changed."""
        old_backends = len(self.terminator.backends) if self.terminator else 0
        try:
            config = await trio.to_thread.run_sync(load, abandon_on_cancel=True)
            self._check_fixed_keys(config)
            settings = _settings(config)
            self._check_files(settings)
            together = partial(self._replace_backends, config)
            await self.middlewares.load(config.network_middlewares, config.middleware, together)
        except ConfigError as error:
            remedy = "correct the file and send SIGHUP again; until then nothing has changed"
            log.error("reload refused", cause=error, remedy=remedy)
            return False
        warn_of_mismatches(config)
        self.config = config
        self.connection.replace_settings(settings)
        self.connection.context.dialler.configure(config.proxy_pool)
        if self.relay:
            self.relay.reconfigure(config.relay)
        new_backends = len(self.terminator.backends) if self.terminator else 0
        log.info("reloaded", old_backends=old_backends, new_backends=new_backends)
        return True

    async def drain(self) -> None:
        """Take no new tunnels, and let what is in flight finish, up to the drain limit."""
        seconds = self.config.drain_timeout_ms / 1000
        with trio.move_on_after(seconds):
            if self.relay:
                self.relay.upstream.draining = True
            if self.terminator:
                await drain(self.connection, self.terminator, seconds)
            else:
                self.connection.announce_drain()
                log.info("draining", seconds=seconds)
            # What is left are the caller's requests, and the sandboxes' tunnels and requests.
            for session in self.connection.sessions:
                await session.wait_can_leave()
            await self.middlewares.settle()

    def _replace_backends(self, config: SidecarConfig) -> None:
        if self.terminator:
            self.terminator.replace_backends(config.terminator.backends, config.tenant_id)

    def _check_fixed_keys(self, config: SidecarConfig) -> None:
        for key in _FIXED_KEYS:
            section = getattr(self.config, key.partition(".")[0])
            matters = key.endswith(".enabled") or getattr(section, "enabled", True)
            if matters and attrgetter(key)(config) != attrgetter(key)(self.config):
                cause = "has changed, and a reload cannot change surfaces or the identity"
                raise ConfigError(cause, "put it back, or restart the sidecar", key=key)
        if config.gateway.every and len(config.gateway.addresses) != len(
            self.config.gateway.addresses
        ):
            cause = "has another number of gateways, which gateway.every fixes at the start"
            raise ConfigError(cause, "put it back, or restart the sidecar", key="gateway.address")

    def _check_files(self, settings: Settings) -> None:
        """Find a bad key or certificate now, and not when the link is next lost."""
        settings.credentials()
        if tls := settings.tls():
            try:
                tls.load(self.connection.context.pump.tls_context)
            except ConfigError as error:
                cause, remedy = error.cause, error.remedy
                raise ConfigError(cause, remedy, file=error.file, key="gateway.tls") from None


def _settings(config: SidecarConfig) -> Settings:
    return replace(
        settings_from_file(config.gateway),
        identity=parse_topic(config.service.topic) if config.service else None,
        relays_inbound=config.relay.enabled and not config.terminator.enabled,
    )


@asynccontextmanager
async def open_sidecar(config: SidecarConfig, pump_name: str = "") -> AsyncIterator[Sidecar]:
    """Listen and start connecting, without waiting. Raises ConfigError or ListenError."""
    async with AsyncExitStack() as stack:
        middlewares = await stack.enter_async_context(
            open_middlewares(config.network_middlewares, config.middleware)
        )
        warn_of_mismatches(config)
        connection = await stack.enter_async_context(open_connection(_settings(config), pump_name))
        sidecar = Sidecar(config, connection, middlewares)
        connection.context.dialler.configure(config.proxy_pool)
        if config.terminator.enabled:
            sidecar.terminator = await stack.enter_async_context(
                expose(connection, config.terminator.backends, config.tenant_id, middlewares)
            )
        if config.relay.enabled:
            from tunnelplane.sidecar.relay.server import open_relay

            sidecar.relay = await stack.enter_async_context(open_relay(connection, config.relay))
        if config.initiator.enabled:
            from tunnelplane.forwards.http.caller import forward_http

            serve = partial(forward_http, middlewares=middlewares)
            local = Listen("http", config.initiator.listen.bind)
            target = Target(config.initiator.target.topic)
            bound = await stack.enter_async_context(open_forward(connection, local, target, serve))
            sidecar.initiator = bound
            log.info("listening", address=bound, target=target.topic)
        yield sidecar
