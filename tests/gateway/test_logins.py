import pytest
import trio

from testbed.parts import eventually
from testbed.processes import PATIENCE
from tests.gateway.fixtures import on_both_pumps
from tests.gateway.rig import (
    CALLER,
    KEYS,
    SERVICE,
    Client,
    Reason,
    assert_carries,
    establish,
    key,
    pass_time,
)
from tunnelplane.gateway import logins
from tunnelplane.wire.grpc import Code
from tunnelplane.wire.limits import EXTENSION_URI

DROPPED = "tunnelplane_gateway_dropped_links_total"


async def test_the_ack_says_what_was_agreed(node):
    ack = (await node.connect("", extensions=[{"uri": "urn:other"}])).session
    assert ack.assigned_id.startswith("ag::prod::forward::")
    agreed = {each.uri: each.supported for each in ack.negotiated_extensions}
    assert agreed == {"urn:other": False, EXTENSION_URI: True}
    assert (ack.resumed, ack.reconnection_count) == (False, 0)
    assert node.metric("aether_active_connections", workspace="prod", principal_type="Agent") == 1


@pytest.mark.parametrize(
    "speak, code",
    [
        (lambda client: client.init(CALLER, key="wrong"), Code.UNAUTHENTICATED),
        (lambda client: client.send(init={}), Code.UNAUTHENTICATED),
        (lambda client: client.init(SERVICE, key="callers"), Code.PERMISSION_DENIED),
        (lambda client: client.open(), Code.INVALID_ARGUMENT),
        (lambda client: client.stream.send(b"\xff\xff"), Code.INVALID_ARGUMENT),
        (
            lambda client: client.init(CALLER, extensions=[{"uri": "urn:x", "required": True}]),
            Code.FAILED_PRECONDITION,
        ),
    ],
)
async def test_a_refused_login_gets_its_status_and_starts_nothing(node, service, speak, code):
    client = await node.dial()
    speak(client)
    client.open()
    await client.expect_end(code)
    assert (await node.record("auth_failed"))["metadata"]["status"] == code.name
    assert node.metric("aether_connection_attempts_total", status=code.name.lower()) == 1
    await service.expect_nothing()


@pytest.mark.parametrize("garbage", [b"\xff\xff", b"\x0a\x00"], ids=["malformed", "second init"])
async def test_a_bad_message_ends_only_its_session(node, caller, service, garbage):
    wire_id = await establish(caller, service)
    other = await node.connect("ag::prod::app::2")
    other.stream.send(garbage)
    await other.expect_end(Code.INVALID_ARGUMENT)
    await assert_carries(caller, "t", service, wire_id)


async def test_sessions_have_a_quota(rig):
    node = await rig.start(quotas={"max_connections": 1})
    first, second = await node.connect(), await node.dial()
    second.init(SERVICE)
    assert "quotas.max_connections" in await second.expect_end(Code.RESOURCE_EXHAUSTED)
    first.stream.finish()
    await first.expect_end(Code.OK)
    await node.connect(SERVICE)


@pytest.fixture(params=["one gateway", "two gateways"])
async def nodes(request, rig):
    keys = [*KEYS, key("rival", "sv::*")]
    first = await rig.start(keys=keys)
    return first, first if request.param == "one gateway" else await rig.start(keys=keys)


@on_both_pumps
async def test_a_real_duplicate_is_refused(nodes):
    holder, duplicate = await nodes[0].connect(SERVICE), await nodes[1].dial()
    duplicate.init(SERVICE)
    assert "DuplicateIdentityError" in await duplicate.expect_end(Code.ALREADY_EXISTS)
    await holder.expect_nothing()


async def test_a_returning_client_displaces_its_old_session_and_keeps_the_new_one(nodes):
    caller, old = await nodes[1].connect(), await nodes[0].connect(SERVICE)
    await establish(caller, old)
    new = await nodes[1].connect(SERVICE, resume_session_id=old.session.session_id)
    assert (new.session.resumed, new.session.reconnection_count) == (True, 1)
    assert new.session.initial_connection_unix_ms == old.session.initial_connection_unix_ms
    await old.expect_end(Code.ABORTED)
    assert (await caller.expect_close(Reason.PEER_RESET)).path_lost
    old.link.close()
    await assert_carries(caller, "new", new, await establish(caller, new, "new"))


async def test_another_key_cannot_take_an_identity_over(nodes):
    holder, rival = await nodes[0].connect(SERVICE), await nodes[1].dial()
    rival.init(SERVICE, key="rival", resume_session_id=holder.session.session_id)
    await rival.expect_end(Code.ALREADY_EXISTS)
    await holder.expect_nothing()


async def test_a_ghost_gives_way_to_a_new_process_within_seconds(clock, nodes):
    valve = await nodes[0].valve()
    await nodes[0].connect(SERVICE, via=valve)
    valve.freeze()
    new = await nodes[1].dial()
    new.init(SERVICE)
    await pass_time(clock, 5)
    await new.expect("connection_ack")


@pytest.mark.parametrize("extended, alive, dead", [(True, 10, 15), (False, 35, 42)])
async def test_a_frozen_link_is_noticed_and_a_quiet_one_is_kept(clock, node, extended, alive, dead):
    valve = await node.valve()
    quiet = await node.connect(extended=extended)
    await node.connect(SERVICE, via=valve, extended=extended)
    valve.freeze()
    await pass_time(clock, alive)
    assert node.metric("aether_active_connections") == 2
    await pass_time(clock, dead - alive)
    assert node.metric("aether_active_connections") == 1
    await pass_time(clock, dead)
    await quiet.expect_nothing()


async def test_a_silent_stream_and_a_silent_socket_are_ended(clock, node):
    client = await node.dial()
    async with await trio.open_tcp_stream(*node.gateway.address) as silent:
        await eventually(lambda: len(node.gateway.links.all) == 2)
        await eventually(lambda: node.gateway.logins.silent_streams)
        await pass_time(clock, 34)
        await client.expect_end(Code.DEADLINE_EXCEEDED)
        with trio.fail_after(PATIENCE):
            while await silent.receive_some():
                pass
    assert node.metric(DROPPED, reason="no_login") == 2


async def test_a_crowd_of_silent_links_cannot_keep_a_client_out(clock, node):
    early = await node.connect()
    listener = node.gateway.links.listener
    listener.limits = listener.limits._replace(unproven=10)
    for _ in range(15):
        await node.dial()
    await eventually(lambda: node.metric(DROPPED, reason="too_many") == 5)
    # A link's fair chance begins when it leaves the queue, so the clock must not jump before.
    await eventually(lambda: not listener._queue)
    await pass_time(clock, 2)
    await node.connect(SERVICE)
    await early.expect_nothing()
    await eventually(lambda: len(node.gateway.links.all) == 11)


async def test_streams_without_an_init_are_bounded(node, monkeypatch):
    monkeypatch.setattr(logins, "MAX_SILENT_STREAMS", 3)
    link = (await node.dial()).link
    streams = [Client(link) for _ in range(3)]
    await streams[-1].expect_end(Code.UNAVAILABLE)
    await node.connect()
    assert not streams[0].ended


async def test_failed_logins_are_slowed_while_a_good_key_is_not(clock, node):
    async def try_wrong_key():
        client = await node.dial()
        client.init(CALLER, key="wrong")
        return client

    for _ in range(logins.FREE_FAILURES):
        await (await try_wrong_key()).expect_end(Code.UNAUTHENTICATED)
    clock.rate = 0
    slowed = await try_wrong_key()
    await node.connect()
    await trio.testing.wait_all_tasks_blocked(0.01)
    assert not slowed.ended
    await pass_time(clock, 3)
    clock.rate = 1
    await slowed.expect_end(Code.UNAUTHENTICATED)
    assert len(node.records("auth_failed")) == logins.FREE_FAILURES
    await eventually(lambda: node.metric(DROPPED, reason="no_login") == 1)


@on_both_pumps
async def test_a_request_that_is_not_grpc_gets_415(node):
    link, answers = (await node.dial()).link, []
    request = [(b":method", b"GET"), (b":scheme", b"http"), (b":path", b"/")]
    handler = Client(link)
    handler.on_headers = answers.append
    link.open_stream(request, handler)
    assert dict((await eventually(lambda: answers))[0])[b":status"] == b"415"


@on_both_pumps
async def test_keyless_calls_on_a_shared_link_end_none_of_its_sessions(node):
    caller = await node.connect()
    service = Client(caller.link)
    service.init(SERVICE)
    await service.expect("connection_ack")
    for _ in range(800):
        keyless = Client(caller.link)
        keyless.init(CALLER, key="wrong")
        keyless.stream.reset()
    await caller.expect_nothing()
    await service.expect_nothing()
