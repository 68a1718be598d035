"""What clients make a gateway hold, and who gives way."""

import cProfile
import gc
import pstats
import weakref

import pytest
import trio

from testbed.parts import eventually
from testbed.processes import LOOPBACK
from testbed.slow_link import SlowLink
from tests.core.pump.peer import RawPeer, prefixed, until
from tests.core.pump.rig import REQUEST
from tests.gateway.fixtures import on_both_pumps
from tests.gateway.rig import KEYS, SERVICE, Reason, assert_carries, establish, key
from tunnelplane.config.gateway import ProxyQuotas, Quotas
from tunnelplane.gateway import memory
from tunnelplane.gateway.memory import SESSION_BYTES, TUNNEL_BYTES
from tunnelplane.wire.grpc import Code, Status
from tunnelplane.wire.limits import KIB, MAX_FRAME_BYTES, MIB
from tunnelplane.wire.topics import init_for_topic, parse_topic

USED = "tunnelplane_gateway_memory_bytes"
CEILING = {"keys": [*KEYS, key("greedy", "ag::*")], "quotas": {"max_memory_bytes": 32 * MIB}}


async def deaf_client(rig, node, number=0):
    """A client of the key `greedy` that grants no HTTP/2 window."""
    transport = await trio.open_tcp_stream(LOOPBACK, node.gateway.address.port)
    peer = RawPeer(transport, client=True, window=0)

    async def read():
        async with transport:
            await peer.read()
            await trio.sleep_forever()

    await peer.greet()
    rig.nursery.start_soon(read)
    await peer.ping()
    await peer.write(peer.headers_frame(REQUEST))
    init = init_for_topic(parse_topic(f"ag::other::app::{number}"))
    init.credentials["api_key"] = "greedy"
    await peer.send({"init": init})
    await until(lambda: peer.headers)
    return peer


@on_both_pumps
async def test_half_sent_messages_cost_their_key_its_streams_and_nobody_else(rig):
    node = await rig.start(**CEILING)
    caller, service = await node.connect(), await node.connect(SERVICE)
    wire_id = await establish(caller, service)
    peers = []
    for number in range(12):
        peers.append(await deaf_client(rig, node, number))
        await peers[-1].send_bytes(prefixed(bytes(8 * MIB))[: 64 * KIB])
    await until(lambda: sum(bool(peer.resets) for peer in peers) == 9)
    assert 24 * MIB < node.metric(USED) < 32 * MIB
    await assert_carries(caller, "t", service, wire_id)
    await establish(caller, service, "next")


@on_both_pumps
async def test_a_half_sent_message_must_keep_coming(rig, clock, monkeypatch):
    # Less than the silence after which this client would have to answer a ping.
    monkeypatch.setattr(memory, "MESSAGE_SECONDS", 20)
    node = await rig.start(**CEILING)
    peer, message = await deaf_client(rig, node), prefixed(bytes(MIB))
    [session] = node.gateway.sessions
    sent = 0
    for size in (KIB, MAX_FRAME_BYTES, 1):
        assert not session.ended
        await peer.send_bytes(message[sent : (sent := sent + size)])
        await until(lambda at=sent: session.stream.arriving()[1] == len(message) - at)
        clock.jump(memory.MESSAGE_SECONDS)
        node.gateway.memory.tick()
    assert session.ended
    await until(lambda: peer.resets)
    await eventually(lambda: node.gateway.memory.tick() or node.metric(USED) == 0)


@on_both_pumps
async def test_unread_refusals_are_charged_and_cost_their_own_session(rig, monkeypatch):
    monkeypatch.setattr(memory, "STREAM_ALLOWANCE_BYTES", 0)
    quotas = {"proxy": {"max_caller_memory_bytes": 2 * MIB}}
    node = await rig.start(**CEILING | {"quotas": quotas})
    caller, service = await node.connect(), await node.connect(SERVICE)
    peer = await deaf_client(rig, node)
    opening = {"tunnel_open": {"tunnel_id": "x" * 128, "target_topic": "sv::pg"}}
    for _ in range(200):
        await peer.send(*[opening] * 200)
        await peer.ping()
        if peer.resets:
            break
    await until(lambda: peer.resets)
    await establish(caller, service)
    await eventually(lambda: node.metric(USED) < 4 * SESSION_BYTES)


async def test_many_sessions_of_one_key_give_way_to_another_key(rig, monkeypatch):
    monkeypatch.setattr(memory, "SESSION_BYTES", 3 * MIB)
    node = await rig.start(**CEILING)
    peers = [await deaf_client(rig, node, number) for number in range(10)]
    caller = await node.connect()
    await until(lambda: any(peer.resets for peer in peers))
    service = await node.connect(SERVICE)
    await establish(caller, service)
    assert sum(bool(peer.resets) for peer in peers) <= 3


async def test_sessions_and_tunnels_have_a_fixed_cost(node, caller, service):
    await establish(caller, service)
    assert node.metric(USED) == 2 * SESSION_BYTES + TUNNEL_BYTES
    assert node.metric("tunnelplane_gateway_queued_bytes") == 0


async def test_an_open_whose_first_window_does_not_fit_is_refused(rig):
    proxy = {"max_caller_memory_bytes": 4 * MIB, "max_concurrent_tunnels_per_workspace": 4}
    node = await rig.start(quotas={"proxy": proxy})
    valve = await node.valve()
    caller, service = await node.connect(), await node.connect(SERVICE, via=valve)
    await establish(caller, service)
    valve.freeze()
    [tunnel] = node.gateway.tunnels.started.values()
    while tunnel.queued < 3 * MIB:
        caller.data("t", bytes(MAX_FRAME_BYTES // 2))
        await caller.sync()
    caller.data("t", bytes(MAX_FRAME_BYTES))
    caller.open("next")
    assert (await caller.expect_close(Reason.QUOTA, "is full")).tunnel_id == "next"


def test_raised_quotas_raise_the_default_ceiling_and_shrink_the_reservation():
    assert (Quotas().memory_ceiling, ProxyQuotas().reserved_window) == (512 * MIB, MIB)
    assert Quotas(max_connections=20_000).memory_ceiling == 1024 * MIB
    assert Quotas(proxy=ProxyQuotas(max_caller_memory_bytes=2**30)).memory_ceiling == 2**31
    many = ProxyQuotas(max_concurrent_tunnels_per_workspace=10_000)
    assert 10_000 * many.reserved_window <= many.max_caller_memory_bytes


@on_both_pumps
@pytest.mark.parametrize("extended", [True, False])
async def test_a_slow_link_gets_small_frames_unless_its_peer_may_count_them(rig, extended):
    node, payload = await rig.start(), bytes(range(256)) * 4 * KIB
    with SlowLink(node.gateway.address.port, 8e6) as link:
        caller = await node.connect(via=link, extended=extended)
        service = await node.connect(SERVICE)
        wire_id = await establish(caller, service)
        for start in range(0, MIB, MAX_FRAME_BYTES):
            end = start + MAX_FRAME_BYTES
            service.data(wire_id, payload[start:end], offset=start, fin=end == MIB)
        received, frames = b"", []
        while not (frames and frames[-1].fin):
            frames.append(await caller.expect("tunnel_data"))
            assert not extended or frames[-1].offset == len(received)
            received += frames[-1].data
        caller.link.close()
    assert received == payload
    assert len(frames) > 8 if extended else len(frames) == 4


async def test_a_session_with_many_tunnels_ends_them_between_other_work(rig, monkeypatch):
    monkeypatch.setattr("tunnelplane.gateway.session._ENDED_AT_ONCE", 2)
    node = await rig.start()
    caller, service = await node.connect(), await node.connect(SERVICE)
    for number in range(5):
        await establish(caller, service, str(number))
    [session] = [each for each in node.gateway.sessions if each.topic != SERVICE]
    session.end(Status(Code.UNAVAILABLE))
    assert len(node.gateway.tunnels.started) == 3
    for _ in range(5):
        assert (await service.expect("tunnel_close")).path_lost
    assert not node.gateway.tunnels.started


async def test_a_session_that_has_ended_is_freed_without_the_garbage_collector(rig):
    node = await rig.start()
    caller = await node.connect()
    [session] = node.gateway.sessions
    parts = [weakref.ref(each) for each in (session, session.account.identity)]
    del session
    gc.disable()
    try:
        caller.link.close()
        await eventually(
            lambda: node.gateway.memory.tick() or not any(part() is not None for part in parts)
        )
    finally:
        gc.enable()


@on_both_pumps
async def test_a_scrape_does_no_work_for_an_idle_tunnel(node, caller, service):
    def calls_of_a_scrape():
        list(node.gateway.collect())
        with cProfile.Profile() as profile:
            list(node.gateway.collect())
        return pstats.Stats(profile).total_calls

    await establish(caller, service)
    with_one = calls_of_a_scrape()
    for number in range(100):
        await establish(caller, service, str(number))
    assert calls_of_a_scrape() < with_one + 50
