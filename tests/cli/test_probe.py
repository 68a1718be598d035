"""`tunnelplane probe`, against real processes."""

import socket

import pytest
import trio

from testbed.metrics import BYPASS
from testbed.probes import probe, results_of
from testbed.processes import LOOPBACK, free_port
from testbed.stack import Stack, on_pumps
from tunnelplane.cli.probe_path import Probe
from tunnelplane.config.addresses import Address
from tunnelplane.core.connection import open_connection
from tunnelplane.core.connection_settings import Settings
from tunnelplane.forwards.tunnels import Target

STEPS = ["name", "tcp", "tls", "login", "rule", "instance", "backend", "echo"]


@pytest.fixture(scope="module")
def gateway_settings():
    return {"acl": [{"from": "ag::default::*", "to": "sv::p*"}]}


@pytest.fixture(scope="module")
def site(shared_stack, manual):
    dead = f"{LOOPBACK}:{free_port()}"
    others = f"dead=tcp://{dead}", f"dns=udp://{dead}", f"chat=ws://{dead}"
    shared_stack.service = shared_stack.expose("pg::one", f"main={manual.url}", *others)
    return shared_stack


def failure(report):
    *passed, last = report["steps"]
    assert [step["name"] for step in report["steps"]] == STEPS[: len(passed) + 1]
    assert all(step["ok"] for step in passed)
    assert (last["ok"], report["ok"], report["hit_rate"]) == (False, False, None)
    assert last["remedy"]
    return last["name"], last["detail"]


def test_it_measures_an_audited_echo_and_agrees_with_the_gateways_counters(site, manual):
    before = results_of(site.gateway)
    report = probe(site, "sv::pg", "--hint", "main")
    assert [(step["name"], step["ok"]) for step in report["steps"]] == [(s, True) for s in STEPS]
    assert (report["instance"], report["hit_rate"], report["advice"]) == ("sv::pg::one", 1, [])
    assert 0 < report["round_trip_p50_ms"] <= report["round_trip_p99_ms"]
    assert report["open_ms"] > 0 and report["bytes_per_second"] > 0

    closed = site.wait_for_audit("tunnel_closed", "'echo': True", "main")
    assert closed["success"]
    counted = results_of(site.gateway) - before
    # Only the acks that follow the question are missing from its answer.
    assert set(counted) == {"hit"} and 0 <= counted["hit"] - report["frames"]["hit"] <= 10
    manual.assert_no_connection()
    assert "failed" not in site.service.log


@on_pumps("native")
@pytest.mark.parametrize("hint", ["dns", "chat"])
def test_it_measures_the_other_kinds_of_tunnel(site, hint):
    assert probe(site, "sv::pg::one", "--hint", hint)["hit_rate"] == 1


@on_pumps("native")
def test_it_measures_the_path_to_an_http_service(site, manual):
    site.expose("portal", manual.url.replace("tcp", "http"))
    assert probe(site, "portal")["hit_rate"] == 1
    manual.assert_no_connection()


@on_pumps("native")
def test_it_stops_at_the_first_step_that_fails(site, tmp_path):
    (key := tmp_path / "key").write_text("wrong")
    untrusted = Stack(tmp_path / "other", site.pumps).ca
    for step, text, arguments, options in [
        ("tcp", "refused", ["pg"], {"gateway": f"{LOOPBACK}:{free_port()}"}),
        ("tls", "not trusted", ["pg"], {"ca": untrusted}),
        ("login", "refused", ["pg"], {"key": key}),
        ("rule", "ACL_DENIED", ["secret"], {}),
        ("instance", "no healthy", ["pgx"], {}),
        ("backend", "hint 'nope'", ["pg", "--hint", "nope"], {}),
    ]:
        name, detail = failure(probe(site, *arguments, **options))
        assert name == step and text in detail, detail


@on_pumps("native")
def test_an_unhealthy_backend_fails_it_with_the_cause_that_an_open_gets(site):
    forward = site.forward("sv::pg", "--hint", "dead")
    with socket.create_connection((LOOPBACK, forward.port)):
        forward.wait_for(lambda: "backend dead" in forward.log, "the refusal")
    name, detail = failure(probe(site, "pg", "--hint", "dead"))
    assert name == "backend" and "refused" in detail and detail in forward.log


@on_pumps("native")
def test_with_the_bypass_off_it_says_how_to_raise_the_hit_rate(stack, listener):
    stack.start_gateway(quotas={"proxy": {"local_bypass_enabled": False}})
    stack.expose("pg", listener.url)
    lines = probe(stack, "pg", as_json=False).splitlines()
    assert lines[-2].startswith("hit rate     0% of ")
    assert lines[-1].startswith("to raise it") and "local_bypass_enabled" in lines[-1]
    assert stack.gateway.metrics().total(BYPASS, result="hit") == 0


def test_a_name_that_does_not_resolve_fails_the_first_step(monkeypatch):
    def unknown(*arguments):
        raise socket.gaierror(socket.EAI_NONAME, "Name or service not known")

    monkeypatch.setattr(socket, "getaddrinfo", unknown)

    async def walk():
        settings = Settings(gateways=(Address("gateway.test", 1),), insecure=True)
        async with open_connection(settings) as connection:
            walked = Probe(connection, Target("sv::pg"), lambda step: None)
            return await walked.run(1), walked.steps

    figures, [step] = trio.run(walk)
    assert (figures, step.name, step.ok) == (None, "name", False)
    assert "not known" in step.detail
