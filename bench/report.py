"""Turns samples into medians, ranges, ratios and verdicts, as JSON and as Markdown."""

import itertools
import os
import platform
import re
import ssl
from pathlib import Path
from statistics import median
from typing import Any

from bench.model import RELEASE, Figure, Peer, Samples, released

FORMAT_VERSION = 1
Json = dict[str, Any]


def describe_machine() -> str:
    models = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    return (
        f"{len(os.sched_getaffinity(0))} cores of {models[0] if models else platform.machine()}, "
        f"Linux {platform.release().partition('-')[0]}, Python {platform.python_version()}, "
        f"{' '.join(ssl.OPENSSL_VERSION.split()[:2])}"
    )


def ratios(values: list[float], baseline: list[float]) -> list[float]:
    """One for each round that both have finished."""
    return [value / base for value, base in zip(values, baseline, strict=False) if base]


def judge(figure: Figure, rounds: dict[str, list[float]], peers: list[Peer]) -> list[Json]:
    """A verdict on each target whose peer, and baseline if it has one, were measured.

    A ratio is taken within each round, which cancels the machine's drift between rounds.
    """
    bounds = [
        (each.kind, each.peer, each.baseline or figure.baseline, each.bound)
        for each in figure.targets
    ]
    for peer in peers:
        if peer.within and figure.targets and figure.baseline:
            other, share = peer.within
            bound = 1 - share if figure.more_is_better else 1 + share
            bounds.append(("cost", peer.name, other, bound))
    verdicts = []
    for kind, name, baseline, bound in bounds:
        ours = rounds.get(name, [])
        if values := ratios(ours, rounds.get(baseline, [])) if baseline else ours:
            value = median(values)
            met = value >= bound if figure.more_is_better else value <= bound
            target = {"kind": kind, "peer": name, "baseline": baseline, "bound": bound}
            verdicts.append(target | {"value": value, "rounds": values, "met": met})
    return verdicts


def to_release(rounds: dict[str, list[float]]) -> dict[str, list[float]]:
    """Each round's ratio, for each of our columns that the release was measured beside."""
    pairs = {name: ratios(rounds[name], rounds.get(released(name), [])) for name in rounds}
    return {name: values for name, values in pairs.items() if values}


def summarize(samples: Samples, peers: list[Peer], rounds: int, failures: list[str]) -> Json:
    figures = []
    for figure, by_peer in samples.items():
        baseline = by_peer.get(figure.baseline or "", [])
        results = {
            name: {
                "median": median(values),
                "ratio": median(each) if (each := ratios(values, baseline)) else None,
                "rounds": values,
            }
            for name, values in by_peer.items()
        }
        judged = {"targets": judge(figure, by_peer, peers), "to_release": to_release(by_peer)}
        figures.append(vars(figure) | {"peers": results} | judged)
    measured = {name for by_peer in samples.values() for name in by_peer}
    return {
        "version": FORMAT_VERSION,
        "machine": describe_machine(),
        "rounds": rounds,
        "peers": {peer.name: peer.description for peer in peers if peer.name in measured},
        "figures": figures,
        "failures": failures,
    }


def number(value: float) -> str:
    """Three significant digits, without an exponent."""
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if abs(rounded) >= 100 else f"{round(rounded, 3):g}"


def times(ratio: float) -> str:
    return f"{ratio:.2f}\N{MULTIPLICATION SIGN}"


def table(rows: list[list[str]]) -> str:
    """A Markdown table, padded so that it reads on a terminal too."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows = [rows[0], ["-" * width for width in widths], *rows[1:]]
    return "\n".join(f"| {' | '.join(map(str.ljust, row, widths))} |" for row in rows)


def result_cell(result: Json | None) -> str:
    if result is None:
        return ""
    rounds = result["rounds"]
    spread = f" ({number(min(rounds))}\N{EN DASH}{number(max(rounds))})" if rounds[1:] else ""
    return number(result["median"]) + spread


def group_figures(figures: list[Json]) -> list[list[Json]]:
    """Neighbours share a table if they have the same baseline or the same peers."""
    groups: list[list[Json]] = []
    for last, figure in itertools.pairwise([None, *figures]):
        if last is None or (
            last["baseline"] != figure["baseline"]
            and last["peers"].keys() != figure["peers"].keys()
        ):
            groups.append([])
        groups[-1].append(figure)
    return groups


def result_tables(figures: list[Json]) -> list[str]:
    tables = []
    for group in group_figures(figures):
        names = list(dict.fromkeys(name for figure in group for name in figure["peers"]))
        # A check's other columns would double in number. The release's show as ratios only.
        names = [name for name in names if name == RELEASE or name not in map(released, names)]
        names.sort(key=lambda name: name != "native")
        rows = [
            [each["title"], each["unit"], *(result_cell(each["peers"].get(name)) for name in names)]
            for each in group
        ]
        tables.append(table([["Median (range)", "Unit", *names], *rows]))
    return tables


def target_row(figure: Json, verdict: Json) -> list[str]:
    def show(value: float) -> str:
        is_ratio = verdict["baseline"] or figure["unit"] == "ratio"
        return times(value) if is_ratio else f"{number(value)} {figure['unit']}"

    least, most = min(verdict["rounds"]), max(verdict["rounds"])
    return [
        figure["title"],
        verdict["peer"],
        f"{show(verdict['value'])} {verdict['baseline'] or ''}".strip(),
        f"{number(least)}\N{EN DASH}{number(most)}" if verdict["rounds"][1:] else "",
        f"{'at least' if figure['more_is_better'] else 'at most'} {show(verdict['bound'])}",
        verdict["kind"],
        "met" if verdict["met"] else "**missed**",
    ]


def release_row(figure: Json, name: str, rounds: list[float]) -> list[str]:
    return [
        figure["title"],
        name,
        times(median(rounds)),
        f"{number(min(rounds))}\N{EN DASH}{number(max(rounds))}" if rounds[1:] else "",
        "more" if figure["more_is_better"] else "less",
    ]


def markdown(summary: Json) -> str:
    figures = summary["figures"]
    verdicts = [(figure, verdict) for figure in figures for verdict in figure["targets"]]
    verdicts.sort(key=lambda pair: pair[1]["kind"] == "cost")
    parts = [
        f"Rounds: {summary['rounds']}. Machine: {summary['machine']}.",
        "\n".join(f"- **{name}**: {text}" for name, text in summary["peers"].items()),
        "### Figures",
        *result_tables(figures),
    ]
    if rows := [
        release_row(each, *pair) for each in figures for pair in each["to_release"].items()
    ]:
        heads = ["Figure", "Of", "Ours \N{DIVISION SIGN} release", "Range", "Better is"]
        parts += ["### Against the release", table([heads, *rows])]
    if verdicts:
        heads = ["Figure", "Of", "Measured", "Range", "Target", "Kind", "Result"]
        parts += [
            "### Targets",
            f"{sum(verdict['met'] for _, verdict in verdicts)} of {len(verdicts)} are met.",
            table([heads, *itertools.starmap(target_row, verdicts)]),
        ]
    if summary["failures"]:
        parts.append(f"These did not finish: {', '.join(summary['failures'])}.")
    return "\n\n".join(filter(None, parts)) + "\n"
