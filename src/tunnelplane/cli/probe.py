"""`tunnelplane probe`."""

import json
from dataclasses import replace
from typing import Any, Final

import click

from tunnelplane.cli.completion import complete_hint, complete_service
from tunnelplane.cli.options import (
    LinkOptions,
    Parsed,
    link_options,
    open_admin,
    parse_target,
    seconds_between,
)
from tunnelplane.cli.probe_measure import Figures
from tunnelplane.cli.probe_path import Probe, Step
from tunnelplane.cli.running import Lifecycle, run
from tunnelplane.cli.tables import encodable
from tunnelplane.core.connection import open_connection
from tunnelplane.forwards.tunnels import Target
from tunnelplane.logs import configure, printable
from tunnelplane.wire.limits import MIB

MAX_SECONDS: Final = 600


@click.command("probe")
@click.argument(
    "topic", metavar="TARGET", type=Parsed("TARGET", parse_target), shell_complete=complete_service
)
@click.option(
    "--hint",
    default="",
    metavar="HINT",
    help="Choose a backend by its hint.",
    shell_complete=complete_hint,
)
@click.option(
    "--seconds",
    type=seconds_between(0.1, MAX_SECONDS),
    default=4.0,
    show_default=True,
    help="How long to measure.",
)
@click.option("--json", "as_json", is_flag=True, help="Print one line of JSON.")
@link_options
def command(topic: str, hint: str, seconds: float, as_json: bool, **values: Any) -> None:
    """Test each step of the path to TARGET, such as sv::pg, and measure it.

    It measures against an echo in the service's connector, and never touches the backend.
    """
    try:
        target = Target(topic, hint)
    except ValueError as error:
        raise click.UsageError(str(error)) from None
    options = LinkOptions(**values)
    # A lost path is a finding, and a resume would hide it.
    settings = replace(options.settings(), resume_grace=0)
    # A failure is the command's own result, so it is not logged as well.
    configure(options.log_level or "error")

    async def main(lifecycle: Lifecycle) -> int:
        lifecycle.status_when_stopped = 1
        async with open_connection(settings) as connection, open_admin(connection, options.admin):
            probe = Probe(connection, target, (lambda _: None) if as_json else _show_step)
            figures = await probe.run(seconds)
        if as_json:
            click.echo(json.dumps(_as_data(target, probe, figures)))
        elif figures:
            _show_figures(figures)
        return 0 if figures else 1

    run(main)


def _as_data(target: Target, probe: Probe, figures: Figures | None) -> dict[str, object]:
    return {
        "target": target.topic,
        "hint": target.remote_hint,
        "instance": probe.instance,
        "ok": figures is not None,
        "steps": [step._asdict() for step in probe.steps],
        **(figures._asdict() if figures else dict.fromkeys(Figures._fields)),
    }


def _show_step(step: Step) -> None:
    _show(step.name, f"{'ok' if step.ok else 'FAILED':8}{step.detail}")
    if step.remedy:
        _show("to fix", step.remedy)


def _show_figures(figures: Figures) -> None:
    frames = sum(figures.frames.values())
    # Rounded down, so that 100% means that no frame missed.
    percent = figures.frames["hit"] * 1000 // frames / 10
    p50, p99 = figures.round_trip_p50_ms, figures.round_trip_p99_ms
    click.echo()
    _show("open", f"{figures.open_ms:.2f} ms")
    _show("round trip", f"p50 {p50:.2f} ms, p99 {p99:.2f} ms, of {figures.round_trips:,}")
    _show("throughput", f"{figures.bytes_per_second / MIB:,.2f} MiB/s each way")
    _show("hit rate", f"{percent:g}% of {frames:,} frames took the bypass")
    for advice in figures.advice:
        _show("to raise it", advice)


def _show(label: str, text: str) -> None:
    click.echo(encodable(f"{label:13}{printable(text)}"))
