"""`python -m bench.bypass`, from the root of the checkout."""

import json
import signal
import time
from pathlib import Path

import click

from bench.bypass import every_gateway, report
from bench.bypass.bare import bare_rate
from bench.bypass.site import Site, open_site
from bench.bypass.sweep import POINTS, Point, Sample, measure
from bench.bypass.watch import watch
from bench.peers.product import PUMPS
from bench.report import Json
from bench.runner import progress
from testbed.cluster_servers import RabbitMQ, Redis

PAGE = Path(__file__).parents[2] / "docs" / "cluster.md"
START, END = (
    "<!-- Written by `python -m bench.bypass --docs`. -->\n",
    "<!-- End of its results. -->\n",
)
PICTURE = "![Hit rate, bulk rate and round trip at each point of the sweep](bypass.svg)"


def sweep(site: Site, pump: str, rounds: int, seconds: float) -> Json:
    samples: dict[Point, list[Sample]] = {point: [] for point in POINTS}
    bare = []
    for round_number in range(1, rounds + 1):
        for index, point in enumerate(POINTS, 1):
            progress(f"round {round_number}/{rounds}, point {index}/{len(POINTS)}: {point.name}")
            samples[point].append(measure(site, point, seconds))
        progress(f"round {round_number}/{rounds}: bare aiormq")
        bare.append(bare_rate(site.rabbitmq.url, seconds))
    return report.summarize(samples, bare, pump)


def update_page(summary: Json) -> None:
    before, rest = PAGE.read_text(encoding="utf-8").split(START)
    results = f"\n{PICTURE}\n\n{report.markdown(summary)}\n"
    PAGE.write_text(before + START + results + END + rest.split(END)[1], encoding="utf-8")
    PAGE.with_name("bypass.svg").write_text(report.svg(summary), encoding="utf-8")


@click.command(context_settings={"show_default": True})
@click.option("--rounds", type=click.IntRange(1, 100), default=3)
@click.option("--seconds", type=click.FloatRange(0.05, 60), default=1.0, help="Of each bulk load.")
@click.option("--pump", type=click.Choice(PUMPS), default="native")
@click.option(
    "--output",
    type=click.Path(file_okay=False, path_type=Path),
    default="build/bench-bypass",
    help="The folder for results.json, results.md and results.svg.",
)
@click.option("--docs", is_flag=True, help="Put the tables and chart in docs/cluster.md.")
@click.option(
    "--watch",
    "addresses",
    multiple=True,
    metavar="HOST:PORT",
    help="Start nothing, and report the rates at this admin address. Repeat it for each gateway.",
)
@click.option("--interval", type=click.FloatRange(0.1, 3600), default=5.0, help="For --watch.")
@click.option("--reports", type=click.IntRange(1), help="For --watch: stop after this many.")
def main(
    rounds: int,
    seconds: float,
    pump: str,
    output: Path,
    docs: bool,
    addresses: tuple[str, ...],
    interval: float,
    reports: int | None,
) -> None:
    """Measure the bypass on gateways, RabbitMQ and Redis, all started here on loopback."""
    if addresses:
        watch(addresses, interval, reports)
        return
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # So that the servers are stopped.
    output.mkdir(parents=True, exist_ok=True)
    start = time.monotonic()
    progress("starting RabbitMQ, Redis, two gateways and their clients")
    with RabbitMQ() as rabbitmq, Redis() as redis:
        with open_site(pump, rabbitmq, redis) as site:
            summary = sweep(site, pump, rounds, seconds)
        progress("three gateways and --every-gateway, through a rolling restart")
        summary["targets"] += report.to_json(every_gateway.measure(pump, rabbitmq, redis, seconds))
    text = report.markdown(summary)
    (output / "results.json").write_text(json.dumps(summary, indent=2) + "\n")
    (output / "results.md").write_text(text, encoding="utf-8")
    (output / "results.svg").write_text(report.svg(summary), encoding="utf-8")
    if docs:
        update_page(summary)
    click.echo(f"\n{text}\nWritten to {output}, after {time.monotonic() - start:.0f} s.")


if __name__ == "__main__":
    main()
