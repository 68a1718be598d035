"""A gateway's status as lines for a terminal. Whatever a caller chose passes `printable`."""

import sys
import textwrap
import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from typing import Final

from tunnelplane.admin.replies import Status
from tunnelplane.cli.status_source import Sample
from tunnelplane.gateway.views import OTHER, REFUSALS, BackendHealth, ServiceView
from tunnelplane.logs import printable

_MAX_SERVICES: Final = 1000
_MAX_TUNNELS: Final = 20
_MAX_SESSIONS: Final = 20
_MAX_DENIALS: Final = 5
_MAX_CELL_CHARACTERS: Final = 48
_BYTES: Final = (">FROM CALLERS", ">TO CALLERS")
_RESULTS: Final = (">OPENED", ">REFUSED", ">HIT RATE")


class Alarm(str):
    """A line that says what is wrong."""


def describe(
    sample: Sample,
    before: Sample | None = None,
    height: int = sys.maxsize,
    width: int = sys.maxsize,
    stale: str = "",
) -> list[str]:
    """Rates are those since `before`. Lists are shortened until it all fits in `height` lines.

    Causes are wrapped to `width`. `stale` says why the sample is old.
    """
    status = sample.status
    state, *counts = (printable(line) for line in _summary(status, before and before.status))
    alarms = [Alarm(part) for line in _alarms(status, stale) for part in _wrapped(line, width)]
    # On a small screen, healthy backends and sessions give way to the rest.
    has_unhealthy = any(each.unhealthy for one in status.services for each in one.backends)
    for most in range(min(_MAX_SERVICES, max(height, 1)), 0, -1):
        lines = [
            Alarm(state) if alarms or not status.running else state,
            *alarms,
            *counts,
            *_services(status, most),
            *(_backends(status, most) if has_unhealthy or most > 1 else ()),
            *(_sessions(sample, min(most, _MAX_SESSIONS)) if most > 1 else ()),
            *_tunnels(sample, min(most, _MAX_TUNNELS)),
            *_denials(status, min(most, _MAX_DENIALS), width),
        ]
        if len(lines) <= height:
            break
    return lines[:height]


def _wrapped(line: str, width: int) -> list[str]:
    return textwrap.wrap(printable(line), width, subsequent_indent="  ", break_on_hyphens=False)


def _alarms(status: Status, stale: str) -> Iterator[str]:
    if stale:
        yield f"STALE       {stale}"
    for each in status.gateways:
        if each.problem:
            yield f"problem     {each.gateway}: {each.problem}"
    for one in status.silent:
        seconds = status.timestamp_unix - one.since_unix
        yield f"left out    {one.gateway}, which has been silent for {_span(seconds)}"
    if others := sorted(set(status.unreachable) - {one.gateway for one in status.silent}):
        yield f"left out    {', '.join(others)}, which did not answer"


def _summary(now: Status, before: Status | None) -> Iterator[str]:
    state = "running" if now.running else "STOPPED by an operator"
    if now.running and any(each.problem for each in now.gateways):
        state = "NOT READY"
    pumps = " and ".join(sorted({gateway.pump for gateway in now.gateways}))
    members = len(now.gateways) + len(now.silent)
    cluster = f", one of {members}" if members > 1 else ""
    yield f"gateway     {now.gateway}{cluster}: {state}, version {now.version}, {pumps} pump"
    # A gateway of the first release has no outcomes.
    outcomes = now.outcomes or now.opens
    opened, resumed = outcomes.get("opened", 0), outcomes.get("resumed", 0)
    refused = _refused(outcomes)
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


def _refused(outcomes: Mapping[str, int]) -> int:
    return sum(outcomes.get(name, 0) for name in REFUSALS)


def _results(row: ServiceView | BackendHealth) -> tuple[str, str, str]:
    frames = sum(row.bypass.values())
    hit_rate = _percent(row.bypass.get("hit", 0), frames) if frames else ""
    return f"{row.outcomes.get('opened', 0):,}", f"{_refused(row.outcomes):,}", hit_rate


def _service_name(name: str) -> str:
    return "other targets" if name == OTHER else f"sv::{name}"


def _services(status: Status, most: int) -> Iterator[str]:
    busiest = sorted(status.services, key=lambda service: -service.tunnels)[:most]
    rows = [
        (
            *(_service_name(each.name), f"{each.instances:,}", f"{each.tunnels:,}"),
            *(_size(each.bytes_from_caller), _size(each.bytes_to_caller), *_results(each)),
        )
        for each in sorted(busiest, key=lambda service: service.name)
    ]
    headings = ("SERVICE", ">INSTANCES", ">TUNNELS", *_BYTES, *_RESULTS)
    return _table(headings, rows, len(status.services), "No service is connected.")


def _backends(status: Status, most: int) -> Iterator[str]:
    pairs = [(service.name, backend) for service in status.services for backend in service.backends]
    pairs.sort(key=lambda pair: not pair[1].unhealthy)
    rows = [
        (
            *(_service_name(service), each.name, each.protocol or each.kind),
            *(f"{each.healthy:,}", f"{each.unhealthy:,}", f"{each.tunnels:,}", *_results(each)),
        )
        for service, each in pairs[:most]
    ]
    if rows:
        headings = ("SERVICE", "BACKEND", "PROTOCOL", ">HEALTHY", ">UNHEALTHY", ">TUNNELS")
        yield from _table((*headings, *_RESULTS), rows, len(pairs), "")


def _sessions(sample: Sample, most: int) -> Iterator[str]:
    rows = [
        (
            *(each.identity, each.peer),
            "" if each.round_trip_ms is None else f"{each.round_trip_ms:.1f} ms",
            *(_span(sample.status.timestamp_unix - each.connected_unix), f"{each.tunnels:,}"),
        )
        for each in sample.sessions.items[:most]
    ]
    if rows:
        headings = ("SESSION", "ADDRESS", ">ROUND TRIP", ">AGE", ">TUNNELS")
        yield from _table(headings, rows, sample.sessions.total, "")


def _tunnels(sample: Sample, most: int) -> Iterator[str]:
    # A resume starts the plain fields again. A gateway of the first release has no others.
    rows = [
        (
            *(each.caller, each.instance, each.protocol, each.hint),
            _span(sample.status.timestamp_unix - (each.started_unix or each.opened_unix)),
            _size(each.total_bytes_from_caller or each.bytes_from_caller),
            _size(each.total_bytes_to_caller or each.bytes_to_caller),
        )
        for each in sample.tunnels.items[:most]
    ]
    headings = ("CALLER", "INSTANCE", "PROTOCOL", "HINT OR PATH", ">AGE", *_BYTES)
    when_empty = "No tunnel matches." if sample.words else "No tunnel is open."
    return _table(headings, rows, sample.tunnels.total, when_empty)


def _denials(status: Status, most: int, width: int) -> Iterator[str]:
    yield ""
    yield "RECENT DENIALS" if status.denials else "Nothing has been refused."
    for denial in status.denials[::-1][:most]:
        target = denial.target and f" -> {denial.target}"
        ago = _span(status.timestamp_unix - denial.timestamp_unix)
        times = f", {denial.count:,} times" if denial.count > 1 else ""
        yield from _wrapped(f"{ago} ago{times}: {denial.caller}{target}", width)
        remedy = denial.remedy and f"; to fix: {denial.remedy}"
        yield from _wrapped(f"  {denial.cause}{remedy}", width)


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
    """A long name loses its middle, since its end is what tells it from the next."""
    text, half = printable(text) or "-", (_MAX_CELL_CHARACTERS - 3) // 2
    return text if len(text) <= _MAX_CELL_CHARACTERS else f"{text[:half]}...{text[-half - 1 :]}"


def _width(text: str) -> int:
    """In a terminal's columns."""
    spacing = (c for c in text if not unicodedata.combining(c))
    return sum(2 if unicodedata.east_asian_width(c) in ("W", "F") else 1 for c in spacing)


def _hit_rate(hits: int, frames: int) -> str:
    return f"{_percent(hits, frames)} hits" if frames > 0 else "no frames"


def _percent(hits: int, frames: int) -> str:
    # Rounded down, so that 100% means that no frame missed.
    return f"{hits * 1000 // frames / 10:g}%"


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
