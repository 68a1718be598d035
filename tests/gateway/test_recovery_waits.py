"""Which opens wait for their instance or for a slot, and which are refused at once."""

import pytest

from testbed.parts import eventually
from tests.gateway.rig import SERVICE, Reason, establish
from tunnelplane.gateway.session_table import RETURN_SECONDS

pytestmark = pytest.mark.usefixtures("reconnect_wait")
ONE_SLOT = {"proxy": {"max_concurrent_tunnels_per_workspace": 1}}


async def assert_waits(caller):
    for _ in range(3):
        await caller.expect_nothing()


async def test_in_its_first_seconds_a_gateway_lets_an_open_wait_for_its_service(rig):
    node = await rig.start()
    caller = await node.connect()
    caller.open()
    caller.data("t", b"early")
    await assert_waits(caller)
    service = await node.connect(SERVICE)
    await service.expect_open()
    assert (await service.expect("tunnel_data")).data == b"early"


async def test_the_wait_ends_after_three_seconds(clock, rig):
    node = await rig.start()
    caller = await node.connect()
    caller.open()
    await assert_waits(caller)
    clock.jump(3)
    await caller.expect_close(Reason.ERROR, "no healthy")
    await node.assert_holds_nothing()


@pytest.mark.parametrize("has_left", [False, True])
async def test_an_open_for_a_service_that_is_simply_absent_fails_at_once(clock, rig, has_left):
    node = await rig.start(reconnect_wait_ms=8000)
    clock.jump(RETURN_SECONDS)
    caller = await node.connect()
    if has_left:
        (await node.connect(SERVICE)).stream.finish()
        await eventually(lambda: len(node.gateway.sessions) == 1)
    clock.rate = 0
    caller.open()
    await caller.expect_close(Reason.ERROR, "no healthy")


@pytest.mark.parametrize("cause", ["cut", "drain"])
async def test_an_open_waits_for_a_service_that_is_moving_between_other_gateways(clock, rig, cause):
    near, old, new = [await rig.start() for _ in range(3)]
    clock.jump(RETURN_SECONDS)
    caller, service = await near.connect(), await old.connect(SERVICE)
    if cause == "cut":
        service.link.close()
    else:
        rig.nursery.start_soon(old.gateway.drain)
    await eventually(lambda: not len(old.gateway.sessions))
    caller.open()
    await assert_waits(caller)
    await (await new.connect(SERVICE)).expect_open()


async def test_a_resume_gets_the_slot_and_a_returned_callers_open_waits_for_the_next(rig):
    node = await rig.start(quotas=ONE_SLOT, reconnect_wait_ms=8000)
    caller = await node.connect(resume_session_id="before")
    caller.open("resumed", SERVICE, resume={"epoch": 1}, session_token="token")
    await assert_waits(caller)
    caller.open("new")
    await assert_waits(caller)
    service = await node.connect(SERVICE)
    assert (await service.expect_open()).session_token == "token"
    await assert_waits(caller)
    caller.close("resumed")
    await service.expect("tunnel_close")
    assert not (await service.expect_open()).session_token


async def test_a_full_quota_refuses_any_other_caller_at_once(clock, rig):
    node = await rig.start(quotas=ONE_SLOT)
    caller, service = await node.connect(), await node.connect(SERVICE)
    await establish(caller, service)
    clock.rate = 0
    caller.open("second")
    await caller.expect_close(Reason.QUOTA)
