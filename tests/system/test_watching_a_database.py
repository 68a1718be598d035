"""What the audit log, the metrics and the alerts say of a real PostgreSQL."""

import json
import re

import pytest
import yaml

from testbed.docs import DOCS
from testbed.metrics import http_get
from testbed.processes import LOOPBACK, Process, free_port, json_lines, program, run, wait_until
from testbed.servers import postgres, query
from testbed.sockets import is_reset
from testbed.stack import PUMP_MIXES, command_for

RULES = DOCS.parent / "deploy/prometheus/rules.yml"


@pytest.fixture
def pumps():
    return PUMP_MIXES["native"]


def audit_rows(stack):
    path = stack.directory / "audit.jsonl"
    return json_lines(run(*command_for("native"), "audit", path, "--format=json").stdout)


def test_psql_under_tls_is_no_failure_and_is_joined_to_the_servers_own_view(stack):
    with postgres() as server:
        stack.start_gateway()
        stack.expose("pg", f"orders={server.url}")
        port = stack.forward("sv::pg", "--hint", "orders").port
        sql = "SELECT host(inet_client_addr()) || ':' || inet_client_port()"
        sources = {query(port, sql, sslmode="require") for _ in range(20)}
        wait_until(lambda: len(stack.audit(operation="tunnel_closed")) == 20, "the closes")
    rows = audit_rows(stack)
    assert {row["backend_source"] for row in rows} == sources
    assert all(row["peer"].startswith(LOOPBACK) and row["bytes_to_caller"] for row in rows)
    good = [row for row in rows if row["outcome"] in ("normal", "reset_after_last_byte")]
    # A psql that loses its CPU while it closes can be reset before either side has sent a fin.
    assert len(good) == len(stack.audit(operation="tunnel_closed", success=True)) >= 15
    assert len(stack.audit(operation="auth_succeeded")) == 2


def test_a_tunnel_is_one_row_with_all_its_bytes_though_its_gateway_is_killed(stack, listener):
    stack.start_restartable_gateway()
    stack.expose("pg", listener.url)
    with listener.pair(stack.forward("sv::pg").port) as (client, backend):
        for restart in (True, False):
            client.sendall(b"there")
            assert backend.recv(5) == b"there"
            backend.sendall(b"back")
            assert client.recv(4) == b"back"
            if restart:
                stack.gateway.kill()
                stack.start_gateway_again()
    last = stack.wait_for_audit("tunnel_closed", "NORMAL")["metadata"]
    assert (last["total_bytes_from_caller"], last["total_bytes_to_caller"]) == (10, 8)
    [row] = audit_rows(stack)
    assert (row["id"], row["resumes"], row["outcome"]) == (last["lifelong_id"], 1, "normal")
    assert row["backend_source"].startswith(LOOPBACK)
    assert row["seconds"] == pytest.approx(last["duration_ms"] / 1000, abs=0.5)


def test_alerts_fire_when_the_database_stops_and_when_its_terminator_does(stack):
    """The rules are the shipped ones, but for their waits."""
    (rules := stack.directory / "rules.yml").write_text(
        re.sub(r"for: \w+", "for: 0s", RULES.read_text())
    )
    gateway, address = stack.start_gateway(), f"{LOOPBACK}:{free_port()}"
    job = {
        "job_name": "tunnelplane-gateway",
        "static_configs": [{"targets": [gateway.admin_address]}],
    }
    config = {
        "global": {"scrape_interval": "500ms", "evaluation_interval": "500ms"},
        "rule_files": [str(rules)],
        "scrape_configs": [job],
    }
    (path := stack.directory / "prometheus.yml").write_text(yaml.safe_dump(config))

    def ask(route):
        return json.loads(http_get(address, f"/api/v1/{route}")[1])["data"]

    def firing():
        alerts = [each["labels"] for each in ask("alerts")["alerts"] if each["state"] == "firing"]
        return {(a["alertname"], a["service"], a.get("backend")) for a in alerts if "service" in a}

    with (
        Process(
            program("prometheus", "prometheus"),
            f"--config.file={path}",
            f"--storage.tsdb.path={stack.directory / 'tsdb'}",
            f"--web.listen-address={address}",
        ) as prometheus,
        postgres() as server,
    ):
        expose = stack.expose("pg", f"orders={server.url}")
        port = stack.forward("sv::pg", "--hint", "orders").port
        assert query(port, "SELECT 1") == "1"
        prometheus.wait_for_text("Server is ready")
        scraped = "query?query=tunnelplane_gateway_backend_opens_total"
        wait_until(lambda: ask(scraped)["result"], "a scrape", timeout=40)
        assert firing() == set()

        server.process.stop()
        assert all(is_reset(port) for _ in range(60))
        down = {(f"Tunnelplane{name}", "pg", "orders") for name in ("BackendDown", "DialsFailing")}
        wait_until(lambda: firing() == down, lambda: f"alerts, not {firing()}")
        opens = "tunnelplane_gateway_backend_opens_total"
        assert gateway.metrics().total(opens, backend="orders", outcome="dial_failed") == 60
        assert gateway.metrics().total(opens, outcome="opened") == 1

        expose.stop()
        wait_until(lambda: ("TunnelplaneServiceHasNoInstance", "pg", None) in firing(), "the alert")
