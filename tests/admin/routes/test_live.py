"""An operator sees and steers real processes."""

import pytest

from testbed.admin import WITH_PASSWORD, api_of, ok, refusal
from testbed.metrics import http_get
from testbed.processes import wait_until
from testbed.sockets import Listener, assert_carries, assert_reset, is_reset
from testbed.stack import PUMP_MIXES, Stack


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    with Stack(tmp_path_factory.mktemp("live") / "stack", PUMP_MIXES["native"]) as stack:
        # The API keeps recent events even without an audit file.
        stack.start_gateway(env=WITH_PASSWORD, audit={})
        yield stack


@pytest.fixture(scope="module")
def api(stack):
    return api_of(stack.gateway)


@pytest.fixture(scope="module")
def backend(stack):
    with Listener() as backend:
        stack.expose("pg::one", f"db-primary={backend.url}")
        yield backend


@pytest.fixture(scope="module")
def port(stack, backend):
    return stack.forward("sv::pg", "--hint", "db-primary", "--sticky", "mine").port


@pytest.fixture
def pair(api, backend, port):
    with backend.pair(port) as ends:
        assert_carries(*ends)
        yield ends
    wait_until(lambda: not ok(api.get("/tunnels"))["total"], "the tunnel's end")


def test_a_tunnel_is_listed_with_its_bytes_and_can_be_closed(api, pair):
    [tunnel] = ok(api.get("/tunnels"))["items"]
    assert (tunnel["instance"], tunnel["hint"]) == ("sv::pg::one", "db-primary")
    assert (tunnel["bytes_from_caller"], tunnel["bytes_to_caller"]) == (10, 10)
    status = ok(api.get("/proxy/status"))
    assert status["services"] == ok(api.get("/services"))["items"]
    assert (status["tunnels"], status["services"][0]["name"]) == (1, "pg")
    assert status["bypass"]["hit"] >= 2
    ok(api.delete(f"/tunnels/{tunnel['id']}"))
    assert_reset(*pair)
    assert refusal(api.delete(f"/tunnels/{tunnel['id']}")) == (404, "not_found")
    [record] = ok(api.get("/logs?event_type=admin&limit=1"))["items"]
    assert record["details"]["after"] == {"tunnel": tunnel["id"], "state": "closed"}


def test_audit_events_come_newest_first_in_pages(api, pair):
    ok(api.post("/proxy/start"))
    first = ok(api.get("/logs?limit=1"))
    second = ok(api.get("/logs", params={"limit": 1, "after": first["next"]}))
    operations = [page["items"][0]["operation"] for page in (first, second)]
    assert operations == ["admin_action", "tunnel_opened"]


def test_the_bypass_flips_under_a_live_tunnel(api, pair):
    for enabled, result in ((False, "disabled"), (True, "hit")):
        ok(api.post("/proxy/bypass", json={"local_bypass_enabled": enabled}))
        before = ok(api.get("/proxy/metrics"))["bypass"][result]
        assert_carries(*pair)
        assert ok(api.get("/proxy/metrics"))["bypass"][result] >= before + 2


def test_a_stop_refuses_what_is_new_and_leaves_what_is_live(stack, api, backend, port, pair):
    ok(api.post("/proxy/stop"))
    assert is_reset(port)
    assert_carries(*pair)
    assert http_get(stack.gateway.admin_address, "/readyz")[0] == 503
    assert not ok(api.get("/proxy/status"))["running"]
    ok(api.post("/proxy/start"))
    with backend.pair(port) as again:
        assert_carries(*again)


def test_bindings_are_listed_and_cleared(api, pair):
    [binding] = ok(api.get("/proxy/session-bindings"))["items"]
    assert (binding["key"], binding["instance"]) == ("caller", "sv::pg::one")
    assert ok(api.get("/proxy/metrics"))["sticky"]["session_bindings_count"] == 1
    ok(api.post("/proxy/session-bindings/clear"))
    assert ok(api.get("/proxy/session-bindings"))["items"] == []


def test_a_drained_instance_gets_nothing_new_until_it_is_dropped_and_returns(api, port, pair):
    ok(api.post("/instances/drain", json={"instance": "sv::pg::one"}))
    assert is_reset(port)
    assert_carries(*pair)
    [instance] = ok(api.get("/instances"))["items"]
    assert instance["draining"]
    assert instance in ok(api.get("/sessions"))["items"]
    ok(api.delete(f"/sessions/{instance['id']}"))
    assert_reset(*pair)
    [successor] = wait_until(lambda: ok(api.get("/instances"))["items"], "a new session")
    assert not successor["draining"]


def test_a_new_key_and_rule_open_a_tunnel_and_revoking_either_ends_it(stack, api, backend):
    key = {"name": "ci", "identities": ["ag::ci::*"], "workspace": "ci"}
    key_file = stack.directory / "ci.key"
    key_file.write_text(ok(api.post("/keys", json=key))["key"])
    port = stack.forward("sv::pg", "--hint", "db-primary", key=key_file).port
    assert is_reset(port)
    assert "no ACL rule" in ok(api.get("/proxy/status"))["denials"][-1]["cause"]
    for revoked in ("/acl/{id}", "/keys/ci"):
        rule = ok(api.post("/acl", json={"from": "ag::ci::*", "to": "sv::pg::*"}))
        with backend.pair(port) as ends:
            assert_carries(*ends)
            ok(api.delete(revoked.format(**rule)))
            assert_reset(*ends)
