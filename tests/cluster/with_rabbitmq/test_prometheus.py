"""Prometheus scrapes a loaded cluster with the files in deploy/."""

import json
import math
import re
from pathlib import Path
from urllib.parse import urlencode

import pytest
import yaml
from click.testing import CliRunner

from bench.bypass.__main__ import main as bench_bypass
from testbed import web
from testbed.cluster import Cluster
from testbed.flows import Flow
from testbed.metrics import BYPASS, http_get
from testbed.processes import LOOPBACK, Process, free_port, program, run, wait_until
from testbed.sidecars import start_sidecar, terminator
from testbed.sockets import Listener, datagram_socket, is_reset, udp_url
from testbed.stack import ANY_PORT, PUMP_MIXES
from tests.net.proxies.rig import proxy

DEPLOY = Path(__file__).parents[3] / "deploy"
ADMIN = ("--admin", ANY_PORT)


@pytest.fixture(scope="module")
def cluster(tmp_path_factory, rabbitmq, redis):
    """A near flow and a far one that run throughout, a UDP tunnel, a proxy, and middleware."""
    directory = tmp_path_factory.mktemp("loaded") / "cluster"
    with Cluster(directory, PUMP_MIXES["native-gateway"], rabbitmq, redis) as cluster:
        cluster.listener = listener = cluster.enter_context(Listener())
        udp_backend = cluster.enter_context(datagram_socket())
        a, b = cluster.add_gateway(), cluster.add_gateway()
        cluster.expose("db", f"db={listener.url}", udp_url(udp_backend), *ADMIN, gateway=a.address)
        cluster.callers = [
            cluster.forward("sv::db", "--hint", "db", *ADMIN, gateway=gateway.address)
            for gateway in (a, b)
        ]
        udp = cluster.forward("sv::db", *ADMIN, listen=f"udp://{ANY_PORT}", gateway=b.address)
        cluster.enter_context(datagram_socket(udp.port)).send(b"across")
        assert udp_backend.recv(100) == b"across"
        pool = {"enabled": True, "proxies": [{"url": cluster.enter_context(proxy("socks5")).url}]}
        start_sidecar(
            cluster,
            "proxied",
            gateway={"address": a.address},
            admin={"listen": ANY_PORT},
            terminator=terminator({"name": "db", "kind": "tcp", "url": listener.url}),
            proxy_pool=pool,
        )
        redactor = {"name": "a", "middleware": "openshell/regex", "endpoints": {"include": "**"}}
        cluster.inspector = start_sidecar(
            cluster,
            "inspector",
            gateway={"address": a.address},
            admin={"listen": ANY_PORT},
            initiator={
                "enabled": True,
                "listen": {"bind": ANY_PORT},
                "target": {"topic": "sv::db"},
            },
            network_middlewares=[redactor],
        )
        for caller in cluster.callers:
            cluster.enter_context(Flow(caller.port, listener)).assert_moves()
        yield cluster


@pytest.fixture(scope="module")
def prometheus(cluster):
    """Asks Prometheus's API for a path's data."""
    config = yaml.safe_load((DEPLOY / "prometheus/prometheus.yml").read_text())
    config["global"] = {"scrape_interval": "1s", "evaluation_interval": "1s"}
    config["rule_files"] = [str(DEPLOY / "prometheus" / name) for name in config["rule_files"]]
    sidecars = [node for node in cluster.nodes if node not in cluster.gateways]
    for job, nodes in zip(config["scrape_configs"], (cluster.gateways, sidecars), strict=True):
        job["static_configs"] = [{"targets": [node.admin_address for node in nodes]}]
    path, address = cluster.directory / "prometheus.yml", f"{LOOPBACK}:{free_port()}"
    path.write_text(yaml.safe_dump(config))

    def ask(route, **parameters):
        status, text = http_get(address, f"/api/v1/{route}?{urlencode(parameters)}")
        assert status == 200, text
        return json.loads(text)["data"]

    with Process(
        program("prometheus", "prometheus"),
        f"--config.file={path}",
        f"--storage.tsdb.path={cluster.directory / 'tsdb'}",
        f"--web.listen-address={address}",
    ) as process:
        process.wait_for_text("Server is ready")
        yield ask


def values(prometheus, query):
    query = query.replace("$__rate_interval", "1m").replace("$instance", ".*")
    found = (float(each["value"][1]) for each in prometheus("query", query=query)["result"])
    return [value for value in found if math.isfinite(value)]


def test_every_panel_and_recording_rule_has_data(cluster, prometheus):
    panels = json.loads((DEPLOY / "grafana/dashboard.json").read_text())["panels"]
    panels = [panel for panel in panels if panel["type"] != "row"]
    rules = [rule for group in prometheus("rules")["groups"] for rule in group["rules"]]
    queries = {target["expr"] for panel in panels for target in panel["targets"]}
    queries |= {rule["name"] for rule in rules if rule["type"] == "recording"}
    # An alert on a series that does not exist would never fire.
    selector = r"(?<![\w:])(?:tunnelplane|aether)_\w+(?:\{(?:result|kind)[^}]*\})?"
    queries |= {name for rule in rules for name in re.findall(selector, rule["query"])}

    def all_have_data():
        with Flow(cluster.callers[1].port, cluster.listener) as flow:
            flow.assert_moves()
            flow.finish()
        assert web.fetch(cluster.inspector.port, "/", method="PUT", body=b"\xff").status == 403
        queries.difference_update([query for query in queries if values(prometheus, query)])
        return not queries

    wait_until(all_have_data, lambda: f"data from {queries}", timeout=40)
    assert panels[0]["title"] == "Bypass hit rate"
    wait_until(lambda: 0 < values(prometheus, panels[0]["targets"][0]["expr"])[0] < 1, "a mix")
    assert prometheus("alerts")["alerts"] == []


def test_promtool_accepts_the_metrics_of_each_process(cluster):
    for node in cluster.nodes:
        _, page = http_get(node.admin_address, "/metrics")
        assert run(program("promtool", "prometheus"), "check", "metrics", input=page).stderr == ""


def test_the_manual_lists_every_metric(cluster):
    manual = (DEPLOY.parent / "docs/metrics.md").read_text()
    pages = "".join(http_get(node.admin_address, "/metrics")[1] for node in cluster.nodes)
    names = set(re.findall(r"^# TYPE ((?:tunnelplane|aether)_\w+)", pages, re.MULTILINE))
    assert BYPASS in names
    listed = set(re.findall(r"`(\w+)`", manual))
    listed |= {f"tunnelplane_middleware_{name}" for name in listed}
    assert names - listed == set()


def test_byte_counters_move_during_a_flow(cluster):
    a, b, expose, near = cluster.nodes[:4]
    for node, part in ((a, "gateway"), (b, "gateway"), (expose, "sidecar"), (near, "sidecar")):

        def moved(node=node, part=part):
            return node.metrics().total(f"tunnelplane_{part}_bytes_total", protocol="tcp")

        before = moved()
        wait_until(lambda moved=moved, before=before: moved() > before, f"the {part}'s bytes")


def test_a_caller_cannot_name_a_series(cluster):
    servers = cluster.nodes[:3]
    identity = ("--identity", "ag::default::invented::invented", *ADMIN)
    for target, options in (("sv::invented", ()), ("sv::db", ("--hint", "invented"))):
        with cluster.forward(target, *options, *identity) as caller:
            assert is_reset(caller.port)
            for node in servers:
                assert "invented" not in http_get(node.admin_address, "/metrics")[1]
        cluster.nodes.remove(caller)


def test_the_benchmark_can_watch_a_running_cluster(cluster):
    def data_rate(*gateways):
        watched = [f"--watch={gateway.admin_address}" for gateway in gateways]
        result = CliRunner().invoke(bench_bypass, [*watched, "--interval=0.2", "--reports=1"])
        assert result.exit_code == 0, result.output
        return re.search(r"tunnel_data +(\S+)", result.output)[1]

    wait_until(lambda: data_rate(cluster.gateways[1]) == "0.0%", "misses alone")
    wait_until(lambda: data_rate(*cluster.gateways) not in ("0.0%", "100.0%", "idle"), "a mix")
    result = CliRunner().invoke(bench_bypass, [f"--watch={cluster.callers[0].admin_address}"])
    assert result.exit_code == 1
    assert "not a gateway's /metrics" in result.output
