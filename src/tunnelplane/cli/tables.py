"""Rows of text in aligned columns."""

import sys
from collections.abc import Iterable, Sequence

import click

from tunnelplane.logs import printable


def encodable(text: str) -> str:
    """A name that the terminal's encoding lacks is spelled out."""
    encoding = sys.stdout.encoding
    return text.encode(encoding, "backslashreplace").decode(encoding)


def print_table(rows: Iterable[Sequence[str]]) -> None:
    cells = [[encodable(printable(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        click.echo("  ".join(map(str.ljust, row, widths)).rstrip())
