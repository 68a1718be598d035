"""One gateway's admin API sees and steers them all."""

import json
import signal
from concurrent.futures import ThreadPoolExecutor

import pytest

from testbed.admin import PASSWORD, api_of, ok, refusal
from testbed.cluster import Cluster
from testbed.processes import LOOPBACK, TUNNELPLANE, run, wait_until
from testbed.servers import postgres
from testbed.sockets import Listener, assert_carries, assert_reset
from testbed.stack import ANY_PORT, PUMP_MIXES


@pytest.fixture(scope="module")
def database():
    with postgres() as server:
        yield server


@pytest.fixture(scope="module")
def cluster(tmp_path_factory, rabbitmq, redis, database):
    directory = tmp_path_factory.mktemp("admin")
    (directory / "password").write_text(PASSWORD)
    settings = {
        "admin": {"listen": ANY_PORT, "password_file": str(directory / "password")},
        "store": f"postgresql://postgres@{LOOPBACK}:{database.port}/postgres",
    }
    with Cluster(directory / "plane", PUMP_MIXES["native"], rabbitmq, redis, **settings) as cluster:
        cluster.add_gateway()
        cluster.add_gateway()
        yield cluster


@pytest.fixture(scope="module")
def apis(cluster):
    apis = [api_of(gateway) for gateway in cluster.gateways]
    for api in apis:
        wait_until(lambda api=api: len(ok(api.get("/proxy/status"))["gateways"]) == 2, "both")
    return apis


def test_views_and_actions_reach_the_other_gateway(cluster, apis):
    near, far = apis
    first, second = (gateway.address for gateway in cluster.gateways)
    key = cluster.directory / "made.key"
    made = ok(near.post("/keys", json={"name": "made", "identities": ["ag::default::*"]}))
    assert made["warnings"] == []
    key.write_text(made["key"])
    with Listener() as backend:
        cluster.expose("pg::one", backend.url, gateway=first)
        port = cluster.forward("sv::pg", gateway=second, key=key).port
        with backend.pair(port) as ends:
            assert_carries(*ends)
            page = ok(near.get("/sessions?limit=1"))
            rest = ok(near.get("/sessions", params={"after": page["next"]}))
            assert len({each["gateway"] for each in page["items"] + rest["items"]}) == 2
            [opened] = ok(near.get("/logs?event_type=message"))["items"]
            [tunnel] = ok(near.get("/tunnels"))["items"]
            assert opened["gateway_id"] == tunnel["gateway"] != tunnel["instance_gateway"]
            ok(near.delete(f"/tunnels/{tunnel['id']}"))
            assert_reset(*ends)
        with backend.pair(port) as ends:
            ok(far.post("/instances/drain", json={"instance": "sv::pg::one"}))
            assert ok(near.get("/instances"))["items"][0]["draining"]
            ok(near.delete("/keys/made"))
            assert_reset(*ends)


def test_status_shows_a_tunnel_between_gateways_once_on_each(cluster, apis):
    first, second = (gateway.address for gateway in cluster.gateways)
    with Listener() as backend:
        cluster.expose("web", backend.url, gateway=first)
        with backend.pair(cluster.forward("sv::web", gateway=second).port) as ends:
            assert_carries(*ends)
            for gateway in cluster.gateways:
                command = TUNNELPLANE, "status", "--admin", gateway.admin_address
                command += "--password-file", cluster.directory.parent / "password"
                assert "sv::web" in run(*command).stdout
                reply = json.loads(run(*command, "--json").stdout)
                assert (reply["tunnels"], len(reply["live_tunnels"])) == (1, 1)


def test_changes_made_at_once_through_both_are_all_in_force_on_both(apis):
    def create(number):
        rule = {"from": f"ag::team{number}::*", "to": "sv::*"}
        return ok(apis[number % 2].post("/acl", json=rule))["id"]

    with ThreadPoolExecutor(4) as pool:
        ids = set(pool.map(create, range(12)))
    for api in apis:
        assert {rule["id"] for rule in ok(api.get("/acl"))["items"]} > ids


def test_a_gateway_that_missed_a_change_is_named_and_catches_up(cluster, apis):
    near, far = apis
    late = ok(far.get("/proxy/status"))["gateway"]
    cluster.gateways[1].popen.send_signal(signal.SIGSTOP)
    try:
        [warning] = ok(near.post("/proxy/bypass", json={"local_bypass_enabled": False}))["warnings"]
    finally:
        cluster.gateways[1].popen.send_signal(signal.SIGCONT)
    assert late in warning
    wait_until(lambda: not ok(far.get("/proxy/status"))["bypass_enabled"], "the flip")


def test_without_the_store_changes_fail_and_the_rest_goes_on(apis, database):
    ok(apis[0].delete("/keys/caller"))
    database.process.stop()
    assert refusal(apis[0].post("/proxy/stop")) == (500, "store_failed")
    for api in apis:
        assert ok(api.get("/health"))["status"] == "ok"
        assert "caller" not in [key["id"] for key in ok(api.get("/keys"))["items"]]
