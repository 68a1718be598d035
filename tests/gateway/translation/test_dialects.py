import random

import pytest

from tests.gateway.rig import BYPASS, SERVICE, Reason, establish, pass_time
from tunnelplane.gateway.translation.dialects import frame_credit_for
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.limits import (
    ACK_THRESHOLD,
    INITIAL_WINDOW,
    KIB,
    MAX_FRAME_BYTES,
    MIB,
)


@pytest.mark.parametrize("seed", range(20))
def test_a_frame_counter_never_stalls_and_never_overruns_by_more_than_its_frames(seed):
    rng = random.Random(seed)
    largest = rng.choice([1, 100, 32 * KIB, MAX_FRAME_BYTES])
    credit, frames, unacked = frame_credit_for("go"), 16, 0
    for _ in range(2000):
        if frames and rng.random() < 0.95:
            size = rng.randint(0, largest)
            frames += credit.spend(size) - 1
            unacked += size
        elif unacked >= ACK_THRESHOLD:
            size = rng.randint(ACK_THRESHOLD, unacked)
            frames += credit.earn(size)
            unacked -= size
        else:
            assert frames
        assert frames <= 16
        assert unacked <= INITIAL_WINDOW + 16 * largest


@pytest.mark.parametrize("sdk, granted", [("go", 16), ("ts", 256 * KIB), ("python", 16)])
async def test_acks_reach_the_terminator_in_bytes(node, service, sdk, granted):
    caller = await node.connect(extended=False, client_sdk=sdk)
    await establish(caller, service)
    caller.ack("t", credits=16)
    assert (await service.expect("tunnel_ack")).credits == granted


async def test_small_frames_earn_frame_credit_and_count_as_hits(node, service):
    caller = await node.connect(extended=False, client_sdk="go")
    await establish(caller, service)
    frames = 16
    for _ in range(100):
        if not frames:
            frames += (await caller.expect("tunnel_ack")).credits
        caller.data("t", b"x")
        frames -= 1
    await service.until(lambda: len(service.inbox) == 100)
    assert node.metric(BYPASS, result="hit") == node.metric(BYPASS) == 100


async def test_a_typescript_callers_fin_ends_the_tunnel(node, service):
    caller = await node.connect(extended=False, client_sdk="ts")
    await establish(caller, service)
    caller.data("t", fin=True)
    assert (await service.expect("tunnel_data")).fin
    await service.expect_close(Reason.NORMAL)
    await node.assert_holds_nothing()


async def test_a_fin_to_a_typescript_caller_ends_the_tunnel_after_its_last_data(
    clock, node, service
):
    caller = await node.connect(extended=False, client_sdk="ts")
    service.data(await establish(caller, service), fin=True)
    await caller.expect("tunnel_data")
    caller.data("t", b"was on its way")
    await service.expect("tunnel_data")
    await pass_time(clock, 7)
    await service.expect_close(Reason.NORMAL)


async def test_datagrams_to_a_base_terminator_are_acked_by_the_gateway(node, caller):
    service = await node.connect(SERVICE, extended=False)
    await establish(caller, service, protocol=pb.TunnelOpen.UDP)
    credit = INITIAL_WINDOW
    for _ in range(2 * MIB // (32 * KIB)):
        if not credit:
            credit += (await caller.expect("tunnel_ack")).credits
        caller.data("t", bytes(32 * KIB))
        credit -= 32 * KIB
        assert len((await service.expect("tunnel_data")).data) == 32 * KIB


async def test_datagrams_for_a_stalled_base_terminator_are_dropped_and_counted(node, caller):
    valve = await node.valve()
    service = await node.connect(SERVICE, extended=False, via=valve)
    await establish(caller, service, protocol=pb.TunnelOpen.UDP)
    valve.freeze()
    for _ in range(200):
        caller.data("t", bytes(60 * KIB))
    await caller.sync()
    assert node.metric("tunnelplane_gateway_dropped_frames_total", reason="no_room") > 0
    assert node.metric("tunnelplane_gateway_queued_bytes") < 2 * MIB
    assert node.metric("tunnelplane_gateway_tunnels") == 1
