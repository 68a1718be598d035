"""`tunnelplane status`."""

import json
import shutil
import sys
import time
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Final, NoReturn

import click

from tunnelplane.cli.admin_options import admin_client, admin_options
from tunnelplane.cli.tables import encodable
from tunnelplane.logs import printable
from tunnelplane.wire.errors import UnavailableError

if TYPE_CHECKING:
    from tunnelplane.cli.admin_client import AdminClient

_WATCH_SECONDS: Final = 2
_HOME_AND_CLEAR: Final = "\x1b[H\x1b[J"


@click.command("status")
@click.option("--json", "as_json", is_flag=True, help="Print one line of JSON.")
@click.option("--watch", is_flag=True, help=f"Repeat every {_WATCH_SECONDS} s, with rates.")
@admin_options
def command(as_json: bool, watch: bool, **values: Any) -> None:
    """Show a gateway's services, tunnels and recent denials."""
    from tunnelplane.cli.status_source import read_sample  # slow to import, and --help is not
    from tunnelplane.cli.status_text import describe

    api = admin_client(**values)
    if watch:
        with suppress(KeyboardInterrupt):
            _watch(api, as_json)
    else:
        sample = read_sample(api)
        text = json.dumps(sample.data) if as_json else "\n".join(describe(sample))
        click.echo(encodable(text))


def _watch(api: "AdminClient", as_json: bool) -> NoReturn:
    """Redraw until refused. A gateway that has answered once may be away for a while."""
    from tunnelplane.cli.status_source import read_sample
    from tunnelplane.cli.status_text import describe

    redraws = sys.stdout.isatty() and not as_json
    before, sample = None, read_sample(api)
    while True:
        if as_json:
            click.echo(json.dumps(sample.data))
        elif redraws:
            columns, rows = shutil.get_terminal_size()
            lines = describe(sample, before, rows - 1)
            click.echo(_HOME_AND_CLEAR + "\n".join(encodable(line)[:columns] for line in lines))
        else:
            click.echo(encodable("\n".join(describe(sample, before))) + "\n")
        before, complaint = sample, ""
        while sample is before:
            time.sleep(_WATCH_SECONDS)
            try:
                sample = read_sample(api)
            except UnavailableError as error:
                if error.cause != complaint:
                    click.echo(f"{printable(complaint := error.cause)}; still trying", err=True)
