"""Publishes a run: its main ratios and chart in the manual, and its tables in bench/results.md."""

from pathlib import Path
from statistics import median

from bench import chart, report
from bench.model import RELEASE

PAGE = Path(__file__).parents[1] / "docs" / "performance.md"
TABLES = Path(__file__).with_name("results.md")
START, END = "<!-- Written by `python -m bench --docs`. -->\n", "<!-- End of its results. -->\n"
PICTURE = "![How many times better than the bastion each tunnel is, by load](performance.svg)"
MAIN_LOADS = (
    *("round-trip", "requests", "connections", "pgbench", "bulk-up", "bulk-down-8"),
    *("http-1", "http-16", "websocket"),
)
# The starts of their figures' titles.
MAIN_FIGURES = (
    *("Round trip, 1 client, p50", "Requests, 50 clients", "New connections, 8 clients"),
    *("pgbench", "Bulk, 1 flow up", "Bulk, 8 flows down", "HTTP, small GETs", "WebSocket echo"),
)
MAIN_PEERS = ("native", "bastion", "frp", "chisel", RELEASE)


def main_table(summary: report.Json) -> str:
    """Ours, and ours divided by each peer, as the median and range of each round's ratio."""
    peers = [name for name in MAIN_PEERS[1:] if name in summary["peers"]]
    rows = [["Load", "Better is", "tunnelplane", *(f"÷ {name}" for name in peers)]]
    for figure in (each for each in summary["figures"] if each["title"].startswith(MAIN_FIGURES)):
        results = figure["peers"]
        ours = results["native"]
        row = [figure["title"], "more" if figure["more_is_better"] else "less"]
        row.append(f"{report.number(ours['median'])} {figure['unit'].removeprefix('1')}")
        for name in peers:
            each = report.ratios(ours["rounds"], results[name]["rounds"]) if name in results else []
            spread = f" ({min(each):.2f}\N{EN DASH}{max(each):.2f})" if each else ""
            row.append(report.times(median(each)) + spread if each else "")
        rows.append(row)
    return report.table(rows)


def update(summary: report.Json, *, whole_run: bool) -> None:
    before, rest = PAGE.read_text(encoding="utf-8").split(START)
    _, after = rest.split(END)
    run = f"Medians of {summary['rounds']} rounds, with ranges. Machine: {summary['machine']}."
    results = f"\n{PICTURE}\n\n{main_table(summary)}\n\n{run}\n\n"
    PAGE.write_text(before + START + results + END + after, encoding="utf-8")
    PAGE.with_suffix(".svg").write_text(chart.svg(summary), encoding="utf-8")
    if whole_run:
        TABLES.write_text(f"# Results of `make bench`\n\n{report.markdown(summary)}", "utf-8")
