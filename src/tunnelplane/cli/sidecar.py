"""`tunnelplane sidecar`: any mix of surfaces over one connection, from Aether's YAML."""

import os
from collections.abc import Callable
from contextlib import AsyncExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Final

import click
import trio

from tunnelplane.cli.options import Parsed, open_admin
from tunnelplane.cli.running import Lifecycle, run
from tunnelplane.config.addresses import Address, parse_listen_address
from tunnelplane.config.errors import ConfigError
from tunnelplane.config.sidecar import SidecarConfig, load_dev_config, load_sidecar_config
from tunnelplane.logs import configure, get_logger
from tunnelplane.sidecar.surfaces import Sidecar, open_sidecar
from tunnelplane.version import VERSION
from tunnelplane.wire.errors import DeniedError, TunnelplaneError

if TYPE_CHECKING:
    from prometheus_client.registry import Collector

log = get_logger(__name__)

_DEFAULT_FILE: Final = Path("configs/proxy-sidecar.yaml")
_SECRETS: Final = ("AETHER_API_KEY", "AETHER_TASK_TOKEN")


@click.command(
    "sidecar",
    context_settings={
        "help_option_names": ["-h", "-help", "--help"],
        "allow_interspersed_args": False,
    },
)
@click.option(
    "--config",
    "-config",
    "file",
    type=Parsed("FILE", Path),
    default=_DEFAULT_FILE,
    show_default=True,
    help="The sidecar's file. SIGHUP reads it again.",
)
@click.option(
    "--dev",
    "-dev",
    is_flag=True,
    help="If the file is missing, offer http://localhost:61001 through a local `gateway --dev`.",
)
@click.option(
    "--admin",
    "-admin",
    type=Parsed("HOST:PORT", parse_listen_address),
    envvar="TUNNELPLANE_ADMIN",
    show_envvar=True,
    help="Serve /metrics, /healthz and /readyz here.",
)
@click.version_option(VERSION, "--version", "-version", message="tunnelplane %(version)s")
@click.argument("child", metavar="[-- CMD...]", nargs=-1)
def command(file: Path, dev: bool, admin: Address | None, child: tuple[str, ...]) -> None:
    """Run the terminator, initiator and relay that a file enables.

    CMD starts once the sidecar is connected, and its exit status becomes ours.
    """
    configure()  # for the file's warnings
    if child and Path(child[0]).suffix in (".yaml", ".yml"):
        raise click.UsageError(f"to name the sidecar's file, write --config {child[0]}")
    load: Callable[[], SidecarConfig] = partial(load_sidecar_config, file)
    if dev and not os.path.exists(file):
        log.warning("using the development settings", missing=file)
        load = load_dev_config
    elif file == _DEFAULT_FILE and not os.path.exists(file):
        remedy = "name the file with --config (`tunnelplane init` writes examples), or use --dev"
        raise ConfigError("does not exist", remedy, file=file)
    config = load()
    configure(config.logging.level, config.logging.format)

    async def reload(sidecar: Sidecar) -> None:
        if await sidecar.reload(load):
            configure(sidecar.config.logging.level, sidecar.config.logging.format)

    async def main(lifecycle: Lifecycle) -> int | None:
        async with open_sidecar(config) as sidecar, AsyncExitStack() as stack:
            lifecycle.on_drain = sidecar.drain
            lifecycle.on_reload = partial(reload, sidecar)
            if address := admin or config.admin.listen:
                from tunnelplane.middleware.metrics import MiddlewareCollector

                collectors: list[Collector] = [MiddlewareCollector(sidecar.middlewares)]
                if sidecar.relay:
                    from tunnelplane.sidecar.relay.metrics import RelayCollector

                    collectors.append(RelayCollector(sidecar.relay.upstream))
                await stack.enter_async_context(
                    open_admin(sidecar.connection, address, *collectors)
                )
            if not child:
                await trio.sleep_forever()
            lifecycle.status_when_stopped = 1  # the command has not run
            try:
                await sidecar.connection.first_session()
            except DeniedError:
                raise
            except TunnelplaneError:  # the gateway may be starting too
                await sidecar.connection.wait_session()
            blanked = {name: "" for name in _hidden_variables(config) if name in os.environ}
            lifecycle.status_when_stopped = status = await lifecycle.run_child(child, **blanked)
            await sidecar.drain()
            return status

    run(main)


def _hidden_variables(config: SidecarConfig) -> list[str]:
    """The variables kept from the command: backends' credentials and, behind a relay, our key."""
    names = [each.env for backend in config.terminator.backends for each in backend.credentials]
    return [*names, *(_SECRETS if config.relay.enabled else ())]
