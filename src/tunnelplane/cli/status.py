"""`tunnelplane status`."""

import json
import os
import shutil
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Final, NamedTuple, NoReturn

import click
from click.core import ParameterSource

from tunnelplane.cli.options import Parsed
from tunnelplane.config.addresses import Address, parse_dial_address
from tunnelplane.config.admin import PASSWORD_VARIABLE
from tunnelplane.config.text import read_secret
from tunnelplane.logs import printable
from tunnelplane.net.tls import TlsFiles, ssl_context
from tunnelplane.wire.errors import UnavailableError

if TYPE_CHECKING:
    from tunnelplane.cli.status_source import StatusSource

_WATCH_SECONDS: Final = 2
_HOME_AND_CLEAR: Final = "\x1b[H\x1b[J"


class _Admin(NamedTuple):
    address: Address
    tls: bool


def _parse_admin(text: str) -> _Admin:
    scheme, _, rest = text.rpartition("://")
    if scheme.lower() not in ("", "http", "https"):
        raise ValueError("write HOST:PORT, or https://HOST:PORT for a gateway with admin.tls")
    return _Admin(parse_dial_address(rest.rstrip("/"), "127.0.0.1"), scheme.lower() == "https")


@click.command("status")
@click.option(
    "--admin",
    type=Parsed("HOST:PORT", _parse_admin),
    default="127.0.0.1:9090",
    show_default=True,
    help="The gateway's admin address, after https:// if it has TLS.",
)
@click.option(
    "--password-file",
    type=Parsed("FILE", Path),
    help=f"A file that holds the admin password; else ${PASSWORD_VARIABLE}.",
)
@click.option(
    "--ca",
    type=Parsed("FILE", Path),
    envvar="TUNNELPLANE_CA",
    show_envvar=True,
    help="For https://, the CA that signed its certificate; else the system's.",
)
@click.option("--json", "as_json", is_flag=True, help="Print one line of JSON.")
@click.option("--watch", is_flag=True, help=f"Repeat every {_WATCH_SECONDS} s, with rates.")
@click.pass_context
def command(
    context: click.Context,
    admin: _Admin,
    password_file: Path | None,
    ca: Path | None,
    as_json: bool,
    watch: bool,
) -> None:
    """Show a gateway's services, tunnels and recent denials."""
    from tunnelplane.cli.status_source import (  # they load the gateway, and --help does not
        StatusSource,
    )
    from tunnelplane.cli.status_text import describe

    if not admin.tls and context.get_parameter_source("ca") is ParameterSource.COMMANDLINE:
        raise click.UsageError(f"--ca is for TLS: write --admin https://{admin.address}")
    password = read_secret(password_file) if password_file else os.environ.get(PASSWORD_VARIABLE)
    if password and not (password := password.strip()).isprintable():
        raise click.UsageError(f"{PASSWORD_VARIABLE} has invisible characters: set it again")
    tls = TlsFiles(server=False, ca=ca).load(ssl_context) if admin.tls else None
    source = StatusSource(admin.address, password or "", tls)
    if watch:
        with suppress(KeyboardInterrupt):
            _watch(source, as_json)
    else:
        sample = source.read()
        text = json.dumps(sample.data) if as_json else "\n".join(describe(sample))
        click.echo(_encodable(text))


def _watch(source: "StatusSource", as_json: bool) -> NoReturn:
    """Redraw until refused. A gateway that has answered once may be away for a while."""
    from tunnelplane.cli.status_text import describe

    redraws = sys.stdout.isatty() and not as_json
    before, sample = None, source.read()
    while True:
        if as_json:
            click.echo(json.dumps(sample.data))
        elif redraws:
            columns, rows = shutil.get_terminal_size()
            lines = describe(sample, before, rows - 1)
            click.echo(_HOME_AND_CLEAR + "\n".join(_encodable(line)[:columns] for line in lines))
        else:
            click.echo(_encodable("\n".join(describe(sample, before))) + "\n")
        before, complaint = sample, ""
        while sample is before:
            time.sleep(_WATCH_SECONDS)
            try:
                sample = source.read()
            except UnavailableError as error:
                if error.cause != complaint:
                    click.echo(f"{printable(complaint := error.cause)}; still trying", err=True)


def _encodable(text: str) -> str:
    """A name that the terminal's encoding lacks is spelled out."""
    encoding = sys.stdout.encoding
    return text.encode(encoding, "backslashreplace").decode(encoding)
