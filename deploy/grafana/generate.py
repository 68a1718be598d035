"""Writes dashboard.json, beside this file. Run it with `make dashboard`."""

from pathlib import Path

from grafana_foundation_sdk.builders import common, dashboard, prometheus, stat, timeseries
from grafana_foundation_sdk.cog.encoder import JSONEncoder
from grafana_foundation_sdk.models import dashboard as model

OUTPUT = Path(__file__).with_name("dashboard.json")
SOURCE = model.DataSourceRef(type_val="prometheus", uid="${datasource}")
BYPASS = "aether_proxy_local_bypass_total"
GATEWAY, SIDECAR = "tunnelplane_gateway_", "tunnelplane_sidecar_"
BROKER, REGISTRY = "tunnelplane_broker_", "tunnelplane_registry_"
BACKEND, DATABASE, HEALTHY = GATEWAY + "backend_", "service, backend", 'health="healthy"'
MIDDLEWARE = "tunnelplane_middleware_"

# A PromQL expression, and the legend of its series.
Query = tuple[str, str]


def series(metric: str, *matchers: str) -> str:
    return metric + "{" + ", ".join(['instance=~"$instance"', *matchers]) + "}"


def legend(by: str) -> str:
    return " ".join("{{" + label + "}}" for label in by.split(", ") if label)


def total(metric: str, by: str = "") -> Query:
    return f"sum by ({by}) ({series(metric)})", legend(by)


def rate(metric: str, by: str = "", *matchers: str) -> Query:
    return f"sum by ({by}) (rate({series(metric, *matchers)}[$__rate_interval]))", legend(by)


def hit_rate(by: str = "", metric: str = BYPASS) -> Query:
    hits, frames = rate(metric, by, 'result="hit"')[0], rate(metric, by)[0]
    return f"{hits} / ({frames} > 0)", legend(by)


def latency(histogram: str) -> list[Query]:
    buckets = rate(f"{histogram}_bucket", "le")[0]
    return [(f"histogram_quantile({rank / 100}, {buckets})", f"p{rank}") for rank in (50, 99)]


def named(name: str, query: Query) -> Query:
    return query[0], f"{name} {query[1]}".strip()


def targets(queries: tuple[Query, ...]) -> list[prometheus.Dataquery]:
    return [
        prometheus.Dataquery().expr(expression).legend_format(text).ref_id(chr(ord("A") + index))
        for index, (expression, text) in enumerate(queries)
    ]


def graph(title: str, unit: str, *queries: Query, about: str = "") -> timeseries.Panel:
    panel = timeseries.Panel().title(title).description(about).unit(unit).min(0).fill_opacity(10)
    panel.legend(common.VizLegendOptions().show_legend(True))
    return panel.datasource(SOURCE).targets([*targets(queries)]).span(8).height(8)


def number(title: str, unit: str, *queries: Query, about: str = "") -> stat.Panel:
    panel = stat.Panel().title(title).description(about).unit(unit)
    panel.reduce_options(common.ReduceDataOptions().calcs(["lastNotNull"]))
    # Without a colour of its own, Grafana shows any value over 80 in red.
    blue = dashboard.FieldColor().mode(model.FieldColorModeId.FIXED).fixed_color("blue")
    return (
        panel.color_scheme(blue).datasource(SOURCE).targets([*targets(queries)]).span(8).height(8)
    )


ROWS: dict[str, list[timeseries.Panel | stat.Panel]] = {
    "Bypass": [
        number(
            "Bypass hit rate",
            "percentunit",
            hit_rate(),
            about="The share of data frames that skipped the broker. To raise it, connect an "
            "instance of each service to its callers' gateway, and target sv::NAME.",
        ),
        graph("Hit rate by envelope type", "percentunit", hit_rate("envelope_type")).max(1),
        graph(
            "Frames by result",
            "ops",
            rate(BYPASS, "result"),
            about="rmq_fallback: the peer is on another gateway. full_buffer: its queue is full. "
            "disabled: the bypass is switched off.",
        ),
    ],
    "Databases": [
        graph(
            "Healthy instances by database",
            "short",
            (f"sum by ({DATABASE}) ({series(GATEWAY + 'backends', HEALTHY)})", legend(DATABASE)),
        ),
        graph(
            "Opens by database and outcome",
            "ops",
            rate(BACKEND + "opens_total", f"{DATABASE}, outcome"),
            about="dial_failed: the database did not answer. refused: the terminator said no.",
        ),
        graph("Live tunnels by database", "short", total(BACKEND + "tunnels", DATABASE)),
        graph("Bytes by database", "Bps", rate(BACKEND + "bytes_total", f"{DATABASE}, direction")),
        graph(
            "Hit rate by database", "percentunit", hit_rate(DATABASE, BACKEND + "frames_total")
        ).max(1),
        graph(
            "Ends by database",
            "ops",
            rate(BACKEND + "closes_total", f"{DATABASE}, end"),
            about="reset_after_last_byte is how psql ends under TLS, and is no failure.",
        ),
    ],
    "Tunnels": [
        graph("Live tunnels", "short", total(GATEWAY + "tunnels", "protocol, service")),
        graph("Bytes", "Bps", rate(GATEWAY + "bytes_total", "service, direction")),
        graph("Open latency", "s", *latency(GATEWAY + "open_seconds")),
        graph(
            "Opens by result",
            "ops",
            rate(GATEWAY + "opens_total", "result"),
            about="unavailable: no instance is connected, the rate guards hold them all, or the "
            "broker or registry is down. The audit log says which.",
        ),
        graph("Closes by reason", "ops", rate(GATEWAY + "closes_total", "reason")),
        graph("Round trip of links", "s", *latency(GATEWAY + "link_round_trip_seconds")),
        graph("Connections", "short", total("aether_active_connections", "principal_type")),
    ],
    "Backends": [
        graph(
            "Live tunnels by backend", "short", total(SIDECAR + "tunnels", "role, service, backend")
        ),
        graph("Bytes by backend", "Bps", rate(SIDECAR + "bytes_total", "role, backend, direction")),
        graph(
            "Senders stalled on credit",
            "short",
            rate(SIDECAR + "credit_stall_seconds_total", "role, service"),
            about="Seconds stalled each second: how many senders wait for a slow reader or path.",
        ),
    ],
    "Outbound proxies": [
        graph(
            "Proxy health",
            "percentunit",
            (f"avg by (proxy) ({series(SIDECAR + 'proxy_healthy')})", legend("proxy")),
            about="The share of a proxy's sidecars whose last dial or probe of it worked.",
        ).max(1),
        graph("Connections by proxy", "short", total(SIDECAR + "proxy_connections", "proxy")),
        graph("Proxy fallbacks", "ops", rate(SIDECAR + "proxy_fallbacks_total", "result")),
    ],
    "Pressure": [
        graph(
            "Queue depth",
            "bytes",
            named("gateways", total(GATEWAY + "queued_bytes")),
            named("for the broker", total(BROKER + "queued_bytes")),
            named("sidecars", total(SIDECAR + "queued_bytes")),
        ),
        graph(
            "Drops",
            "ops",
            named("frames", rate(GATEWAY + "dropped_frames_total", "reason")),
            named("datagrams", rate(SIDECAR + "dropped_datagrams_total", "reason")),
        ),
        graph(
            "Reconnects",
            "ops",
            named("seen by gateways", rate(GATEWAY + "reconnects_total")),
            named("made by sidecars", rate(SIDECAR + "reconnects_total")),
            named("tunnels resumed", rate(SIDECAR + "resumes_total")),
        ),
    ],
    "Broker and registry": [
        graph("Broker latency", "s", *latency(BROKER + "latency_seconds")),
        graph("Broker errors", "ops", rate(BROKER + "errors_total", "kind")),
        graph("Bytes through the broker", "Bps", rate(BROKER + "bytes_total", "instance")),
        graph("Registry latency", "s", *latency(REGISTRY + "latency_seconds")),
        graph("Registry errors", "ops", rate(REGISTRY + "errors_total", "kind")),
        graph(
            "Gateways that can use them",
            "short",
            named("broker", total(BROKER + "up")),
            named("registry", total(REGISTRY + "up")),
        ),
    ],
    "Middleware": [
        graph(
            "Stages by outcome", "ops", rate(MIDDLEWARE + "requests_total", "middleware, outcome")
        ),
        graph("Stage latency", "s", *latency(MIDDLEWARE + "duration_seconds")),
        graph("Stage errors", "ops", rate(MIDDLEWARE + "errors_total", "middleware, kind")),
        graph("Findings", "ops", rate(MIDDLEWARE + "findings_total", "middleware, severity")),
        graph(
            "Memory for bodies",
            "bytes",
            total(MIDDLEWARE + "budget_bytes", "instance"),
            about="At 256 MiB, prefixes are bypassed and stages that read whole bodies fail.",
        ),
        graph(
            "Refused uninspected",
            "ops",
            named("requests, for want of a turn", rate(MIDDLEWARE + "admission_refused_total")),
            named("tunnels", rate(MIDDLEWARE + "tunnels_refused_total")),
        ),
    ],
    "Processes": [
        number("Pump in use", "short", total("tunnelplane_pump_info", "pump")),
        number(
            "First certificate to expire",
            "s",
            (f"min({series('tunnelplane_certificate_expiry_timestamp_seconds')}) - time()", ""),
        ),
        graph("Logins by status", "ops", rate("aether_connection_attempts_total", "status")),
    ],
}


def render() -> str:
    instances = (
        dashboard.QueryVariable("instance")
        .datasource(SOURCE)
        .query("label_values(tunnelplane_pump_info, instance)")
        .refresh(model.VariableRefresh.ON_TIME_RANGE_CHANGED)
        .multi(True)
        .include_all(True)
        .all_value(".*")
        .current(model.VariableOption(text="All", value="$__all"))
    )
    board = (
        dashboard.Dashboard("tunnelplane")
        .uid("tunnelplane")
        .refresh("30s")
        .time("now-1h", "now")
        .tooltip(model.DashboardCursorSync.CROSSHAIR)
        .with_variable(dashboard.DatasourceVariable("datasource").type("prometheus"))
        .with_variable(instances)
    )
    for title, panels in ROWS.items():
        board.with_row(dashboard.Row(title))
        for panel in panels:
            board.with_panel(panel)
    return JSONEncoder(sort_keys=True, indent=1).encode(board.build()) + "\n"


if __name__ == "__main__":
    OUTPUT.write_text(render(), encoding="utf-8")
