"""`tunnelplane connect`, which needs the extra of that name."""

import logging
import os
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import click
import trio

from tunnelplane.cli.options import Parsed
from tunnelplane.cli.running import Lifecycle, run
from tunnelplane.config.addresses import Address, parse_dial_address, parse_listen_address
from tunnelplane.config.errors import ConfigError
from tunnelplane.core.pump_choice import open_pump
from tunnelplane.logs import configure, get_logger
from tunnelplane.net.nurseries import open_background
from tunnelplane.net.sockets import format_address, listen
from tunnelplane.net.tls import TlsFiles

log = get_logger(__name__)

_INSTALL = "pip install 'tunnelplane[connect]'"
FILE = Parsed("FILE", Path)

config_option = click.option(
    "--config", type=FILE, default="connect.toml", show_default=True, help="The proxy's TOML file."
)


def _has_extra() -> bool:
    return all(map(find_spec, ("cryptography", "OpenSSL", "psycopg")))


def _require_extra() -> None:
    if not _has_extra():
        raise ConfigError("this needs more packages", _INSTALL)


class _ConnectCommands(click.Group):
    """The subcommands of `connect`. The registry's tools are imported only when needed."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        self._add_tools()
        return super().list_commands(ctx)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name != "forward":
            if cmd_name != "serve":
                _require_extra()
            self._add_tools()
        return super().get_command(ctx, cmd_name)

    def _add_tools(self) -> None:
        if _has_extra():
            for tool in import_module(".connect_tools", __package__).COMMANDS:
                self.add_command(tool)


@click.group("connect", cls=_ConnectCommands, epilog=f"All but `forward` need: {_INSTALL}")
def command() -> None:
    """An mTLS HTTP/2 CONNECT proxy with signed permissions."""


@command.command()
@config_option
def serve(config: Path) -> None:
    """Run the proxy."""
    _require_extra()
    from tunnelplane.connect_proxy.config import load_connect_config
    from tunnelplane.connect_proxy.server import open_proxy

    settings = load_connect_config(config)
    if os.environ.get("AGENT_GATEWAY_LOG_STDOUT", "").strip().lower() == "false":
        logging.disable()
    configure(settings.observability.log_level)

    async def main(lifecycle: Lifecycle) -> None:
        async with open_proxy(settings) as proxy:
            lifecycle.on_drain, lifecycle.on_reload = proxy.drain, proxy.reload
            lifecycle.ready()
            await trio.sleep_forever()

    run(main)


@command.command()
@click.argument("local", metavar="LISTEN", type=Parsed("LISTEN", parse_listen_address))
@click.option(
    "--proxy", required=True, type=Parsed("HOST:PORT", parse_dial_address), help="The proxy."
)
@click.option("--cert", required=True, type=FILE, help="The client certificate.")
@click.option("--cert-key", required=True, type=FILE, help="Its private key.")
@click.option("--ca", type=FILE, help="The CA of the proxy's certificate; else the system's.")
def forward(local: Address, proxy: Address, cert: Path, cert_key: Path, ca: Path | None) -> None:
    """Run a local HTTP/1.1 proxy, for curl and HTTPS_PROXY, in front of the proxy."""
    from tunnelplane.connect_proxy.local_proxy import LocalProxy

    configure("info")
    files = TlsFiles(server=False, certificate=cert, key=cert_key, ca=ca)

    async def main(lifecycle: Lifecycle) -> None:
        with listen(*local) as sockets:
            async with open_pump() as pump, open_background() as nursery:
                tls = files.load(pump.tls_context)
                log.info("listening", address=format_address(sockets[0].getsockname()))
                lifecycle.ready()
                await LocalProxy(pump, tls, proxy, nursery).serve(sockets)

    run(main)
