"""The options that find a gateway's admin API, for `status`, `invite` and `key`."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import click
from click.core import ParameterSource

from tunnelplane.cli.options import Parsed
from tunnelplane.config.addresses import Address, parse_dial_address
from tunnelplane.config.admin import PASSWORD_VARIABLE
from tunnelplane.config.errors import ConfigError
from tunnelplane.config.text import read_secret
from tunnelplane.net.tls import TlsFiles, ssl_context

if TYPE_CHECKING:
    from tunnelplane.cli.admin_client import AdminClient

_Command = TypeVar("_Command", bound=Callable[..., None])

_LOOPBACK_FOR = {"0.0.0.0": "127.0.0.1", "::": "::1"}


class AdminAddress(NamedTuple):
    address: Address
    tls: bool


def _parse_admin(text: str) -> AdminAddress:
    scheme, _, rest = text.rpartition("://")
    if scheme.lower() not in ("", "http", "https"):
        raise ValueError("write HOST:PORT, or https://HOST:PORT for a gateway with admin.tls")
    address = parse_dial_address(rest.rstrip("/"), "127.0.0.1")
    return AdminAddress(address, scheme.lower() == "https")


def admin_options(command: _Command) -> _Command:
    """Add the options whose values `admin_client` takes."""
    file = Parsed("FILE", Path)
    options: list[Callable[[_Command], _Command]] = [
        click.option(
            "--config", type=file, help="The gateway's file, for its admin address and password."
        ),
        click.option(
            "--admin",
            type=Parsed("HOST:PORT", _parse_admin),
            default="127.0.0.1:9090",
            show_default=True,
            help="The gateway's admin address, after https:// if it has TLS.",
        ),
        click.option(
            "--password-file",
            type=file,
            help=f"A file that holds the admin password; else ${PASSWORD_VARIABLE}.",
        ),
        click.option(
            "--ca",
            type=file,
            envvar="TUNNELPLANE_CA",
            show_envvar=True,
            help="For https://, the CA that signed its certificate; else the system's.",
        ),
    ]
    for option in reversed(options):
        command = option(command)
    return command


def admin_client(
    config: Path | None, admin: AdminAddress, password_file: Path | None, ca: Path | None
) -> "AdminClient":
    """Raises ConfigError."""
    from tunnelplane.cli.admin_client import AdminClient  # slow to import, and --help is not
    from tunnelplane.config.gateway import load_gateway_config

    source = click.get_current_context().get_parameter_source
    password = read_secret(password_file) if password_file else os.environ.get(PASSWORD_VARIABLE)
    if password and not (password := password.strip()).isprintable():
        raise click.UsageError(f"{PASSWORD_VARIABLE} has invisible characters: set it again")
    if config:
        file = load_gateway_config(config)
        password, listen = password or file.admin.password(), file.admin.listen
        address = admin.address
        if source("admin") is ParameterSource.DEFAULT:
            if listen is None or not listen.port:
                remedy = "give it a port, or name the gateway's with --admin"
                raise ConfigError("cannot be dialled", remedy, file=config, key="admin.listen")
            address = Address(_LOOPBACK_FOR.get(listen.host, listen.host), listen.port)
        admin = AdminAddress(address, admin.tls or bool(file.admin.tls.cert_file))
        if file.admin.tls.cert_file == file.tls.cert_file:
            ca = ca or file.tls.ca_file
    if not admin.tls and source("ca") is ParameterSource.COMMANDLINE:
        raise click.UsageError(f"--ca is for TLS: write --admin https://{admin.address}")
    tls = TlsFiles(server=False, ca=ca).load(ssl_context) if admin.tls else None
    return AdminClient(admin.address, password or "", tls)
