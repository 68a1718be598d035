"""The status page in Chromium, and the status command, on a cluster."""

import signal

import pytest

import tunnelplane
from testbed.admin import PASSWORD, WITH_PASSWORD, api_of, ok
from testbed.cluster import Cluster, wait_until_ready
from testbed.processes import TUNNELPLANE, run, wait_until
from testbed.release import RELEASES
from testbed.sockets import Backend
from testbed.stack import Pumps
from tests.admin.browser import open_tab, refresh, sign_in

pytestmark = pytest.mark.timeout(240)


def status(gateway):
    return run(TUNNELPLANE, "status", "--admin", gateway.admin_address, env=WITH_PASSWORD).stdout


def id_of(gateway):
    return gateway.wait_for_log("listening")["gateway"]


def test_a_lost_server_and_a_silent_member_show_with_their_causes(cluster, redis, tmp_path):
    here, lost, drained = (cluster.add_gateway(env=WITH_PASSWORD) for _ in range(3))
    with open_tab(tmp_path / "profile") as tab:
        tab.call("Page.navigate", url=f"http://{here.admin_address}/")
        sign_in(tab, PASSWORD)
        wait_until(lambda: len(tab.texts("#gateways td.good")) == 3, "three gateways")
        drained.popen.send_signal(signal.SIGTERM)
        assert drained.wait() == 0

        with redis.killed():
            tab.wait_for("#state.bad", "Not ready")
            tab.wait_for("#problem", f"{id_of(lost)}: .*Redis.*to fix")
            assert "NOT READY" in (text := status(here)) and "Redis" in text
        wait_until_ready(here, lost)

        lost.kill()
        wait_until(lambda: cluster.total("tunnelplane_registry_gateways") == 1, "its lease", 60)
        refresh(tab)
        tab.wait_for("#state.bad", "Incomplete")
        tab.wait_for("#problem", f"^{id_of(lost)} has been silent for \\d+ s[^\n]*$")
        tab.wait_for("#gateways td.bad", "silent for")
        assert f"{id_of(lost)}, which has been silent for" in status(here)
        assert tab.seen("Runtime.exceptionThrown") == []


@pytest.fixture(params=RELEASES)
def upgrading(request, tmp_path, rabbitmq, redis):
    """A cluster with the files of a release, whose gateways run that release by default."""
    pumps = Pumps("native", request.param, "native")
    with Cluster(tmp_path / "cluster", pumps, rabbitmq, redis) as cluster:
        yield cluster


def test_a_filter_and_its_offset_span_all_gateways_a_released_one_too(upgrading):
    cluster = upgrading
    new, old = cluster.add_gateway(pump="native", env=WITH_PASSWORD), cluster.add_gateway()
    cluster.expose("pg", cluster.enter_context(Backend()).url, gateway=new.address)
    files = {"ca": cluster.ca, "api_key_file": cluster.caller_key}
    for gateway in (new, old):
        client = cluster.enter_context(tunnelplane.sync.connect(gateway.address, **files))
        for hint in ("red", "red", "blue"):
            cluster.enter_context(client.open_tunnel("pg", remote_hint=hint))

    def page(**query):
        return ok(api_of(new).get("/tunnels", params={"filter": "RED pg", "limit": 3, **query}))

    wait_until(lambda: page()["total"] == 4, "both gateways' tunnels")
    first = page()
    second = page(after=first["next"])
    assert (first["offset"], second["offset"], second["next"]) == (0, 3, "")
    assert [row["hint"] for row in first["items"] + second["items"]] == ["red"] * 4
