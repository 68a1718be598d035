"""`tunnelplane ls`."""

import json
from typing import Any, Final

import click

from tunnelplane.cli.options import LinkOptions, link_options, open_admin
from tunnelplane.cli.running import Lifecycle, run
from tunnelplane.cli.tables import print_table
from tunnelplane.client.listing import ServiceEntry, list_entries
from tunnelplane.core.connection import open_connection
from tunnelplane.logs import configure

_HEALTH: Final = {True: "healthy", False: "unhealthy", None: "unknown"}


@click.command("ls")
@click.option("--json", "as_json", is_flag=True, help="Print one line of JSON.")
@link_options
def command(as_json: bool, **values: Any) -> None:
    """Show the services and hints that this caller may reach."""
    options = LinkOptions(**values)
    settings = options.settings()
    # A failure to connect is the command's own error, so it is not logged as well.
    configure(options.log_level or "error")

    async def main(lifecycle: Lifecycle) -> None:
        lifecycle.status_when_stopped = 1
        async with open_connection(settings) as connection, open_admin(connection, options.admin):
            await connection.first_session()
            configure(options.log_level or "warn")
            entries = await list_entries(connection)
        _show(entries, as_json)

    run(main)


def _show(entries: list[ServiceEntry], as_json: bool) -> None:
    if as_json:
        click.echo(json.dumps([entry._asdict() for entry in entries]))
    elif entries:
        rows = [
            (one.service, one.hint or "-", one.protocol or one.kind or "-", _HEALTH[one.healthy])
            for one in entries
        ]
        print_table([("SERVICE", "HINT", "PROTOCOL", "HEALTH"), *rows])
    else:
        click.echo("No service that this caller may reach is connected.", err=True)
