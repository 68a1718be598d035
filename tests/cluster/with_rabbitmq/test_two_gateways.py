"""Two gateways that stay up, while all goes well and while RabbitMQ or Redis fails.

The service is on gateway `a`. A `near` caller is on `a` too, and `far` callers are on `b`.
"""

import contextlib
import re

import pytest

from testbed.cluster import Cluster, problem, set_bypass, wait_until_ready
from testbed.flows import Flow
from testbed.metrics import BYPASS
from testbed.processes import wait_until
from testbed.sockets import MIB, Listener, assert_same, is_reset, noise, transfer
from testbed.stack import PUMP_MIXES

QUOTA = 3
NO_RESUME = ("--resume-grace", "0")


@pytest.fixture(scope="module")
def shared(tmp_path_factory, rabbitmq, redis):
    directory = tmp_path_factory.mktemp("shared") / "cluster"
    quotas = {"proxy": {"max_concurrent_tunnels_per_workspace": QUOTA}}
    with (
        Listener() as listener,
        Cluster(directory, PUMP_MIXES["native"], rabbitmq, redis, quotas=quotas) as cluster,
    ):
        cluster.listener = listener
        cluster.a, cluster.b = cluster.add_gateway(), cluster.add_gateway()
        cluster.expose("db::a", listener.url, gateway=cluster.a.address)
        cluster.near = cluster.forward("sv::db", *NO_RESUME, gateway=cluster.a.address)
        cluster.far = cluster.forward("sv::db", *NO_RESUME, gateway=cluster.b.address)
        cluster.far_resuming = cluster.forward("sv::db", gateway=cluster.b.address)
        yield cluster


@pytest.fixture
def cluster(shared, redis):
    """After each test, all must have recovered, and every pin and slot must be free."""
    yield shared
    wait_until_ready(shared.a, shared.b)
    wait_until(lambda: not shared.total("tunnelplane_registry_pins"), "the pins to go")
    wait_until(lambda: not slots(shared, redis), "the slots to be freed")


@pytest.fixture
def flows(cluster):
    """A near flow, a far one, and a far one that can resume. They fill the workspace's quota."""
    with contextlib.ExitStack() as stack:
        callers = (cluster.near, cluster.far, cluster.far_resuming)
        flows = [stack.enter_context(Flow(caller.port, cluster.listener)) for caller in callers]
        for flow in flows:
            flow.assert_moves()
        yield flows


def slots(cluster, redis):
    return int(redis.command("HGET", f"tunnelplane:1:{{{cluster.tenant}}}:counts", "default") or 0)


def assert_refused(caller, text):
    earlier = len(caller.log)
    assert is_reset(caller.port)
    caller.wait_for(lambda: text in caller.log[earlier:], f"refusal that says {text}")


def assert_opens_work(cluster):
    for caller in (cluster.near, cluster.far):
        with Flow(caller.port, cluster.listener) as flow:
            flow.assert_moves()
            assert flow.finish() == "whole"


def frames(cluster):
    results = ("hit", "rmq_fallback", "full_buffer", "disabled")
    return {result: cluster.total(BYPASS, result=result) for result in results}


@pytest.mark.parametrize(("caller", "result"), [("near", "hit"), ("far", "rmq_fallback")])
def test_data_crosses_rabbitmq_only_between_gateways_and_never_redis(
    cluster, rabbitmq, redis, caller, result
):
    data, frames_before, at_start = noise(32 * MIB), frames(cluster), rabbitmq.messages()
    with cluster.listener.pair(getattr(cluster, caller).port) as (client, server):
        server.sendall(b"!")
        assert client.recv(1) == b"!"
        opened = rabbitmq.messages()
        assert opened > at_start
        redis.command("CONFIG", "RESETSTAT")
        assert_same(transfer(client, server, data), data)
        # A gateway's beat touches no lock and no pin.
        assert not re.search("cmdstat_h(set|del|incr)", redis.command("INFO", "commandstats"))
        assert (rabbitmq.messages() == opened) == (result == "hit")
        assert_same(transfer(server, client, data), data)
    assert {name for name, count in frames(cluster).items() if count > frames_before[name]} == {
        result
    }


def test_a_wildcard_prefers_an_instance_on_the_callers_gateway(cluster, listener):
    with cluster.expose("db::b", listener.url, gateway=cluster.b.address):
        for _ in range(8):
            for caller, backend in ((cluster.near, cluster.listener), (cluster.far, listener)):
                with Flow(caller.port, backend) as flow:
                    assert flow.finish() == "whole"
                wait_until(lambda: not cluster.total("tunnelplane_registry_pins"), "the unpin")


def test_an_identity_cannot_connect_to_two_gateways(cluster, listener):
    with cluster.expose("db::a", listener.url, gateway=cluster.b.address, wait=False) as twin:
        twin.wait_for_text("already connected")
    assert_opens_work(cluster)


def test_tunnels_keep_their_order_while_the_switch_flips(cluster, flows):
    for enabled, result in [(False, "disabled"), (True, "hit")] * 3:
        set_bypass(cluster.a, enabled)
        before = frames(cluster)
        flows[0].assert_moves()
        assert frames(cluster)[result] > before[result]
    assert [flow.finish() for flow in flows] == ["whole"] * 3


@pytest.mark.parametrize("fault", ["restart", "flush"])
def test_no_tunnel_notices_redis_losing_its_data(cluster, flows, redis, fault):
    def losses(gateway):
        return gateway.metrics().total("tunnelplane_registry_errors_total", kind="data_lost")

    assert_refused(cluster.far, f"tunnel cap {QUOTA} reached")
    before = {gateway: losses(gateway) for gateway in cluster.gateways}
    if fault == "flush":
        redis.command("FLUSHALL")
    else:
        with redis.killed():
            for gateway in cluster.gateways:
                wait_until(lambda gateway=gateway: "Redis" in problem(gateway), "/readyz")
            assert_refused(cluster.near, "Redis")
            for flow in flows:
                flow.assert_moves()
    wait_until(lambda: all(losses(each) > before[each] for each in before), "the refill")
    wait_until_ready(cluster.a, cluster.b)
    assert slots(cluster, redis) == QUOTA
    assert_refused(cluster.far, f"tunnel cap {QUOTA} reached")
    assert [flow.finish() for flow in flows] == ["whole"] * 3
    wait_until(lambda: not slots(cluster, redis), "the slots to be freed")
    assert_opens_work(cluster)


def test_a_memory_alarm_stalls_only_tunnels_between_gateways(cluster, flows, rabbitmq, redis):
    near, far, far_resuming = flows
    with rabbitmq.memory_alarm():
        for gateway in cluster.gateways:
            wait_until(lambda gateway=gateway: "memory or disk" in problem(gateway), "/readyz")
        assert_refused(cluster.near, "alarm")
        near.assert_moves()
        assert near.finish() == "whole"
    wait_until_ready(cluster.a, cluster.b)
    far_resuming.assert_moves()
    assert far_resuming.finish() == "whole"
    # It is reset if a slow machine made the alarm last longer than a frame may wait.
    assert far.finish() == "whole" or "did not deliver a frame" in cluster.far.log
    wait_until(lambda: not slots(cluster, redis), "the slots to be freed")
    assert_opens_work(cluster)


def test_a_rabbitmq_restart_resets_only_what_cannot_resume(cluster, flows, rabbitmq, redis):
    near, far, far_resuming = flows
    earlier = len(cluster.far.log)
    with rabbitmq.killed():
        far.assert_resets()
        cluster.far.wait_for(lambda: "RabbitMQ" in cluster.far.log[earlier:], "named reason")
        for gateway in cluster.gateways:
            wait_until(lambda gateway=gateway: "RabbitMQ" in problem(gateway), "/readyz")
        assert_refused(cluster.near, "RabbitMQ")
        near.assert_moves()
    wait_until_ready(cluster.a, cluster.b)
    far_resuming.assert_moves()
    wait_until(lambda: slots(cluster, redis) == 2, "the count of the two that live")
    assert [near.finish(), far_resuming.finish()] == ["whole"] * 2
    assert_opens_work(cluster)
