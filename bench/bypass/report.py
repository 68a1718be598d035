"""The sweep's medians and verdicts, as JSON, Markdown and a chart."""

from collections.abc import Iterable
from statistics import median

from bench.bypass.rates import ACK, CHUNK, DATA, TYPES
from bench.bypass.sweep import ACROSS, OFF, TOGETHER, Point, Sample
from bench.chart import box, text
from bench.report import Json, describe_machine

FORMAT_VERSION = 1
# A title, a value, and how it must compare with a bound.
Verdict = tuple[str, float, str, float]
RATE_COLUMNS = {
    "expected": "Expected",
    DATA: "`tunnel_data`",
    ACK: "`tunnel_ack`",
    CHUNK: "`proxy_http_body_chunk`",
    "bulk_tunnel_data": "`tunnel_data` in bulk",
    "rabbitmq_messages": "RabbitMQ messages",
}
SPEED_COLUMNS = {
    "bulk_mb_s": "Bulk, MB/s",
    "echo_mb_s": "Echoes, MB/s",
    "p50_us": "p50, µs",
    "p99_us": "p99, µs",
    "gateway_cpu_s_gb": "Gateway CPU in bulk, s/GB",
}
CPU_COLUMNS = {
    "gateway_cpu_s_gb": "Gateways, s/GB",
    "rabbitmq_cpu_s_gb": "RabbitMQ, s/GB",
    "client_cpu_s_gb": "`forward` and `expose`, s/GB",
    "busy_cores": "Cores that these keep busy",
}


def summarize(samples: dict[Point, list[Sample]], bare: list[float], pump: str) -> Json:
    points = {}
    for point, rounds in samples.items():
        values = {key: [v for each in rounds if (v := each[key]) is not None] for key in rounds[0]}
        medians = {key: median(found) if found else None for key, found in values.items()}
        points[point.name] = {"expected": point.expected_percent, **medians, "rounds": rounds}
    return {
        "version": FORMAT_VERSION,
        "machine": describe_machine(),
        "pump": pump,
        "points": points,
        "bare_aiormq_mb_s": bare,
        "targets": judge(points, median(bare)),
    }


def judge(points: Json, bare: float) -> list[Json]:
    on, off, across = (points[point.name] for point in (TOGETHER, OFF, ACROSS))
    local = [
        each for point in points.values() if point["expected"] == 100 for each in point["rounds"]
    ]
    # A type with no frame at all counts as a miss.
    lowest = min(each[key] or 0 for each in local for key in (*TYPES, "bulk_tunnel_data"))
    messages = sum(each["rabbitmq_messages"] for each in local)
    furthest = max(
        100 if point[kind] is None else abs(point[kind] - point["expected"])
        for point in points.values()
        for kind in TYPES
    )
    targets = (
        ("Lowest hit rate when co-located, any round, %", lowest, "≥", 100),
        ("RabbitMQ messages while co-located data flows, all rounds", messages, "≤", 0),
        ("Furthest hit rate from the expected one, points", furthest, "≤", 2),
        ("Bulk, bypass on ÷ off", on["bulk_mb_s"] / off["bulk_mb_s"], "≥", 4),
        ("Round trip p50, bypass on ÷ off", on["p50_us"] / off["p50_us"], "≤", 0.3),
        (
            f"Bulk across gateways ÷ bare aiormq ({bare:.0f} MB/s)",
            across["bulk_mb_s"] / bare,
            "≥",
            0.5,
        ),
    )
    return to_json(targets)


def to_json(targets: Iterable[Verdict]) -> list[Json]:
    return [
        {
            "title": title,
            "value": value,
            "target": f"{sign} {bound}",
            "met": value >= bound if sign == "≥" else value <= bound,
        }
        for title, value, sign, bound in targets
    ]


def number(value: float | None) -> str:
    if value is None:
        return "none"
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def table(head: list[str], rows: list[list[str]]) -> str:
    rule = ["---", *["---:"] * (len(head) - 1)]
    return "".join(f"| {' | '.join(row)} |\n" for row in (head, rule, *rows))


def markdown(summary: Json) -> str:
    points = summary["points"]

    def by_point(title: str, columns: dict[str, str], names: Iterable[str] = points) -> str:
        rows = [[name, *(number(points[name][key]) for key in columns)] for name in names]
        return table([title, *columns.values()], rows)

    verdicts = [
        [each["title"], number(each["value"]), each["target"], "yes" if each["met"] else "**no**"]
        for each in summary["targets"]
    ]
    method = (
        f"Medians of {len(summary['bare_aiormq_mb_s'])} rounds on the {summary['pump']} pump. "
        f"All processes share {summary['machine']}.\n"
    )
    return "\n".join(
        [
            method,
            by_point("Hit rate, %", RATE_COLUMNS),
            by_point("Speed", SPEED_COLUMNS),
            by_point("CPU in bulk", CPU_COLUMNS, (TOGETHER.name, OFF.name, ACROSS.name)),
            table(["Check", "Measured", "Target", "Met"], verdicts),
        ]
    )


def svg(summary: Json) -> str:
    points, top, row, left, panel, longest = summary["points"], 62, 24, 250, 215, 150
    width, height = left + 3 * panel, top + row * len(points) + 8
    title = "The local bypass in a cluster of two gateways"
    marks = [box(0, 0, width, height, "#fff"), text(12, 24, title, size=15)]
    marks += [text(12, top + row * index + 13, name) for index, name in enumerate(points)]
    panels = (
        (DATA, "Data hit rate, % (line: expected)", "#0b62c4"),
        ("bulk_mb_s", "Bulk, MB/s (more is better)", "#2a9d6f"),
        ("p50_us", "Round trip p50, µs (less is better)", "#d98a00"),
    )
    for column, (key, heading, colour) in enumerate(panels):
        x = left + panel * column
        scale = longest / (100 if key == DATA else max(point[key] for point in points.values()))
        marks.append(text(x, top - 10, heading, size=11))
        for index, point in enumerate(points.values()):
            y, length = top + row * index, scale * (point[key] or 0)
            marks.append(box(x, y + 2, length, 14, colour))
            marks.append(text(x + length + 7, y + 13, number(point[key]), size=11))
            if key == DATA:
                marks.append(box(x + scale * point["expected"] - 1, y - 1, 2, 20, "#222"))
    head = (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {width} {height}" width="{width}" '
        'font-family="sans-serif" fill="#222" role="img">'
    )
    return "\n".join([head, f"<title>{title}</title>", *marks, "</svg>\n"])
