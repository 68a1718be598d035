"""What one key or one protocol uses up leaves room for the others."""

import pytest

from tests.gateway.rig import KEYS, SERVICE, Reason, assert_carries, establish
from tunnelplane.config import gateway as gateway_config
from tunnelplane.wire.grpc import Code

TUNNELS, UDP = "max_concurrent_tunnels_per_workspace", "max_concurrent_udp_tunnels_per_workspace"


async def test_a_key_with_few_sessions_displaces_an_idle_one_of_the_key_with_most(rig):
    node = await rig.start(quotas={"max_connections": 4})
    _, idle, busy, newest = [await node.connect(f"ag::prod::app::{n}") for n in range(4)]
    service = await node.connect(SERVICE)
    assert "holds the most" in await newest.expect_end(Code.RESOURCE_EXHAUSTED)
    wire_id = await establish(busy, service)
    await node.connect("sv::other::1")
    await idle.expect_end(Code.RESOURCE_EXHAUSTED)
    for topic in ("ag::prod::app::9", "sv::other::2"):
        refused = await node.dial()
        refused.init(topic)
        assert "its limit of 4" in await refused.expect_end(Code.RESOURCE_EXHAUSTED)
    await assert_carries(busy, "t", service, wire_id)


async def test_udp_tunnels_leave_the_tunnel_quota_alone(caller, service):
    for number in range(gateway_config.DEFAULT_TUNNELS + 1):
        caller.open(str(number), protocol="UDP")
        stamp = (await service.expect_open()).stamp
    assert (stamp.workspace, stamp.max_tunnels) == ("prod::udp", 4096)
    await establish(caller, service)


async def test_the_udp_quota_holds_over_a_cluster(rig):
    first, second = [await rig.start(quotas={"proxy": {UDP: 1}}) for _ in range(2)]
    service, caller = await first.connect(SERVICE), await second.connect("ag::prod::app::2")
    await establish(await first.connect(), service, protocol="UDP")
    caller.open("u", protocol="UDP")
    await caller.expect_close(Reason.QUOTA, UDP)
    await establish(caller, service)


@pytest.mark.parametrize("quota", [5, gateway_config.DEFAULT_TUNNELS])
async def test_a_file_that_sets_only_the_tunnel_quota_counts_udp_in_it(rig, quota):
    node = await rig.start(quotas={"proxy": {TUNNELS: quota}})
    caller, service = await node.connect(), await node.connect(SERVICE)
    caller.open(protocol="UDP")
    stamp = (await service.expect_open()).stamp
    assert (stamp.workspace, stamp.max_tunnels) == ("prod", quota)


async def test_a_live_session_follows_its_key_to_another_workspace(rig):
    node = await rig.start(acl=[{"from": "*", "to": "*"}])
    caller, service = await node.connect("sv::app::1"), await node.connect(SERVICE)
    await node.reload(keys=[each | {"workspace": "moved"} for each in KEYS])
    caller.open()
    assert (await service.expect_open()).stamp.workspace == "moved"
    assert (await node.record("tunnel_opened"))["workspace"] == "moved"
