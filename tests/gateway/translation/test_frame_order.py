"""A stand-in for Aether's sidecar after a reconnect, when its messages change places."""

import pytest

from tests.gateway.fixtures import on_both_pumps
from tests.gateway.rig import SERVICE, Reason, establish, pass_time
from tunnelplane.gateway.translation.frame_order import MAX_EARLY_BYTES
from tunnelplane.wire.limits import MAX_FRAME_BYTES


@pytest.fixture
async def sidecar(node):
    return await node.connect(SERVICE, extended=False, client_sdk="go")


async def received(client, kind, count):
    return b"".join([(await client.expect(kind)).data for _ in range(count)])


async def ask(caller, sidecar, **fields):
    head = {"request_id": "r", "target_topic": "sv::pg", "method": "GET", "path": "/"}
    caller.send(proxy_http_request=head | fields)
    return await sidecar.expect("proxy_http_request")


@on_both_pumps
async def test_a_sidecars_data_is_put_back_in_order(node, caller, sidecar):
    wire_id = await establish(caller, sidecar)
    for seq in (2, 1, 3, 4, 5, 6, 8, 7):
        sidecar.data(wire_id, b"%d" % seq, seq=seq, fin=seq == 8)
    sidecar.close(wire_id)
    assert await received(caller, "tunnel_data", 8) == b"12345678"
    await caller.expect_close(Reason.NORMAL)
    await node.assert_holds_nothing()


@pytest.mark.parametrize("seqs, order", [((1, 0, 2), b"bac"), ((0, 0, 0), b"abc")])
async def test_a_go_callers_data_counts_from_zero_or_not_at_all(node, service, seqs, order):
    caller = await node.connect(extended=False, client_sdk="go")
    await establish(caller, service)
    for seq, data in zip(seqs, (b"a", b"b", b"c"), strict=True):
        caller.data("t", data, seq=seq)
    assert await received(service, "tunnel_data", 3) == order


async def test_chunks_wait_for_their_head_and_for_each_other(caller, sidecar):
    id = (await ask(caller, sidecar)).request_id

    def send_chunk(seq):
        chunk = {"request_id": id, "seq": seq, "data": b"%d" % seq, "fin": seq == 2}
        sidecar.send(proxy_http_body_chunk=chunk)

    send_chunk(0)
    sidecar.send(proxy_http_response={"request_id": id, "status_code": 200, "body_chunked": True})
    send_chunk(2)
    send_chunk(1)
    await caller.expect("proxy_http_response")
    assert await received(caller, "proxy_http_body_chunk", 3) == b"012"


@pytest.mark.parametrize("fault", ["early close", "repeat", "missing", "too many"])
async def test_an_order_that_cannot_be_restored_resets(clock, node, caller, sidecar, fault):
    wire_id = await establish(caller, sidecar)
    sidecar.data(wire_id, b"first", seq=1)
    await caller.expect("tunnel_data")
    if fault == "early close":
        sidecar.close(wire_id)
    elif fault == "too many":
        for seq in range(3, 4 + MAX_EARLY_BYTES // MAX_FRAME_BYTES):
            sidecar.data(wire_id, bytes(MAX_FRAME_BYTES), seq=seq)
    else:
        sidecar.data(wire_id, b"other", seq=1 if fault == "repeat" else 3)
        await sidecar.sync()
        await pass_time(clock, 3)
    await caller.expect_close(Reason.ERROR, "out of order")
    await node.assert_holds_nothing()


@pytest.mark.parametrize("may_gather", [False, True])
async def test_a_sidecar_streams_only_for_a_caller_who_needs_it(caller, sidecar, may_gather):
    request = await ask(caller, sidecar, stream_response_indefinitely=True, may_gather=may_gather)
    assert request.stream_response_indefinitely != may_gather
