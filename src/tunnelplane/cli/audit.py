"""`tunnelplane audit`."""

import csv
import json
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from datetime import UTC, datetime, timedelta
from fnmatch import fnmatchcase
from itertools import chain, islice
from pathlib import Path
from typing import Final

import click
import msgspec

from tunnelplane.cli.audit_files import AuditFiles
from tunnelplane.cli.audit_rows import Joiner, Row
from tunnelplane.cli.options import Parsed
from tunnelplane.cli.tables import encodable
from tunnelplane.logs import printable

_UNIT_SECONDS: Final = {"s": 1, "m": 60, "h": 3600, "d": 86400}
# The table's columns are as wide as these first rows need, so that the rest can stream.
_ROWS_MEASURED: Final = 1000
_MAX_COLUMN_WIDTH: Final = 60
_HEADINGS: Final = (
    *("STARTED", "SECONDS", "CALLER", "FROM", "INSTANCE", "HINT"),
    *("BACKEND SOURCE", "SENT", "RECEIVED", "OUTCOME"),
)
# What a spreadsheet would take for a formula, a number, a date or a truth value.
_NOT_TEXT: Final = re.compile(r"\s*(?:[-=+@'＝＋－＠]|[\d\s.,:/%eE$()+-]+$|(?i:true|false)$)")  # noqa: RUF001
_OUR_OWN_FIELDS: Final = ("id", "peer", "backend_source")


def _parse_time(text: str) -> datetime:
    if ago := re.fullmatch(r"(\d{1,5})([smhd])", text):
        return datetime.now(UTC) - timedelta(seconds=int(ago[1]) * _UNIT_SECONDS[ago[2]])
    try:
        time = datetime.fromisoformat(text)
    except ValueError:
        examples = "2027-01-15, 2027-01-15T08:00, or 2h for two hours ago"
        raise ValueError(f"{text!r} is not a time: write {examples}") from None
    return time if time.tzinfo else time.replace(tzinfo=UTC)


_TIME: Final = Parsed("time", _parse_time)


@click.command("audit")
@click.argument(
    "files", nargs=-1, required=True, type=click.Path(path_type=Path), metavar="FILE..."
)
@click.option("--since", type=_TIME, help="Only tunnels that were open at or after this time.")
@click.option("--until", type=_TIME, help="Only tunnels that started before this time.")
@click.option("--caller", metavar="PATTERN", help="Only this identity, or this key's name.")
@click.option("--service", metavar="PATTERN", help="Only this service or instance.")
@click.option("--hint", metavar="PATTERN", help="Only this hint.")
@click.option(
    "--format",
    "form",
    type=click.Choice(["table", "json", "csv"]),
    default="table",
    show_default=True,
    help="With json, one object a line.",
)
def command(
    files: tuple[Path, ...],
    since: datetime | None,
    until: datetime | None,
    caller: str | None,
    service: str | None,
    hint: str | None,
    form: str,
) -> None:
    """Show who reached what, from where and for how long: a row for each tunnel in audit files."""
    with AuditFiles(files) as opened, _Progress(opened.size) as progress:
        rows = (
            row
            for row in Joiner().rows(opened.records(progress.add))
            if (since is None or row.ended is None or row.ended >= since)
            and (until is None or row.started < until)
            and _matches(caller, row.caller, row.key)
            and _matches(service, row.instance, row.service, row.service.removeprefix("sv::"))
            and _matches(hint, row.hint)
        )
        {"table": _print_table, "json": _print_json, "csv": _print_csv}[form](progress.around(rows))
    for path, fault in opened.faults.items():
        click.echo(printable(f"Error: {path}: {fault}"), err=True)
    if opened.faults:
        remedy = "name whole files, as the gateway wrote them"
        click.echo(f"Rows may be missing ({opened.fault_count} faults); to fix: {remedy}", err=True)
        sys.exit(1)


class _Progress(AbstractContextManager["_Progress"]):
    """A line on a terminal that says how much has been read, and gives way to the rows."""

    def __init__(self, size: int) -> None:
        self._size, self._read = size, 0
        self._shown = False

    def add(self, size: int) -> None:
        self._read += size
        if self._read < self._size and sys.stderr.isatty():
            click.echo(f"Reading: {self._read / self._size:.0%}\r", err=True, nl=False)
            self._shown = True

    def around(self, rows: Iterable[Row]) -> Iterator[Row]:
        shares_terminal = sys.stdout.isatty()
        for row in rows:
            if shares_terminal:
                self.__exit__()
            yield row

    def __exit__(self, *exception: object) -> None:
        if self._shown:
            click.echo("\x1b[K", err=True, nl=False)
            self._shown = False


def _matches(pattern: str | None, *texts: str) -> bool:
    return pattern is None or any(text == pattern or fnmatchcase(text, pattern) for text in texts)


def _text(value: object) -> str:
    if isinstance(value, datetime):
        return value.astimezone(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
    return "" if value is None else printable(str(value))


def _print_json(rows: Iterable[Row]) -> None:
    for row in rows:
        fields = msgspec.structs.asdict(row)
        fields["started"], fields["ended"] = _text(row.started), _text(row.ended) or None
        sys.stdout.write(json.dumps(fields) + "\n")


def _print_csv(rows: Iterable[Row]) -> None:
    writer = csv.writer(sys.stdout, quoting=csv.QUOTE_ALL)
    writer.writerow(Row.__struct_fields__)
    for row in rows:
        writer.writerow(map(_cell, Row.__struct_fields__, msgspec.structs.astuple(row)))


def _cell(name: str, value: object) -> str:
    text = encodable(_text(value))
    is_guarded = isinstance(value, str) and name not in _OUR_OWN_FIELDS and _NOT_TEXT.match(text)
    return f"'{text}" if is_guarded or text.startswith(tuple("=+-@")) else text


def _print_table(rows: Iterable[Row]) -> None:
    lines = map(_table_cells, rows)
    if not (first := list(islice(lines, _ROWS_MEASURED))):
        click.echo("No tunnel matches.", err=True)
        return
    columns = zip(_HEADINGS, *first, strict=True)
    widths = [min(max(map(len, column)), _MAX_COLUMN_WIDTH) for column in columns]
    for cells in chain([_HEADINGS], first, lines):
        sys.stdout.write("  ".join(map(str.ljust, cells, widths)).rstrip() + "\n")


def _table_cells(row: Row) -> tuple[str, ...]:
    values = (
        *(row.started, row.seconds, row.caller, row.peer, row.instance, row.hint),
        *(row.backend_source, row.bytes_from_caller, row.bytes_to_caller, row.outcome),
    )
    return tuple(encodable(_text(value)) or "-" for value in values)
