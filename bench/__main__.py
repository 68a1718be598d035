"""`python -m bench`, from the root of the checkout."""

import itertools
import json
import shutil
import time
from pathlib import Path

import click

from bench import chart, page, report
from bench.model import Samples, collect
from bench.runner import run_checks, run_loads

LOADS = collect("bench.loads", "LOADS", first=("redis", "postgres", "bulk", "beside_bulk", "udp"))
CHECKS = collect("bench.checks", "CHECKS", first=("memory", "crowd", "start_up"))
PEERS = collect("bench.peers", "PEERS", first=("product", "bastion", "haproxy", "rathole"))


@click.command(context_settings={"show_default": True})
@click.option("--load", "loads", type=click.Choice([*LOADS, *CHECKS]), multiple=True)
@click.option("--peer", "peers", type=click.Choice(PEERS), multiple=True)
@click.option("--rounds", type=click.IntRange(1, 100), default=5)
@click.option(
    "--output",
    type=click.Path(file_okay=False, path_type=Path),
    default="build/bench",
    help="The folder for results.json, results.md and results.svg.",
)
@click.option("--main", "main_only", is_flag=True, help="Run only the manual's loads and peers.")
@click.option("--docs", is_flag=True, help="Publish the run in the manual and bench/results.md.")
def main(
    loads: tuple[str, ...],
    peers: tuple[str, ...],
    rounds: int,
    output: Path,
    main_only: bool,
    docs: bool,
) -> None:
    """Measure tunnelplane beside its peers on loopback.

    By default, every load runs over every peer. --load and --peer choose some, and can be repeated.
    """
    if (docs or main_only) and (loads or peers):
        raise click.UsageError("with --docs or --main, leave out --load and --peer")
    wanted_peers = page.MAIN_PEERS if main_only else peers or PEERS
    loads = page.MAIN_LOADS if main_only else loads
    chosen_peers = []
    for peer in (PEERS[name] for name in PEERS if name in wanted_peers):
        if missing := [name for name in peer.programs if not shutil.which(name)]:
            if peers:
                raise click.UsageError(f"{peer.name} needs {' and '.join(missing)} on PATH")
            click.echo(f"Leaving out {peer.name}: no {' or '.join(missing)} on PATH.", err=True)
        else:
            chosen_peers.append(peer)
    chosen_loads = [load for name, load in LOADS.items() if name in (loads or LOADS)]
    checks = [check for name, check in CHECKS.items() if name in (loads or CHECKS)]

    output.mkdir(parents=True, exist_ok=True)
    start, samples, failures = time.monotonic(), Samples(), list[str]()
    try:
        for name, values in itertools.chain(
            run_loads(chosen_loads, chosen_peers, rounds, failures),
            run_checks(checks, chosen_peers, rounds, failures),
        ):
            for figure, value in values.items():
                samples.setdefault(figure, {}).setdefault(name, []).append(value)
    finally:  # Ctrl-C keeps what was measured before it.
        if samples:
            summary = report.summarize(samples, chosen_peers, rounds, failures)
            text = report.markdown(summary)
            (output / "results.json").write_text(json.dumps(summary, indent=2) + "\n")
            (output / "results.md").write_text(text, encoding="utf-8")
            (output / "results.svg").write_text(chart.svg(summary), encoding="utf-8")
            click.echo(f"\n{text}\nWritten to {output}, after {time.monotonic() - start:.0f} s.")
    if samples and docs:
        page.update(summary, whole_run=not main_only)
    if failures:
        raise click.ClickException(f"these did not finish: {', '.join(failures)}")
    if not samples:
        raise click.UsageError("none of these peers carries these loads: choose other peers")


if __name__ == "__main__":
    main()
