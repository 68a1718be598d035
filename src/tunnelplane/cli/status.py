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
@click.option(
    "--filter", "words", default="", metavar="WORDS", help="List only the tunnels with these words."
)
@admin_options
def command(as_json: bool, watch: bool, words: str, **values: Any) -> None:
    """Show a gateway's services, tunnels and recent denials."""
    from tunnelplane.cli.status_source import read_sample  # slow to import, and --help is not
    from tunnelplane.cli.status_text import describe

    api = admin_client(**values)
    if watch:
        with suppress(KeyboardInterrupt):
            _watch(api, as_json, words)
    else:
        sample = read_sample(api, words)
        click.echo(json.dumps(sample.data) if as_json else _joined(describe(sample)))


def _joined(lines: list[str], columns: int | None = None) -> str:
    """What is wrong is red. Click leaves the colour out unless it writes to a terminal."""
    from tunnelplane.cli.status_text import Alarm

    return "\n".join(
        click.style(text, fg="red") if isinstance(line, Alarm) else text
        for line in lines
        for text in [encodable(line)[:columns]]
    )


def _watch(api: "AdminClient", as_json: bool, words: str) -> NoReturn:
    """Redraw until refused. A gateway that has answered once may be away for a while."""
    from tunnelplane.cli.status_source import read_sample
    from tunnelplane.cli.status_text import describe

    def redraw(stale: str = "") -> None:
        columns, rows = shutil.get_terminal_size()
        lines = describe(sample, None if stale else before, rows - 1, columns, stale)
        click.echo(_HOME_AND_CLEAR + _joined(lines, columns))

    redraws = sys.stdout.isatty() and not as_json
    before, sample = None, read_sample(api, words)
    while True:
        if as_json:
            click.echo(json.dumps(sample.data))
        elif redraws:
            redraw()
        else:
            click.echo(_joined(describe(sample, before)) + "\n")
        before, complaint, read_at = sample, "", time.time()
        while sample is before:
            time.sleep(_WATCH_SECONDS)
            try:
                sample = read_sample(api, words)
            except UnavailableError as error:
                age = f"the data is {time.time() - read_at:.0f} s old"
                if redraws:
                    redraw(f"{age}: {error.cause}; still trying")
                elif error.cause != complaint:
                    complaint = error.cause
                    click.echo(f"{printable(complaint)}; {age}; still trying", err=True)
