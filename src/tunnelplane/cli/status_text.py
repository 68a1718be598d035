"""A gateway's status as lines for a terminal. Whatever a caller chose passes `printable`."""

import sys
import unicodedata
from collections.abc import Iterator, Sequence
from typing import Final

from tunnelplane.admin.replies import Status
from tunnelplane.cli.status_source import Sample
from tunnelplane.logs import printable

_MAX_SERVICES: Final = 100
_MAX_TUNNELS: Final = 20
_MAX_DENIALS: Final = 5
_MAX_CELL_CHARACTERS: Final = 48
_BYTES: Final = (">FROM CALLERS", ">TO CALLERS")


def describe(sample: Sample, before: Sample | None = None, height: int = sys.maxsize) -> list[str]:
    """Rates are those since `before`. Lists are shortened until it all fits in `height` lines."""
    status = sample.status
    summary = [printable(line) for line in _summary(status, before and before.status)]
    # On a small screen, healthy backends give way to the rest.
    has_unhealthy = any(each.unhealthy for one in status.services for each in one.backends)
    for most in range(_MAX_SERVICES, 0, -1):
        lines = [
            *summary,
            *_services(status, most),
            *(_backends(status, most) if has_unhealthy or most > 1 else ()),
            *_tunnels(sample, min(most, _MAX_TUNNELS)),
            *_denials(status, min(most, _MAX_DENIALS)),
        ]
        if len(lines) <= height:
            break
    return lines[:height]


def _summary(now: Status, before: Status | None) -> Iterator[str]:
    state = "running" if now.running else "STOPPED by an operator"
    pumps = " and ".join(sorted({gateway.pump for gateway in now.gateways}))
    cluster = f", one of {len(now.gateways)}" if len(now.gateways) > 1 else ""
    yield f"gateway     {now.gateway}{cluster}: {state}, version {now.version}, {pumps} pump"
    if now.unreachable:
        yield f"left out    {', '.join(now.unreachable)}, which did not answer"
    opened, resumed = now.opens.get("opened", 0), now.opens.get("resumed", 0)
    refused = sum(now.opens.values()) - opened - resumed
    yield f"sessions    {now.sessions:,}"
    yield (
        f"tunnels     {now.tunnels:,} live; {opened:,} opened, {resumed:,} resumed,"
        f" {refused:,} refused"
    )
    up, down = now.bytes_from_caller, now.bytes_to_caller
    yield f"carried     {_size(up)} from callers, {_size(down)} to callers"
    hits, frames = now.bypass.get("hit", 0), sum(now.bypass.values())
    bypass = f"bypass      {'on' if now.bypass_enabled else 'off'}; {_hit_rate(hits, frames)}"
    # The sums jump when a gateway comes or goes.
    if before and _members(before) == _members(now) and before.timestamp_unix < now.timestamp_unix:
        seconds = now.timestamp_unix - before.timestamp_unix
        rate_up = _size(max(up - before.bytes_from_caller, 0) / seconds)
        rate_down = _size(max(down - before.bytes_to_caller, 0) / seconds)
        yield f"throughput  {rate_up}/s from callers, {rate_down}/s to callers"
        hits, frames = hits - before.bypass.get("hit", 0), frames - sum(before.bypass.values())
        bypass += f" in all, {_hit_rate(hits, frames)} just now"
    yield bypass


def _members(status: Status) -> set[str]:
    return {gateway.gateway for gateway in status.gateways}


def _services(status: Status, most: int) -> Iterator[str]:
    busiest = sorted(status.services, key=lambda service: -service.tunnels)[:most]
    rows = [
        (
            *(f"sv::{each.name}", f"{each.instances:,}", f"{each.tunnels:,}"),
            *(_size(each.bytes_from_caller), _size(each.bytes_to_caller)),
        )
        for each in sorted(busiest, key=lambda service: service.name)
    ]
    headings = ("SERVICE", ">INSTANCES", ">TUNNELS", *_BYTES)
    return _table(headings, rows, len(status.services), "No service is connected.")


def _backends(status: Status, most: int) -> Iterator[str]:
    pairs = [(service.name, backend) for service in status.services for backend in service.backends]
    pairs.sort(key=lambda pair: not pair[1].unhealthy)
    rows = [
        (
            *(f"sv::{service}", each.name, each.protocol or each.kind),
            *(f"{each.healthy:,}", f"{each.unhealthy:,}"),
        )
        for service, each in pairs[:most]
    ]
    if rows:
        headings = ("SERVICE", "BACKEND", "PROTOCOL", ">HEALTHY", ">UNHEALTHY")
        yield from _table(headings, rows, len(pairs), "")


def _tunnels(sample: Sample, most: int) -> Iterator[str]:
    rows = [
        (
            *(each.caller, each.instance, each.protocol, each.hint),
            _span(sample.status.timestamp_unix - each.opened_unix),
            *(_size(each.bytes_from_caller), _size(each.bytes_to_caller)),
        )
        for each in sample.tunnels[:most]
    ]
    headings = ("CALLER", "INSTANCE", "PROTOCOL", "HINT OR PATH", ">AGE", *_BYTES)
    return _table(headings, rows, sample.status.tunnels, "No tunnel is open.")


def _denials(status: Status, most: int) -> Iterator[str]:
    yield ""
    yield "RECENT DENIALS" if status.denials else "Nothing has been refused."
    for denial in status.denials[::-1][:most]:
        target = denial.target and f" -> {denial.target}"
        ago = _span(status.timestamp_unix - denial.timestamp_unix)
        yield printable(f"{ago} ago: {denial.caller}{target}")
        yield printable(f"  {denial.cause}{denial.remedy and '; to fix: '}{denial.remedy}")


def _table(
    headings: Sequence[str], rows: Sequence[Sequence[str]], total: int, when_empty: str
) -> Iterator[str]:
    """A heading that starts with `>` aligns its column to the right."""
    yield ""
    if not rows:
        yield when_empty
        return
    cells = [[name.lstrip(">") for name in headings], *([_cell(t) for t in row] for row in rows)]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        gaps = (" " * (width - _width(text)) for width, text in zip(widths, row, strict=True))
        yield "  ".join(
            gap + text if heading.startswith(">") else text + gap
            for heading, text, gap in zip(headings, row, gaps, strict=True)
        )
    if total > len(rows):
        yield f"and {total - len(rows):,} more"


def _cell(text: str) -> str:
    text = printable(text) or "-"
    return text if len(text) <= _MAX_CELL_CHARACTERS else text[: _MAX_CELL_CHARACTERS - 3] + "..."


def _width(text: str) -> int:
    """In a terminal's columns."""
    spacing = (c for c in text if not unicodedata.combining(c))
    return sum(2 if unicodedata.east_asian_width(c) in ("W", "F") else 1 for c in spacing)


def _hit_rate(hits: int, frames: int) -> str:
    # Rounded down, so that 100% means that no frame missed.
    return f"{hits * 1000 // frames / 10:g}% hits" if frames > 0 else "no frames"


def _size(size: float) -> str:
    for unit in ("B", "KiB", "MiB", "GiB", "TiB"):
        if size < 1024:
            return f"{size:.0f} B" if unit == "B" else f"{size:.1f} {unit}"
        size /= 1024
    return f"{size:.1f} PiB"


def _span(seconds: float) -> str:
    for length, unit in ((86_400, "d"), (3600, "h"), (60, "min")):
        if seconds >= length:
            return f"{seconds // length:.0f} {unit}"
    return f"{int(max(seconds, 0))} s"
