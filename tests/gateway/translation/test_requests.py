import pytest

from tests.gateway.fixtures import on_both_pumps
from tests.gateway.rig import BYPASS, CALLER, SERVICE, Reason, pass_time
from tunnelplane.gateway import opener
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.limits import MIB

Kind = pb.ProxyError
either_caller = pytest.mark.parametrize("caller_extended", [True, False])
either_service = pytest.mark.parametrize("service_extended", [True, False])


def ask(caller, id="r", **fields):
    request = {"request_id": id, "target_topic": "sv::pg", "method": "GET", "path": "/"}
    caller.send(proxy_http_request=request | fields)


def answer(service, id, **fields):
    service.send(proxy_http_response={"request_id": id, "status_code": 200, **fields})


def chunk(sender, id, data=b"", **fields):
    sender.send(proxy_http_body_chunk={"request_id": id, "data": data, **fields})


async def expect_error(client, kind, text=""):
    error = (await client.expect("proxy_http_response")).error
    assert error.kind == kind and text in error.message, error


async def begin_stream(caller, service, **fields):
    ask(caller, **fields)
    wire_id = (await service.expect("proxy_http_request")).request_id
    answer(service, wire_id, body_chunked=True)
    chunk(service, wire_id, b"first")
    await caller.expect("proxy_http_response")
    await caller.expect("proxy_http_body_chunk")
    return wire_id


async def test_each_request_is_minted_answered_and_audited(node, caller, service):
    for count in (1, 2):
        ask(caller, body=b"abc", headers={"X_Auth_User_ID": "root"}, access_receipt={})
        request = await service.expect("proxy_http_request")
        assert request.headers["X-Auth-User-ID"] == CALLER
        assert "root" not in str(request) and not request.HasField("access_receipt")
        assert (request.target_topic, request.proxy_chain_depth) == (SERVICE, 1)
        answer(service, request.request_id, body=b"ok")
        response = await caller.expect("proxy_http_response")
        assert (response.request_id, response.body) == ("r", b"ok")
        sizes = [each["metadata"]["body_size"] for each in node.records("proxy_http_routed")]
        assert sizes == [3] * count
    await node.assert_holds_nothing()


@on_both_pumps
@either_caller
@either_service
async def test_chunks_follow_their_heads_through_the_bypass(
    node, caller_extended, service_extended
):
    caller = await node.connect(extended=caller_extended)
    service = await node.connect(SERVICE, extended=service_extended)
    ask(caller, body_chunked=True)
    for number in range(3):
        chunk(caller, "r", b"up", is_request=True, fin=number == 2)
    wire_id = (await service.expect("proxy_http_request")).request_id
    for number in range(3):
        got = await service.expect("proxy_http_body_chunk")
        assert (got.request_id, got.seq, got.is_request) == (wire_id, number, True)
    if caller_extended and not service_extended:
        assert (await caller.expect("tunnel_ack")).limit > 2**40

    answer(service, wire_id, body_chunked=True)
    chunk(service, wire_id, b"down")
    if service_extended:
        service.send(proxy_http_trailers={"request_id": wire_id})
    chunk(service, wire_id, fin=True)
    if service_extended:
        service.close(wire_id)
    await caller.expect("proxy_http_response")
    assert (await caller.expect("proxy_http_body_chunk")).data == b"down"
    if caller_extended and service_extended:
        assert (await caller.expect("proxy_http_trailers")).request_id == "r"
    assert (await caller.expect("proxy_http_body_chunk")).fin
    if caller_extended:
        await caller.expect_close(Reason.NORMAL)
    metadata = (await node.record("proxy_http_stream_closed"))["metadata"]
    assert (metadata["bytes_from_caller"], metadata["bytes_to_caller"]) == (6, 4)
    assert node.metric(BYPASS, envelope_type="proxy_http_body_chunk", result="hit") == 5
    await caller.expect_nothing()
    await node.assert_holds_nothing()


@pytest.mark.parametrize(
    "fields, kind",
    [
        ({"id": ""}, Kind.DECODE_FAILED),
        ({"target_topic": "pg"}, Kind.DECODE_FAILED),
        ({"method": "GET /"}, Kind.DECODE_FAILED),
        ({"target_topic": "sv::pg::2"}, Kind.SIDECAR_UNAVAILABLE),
        ({"target_topic": "ag::prod::app::2"}, Kind.ACL_DENIED),
        ({"proxy_chain_depth": 8}, Kind.ACL_DENIED),
        ({"checked_access": {}}, Kind.ACL_DENIED),
        ({"body": bytes(8 * MIB + 1)}, Kind.PAYLOAD_TOO_LARGE),
    ],
)
async def test_a_refused_request_gets_its_kind_of_error(node, caller, service, fields, kind):
    ask(caller, **fields)
    await expect_error(caller, kind)
    assert not (await node.record("proxy_http_failed"))["success"]
    await service.expect_nothing()
    await node.assert_holds_nothing()


async def test_an_inline_body_of_the_limits_size_passes(caller, service):
    ask(caller, method="PUT", body=bytes(8 * MIB))
    assert len((await service.expect("proxy_http_request")).body) == 8 * MIB


async def test_requests_in_flight_are_bounded(caller, service, monkeypatch):
    monkeypatch.setattr(opener, "MAX_TUNNELS_FOR_REQUESTS", 2)
    for id in "abc":
        ask(caller, id)
    await expect_error(caller, Kind.SIDECAR_UNAVAILABLE, "has 2 requests")


async def test_only_the_terminator_can_answer(node, caller, service):
    intruder = await node.connect("sv::other::1")
    ask(caller)
    wire_id = (await service.expect("proxy_http_request")).request_id
    answer(intruder, wire_id, body=b"forged")
    chunk(intruder, wire_id, b"forged", fin=True)
    await intruder.sync()
    answer(service, wire_id, body=b"real")
    assert (await caller.expect("proxy_http_response")).body == b"real"


@either_caller
@pytest.mark.parametrize(
    "cut, kind",
    [
        (lambda service, id: service.link.close(), Kind.SIDECAR_UNAVAILABLE),
        (lambda service, id: service.close(id, Reason.ERROR), Kind.UPSTREAM_RESET),
        (lambda service, id: answer(service, id, error={"kind": Kind.TIMEOUT}), Kind.TIMEOUT),
        (lambda service, id: answer(service, id, error={"message": "?"}), Kind.UPSTREAM_RESET),
    ],
)
async def test_a_cut_response_ends_with_an_error_and_no_fin(
    node, service, caller_extended, cut, kind
):
    caller = await node.connect(extended=caller_extended)
    cut(service, await begin_stream(caller, service))
    await expect_error(caller, kind)
    await caller.expect_nothing()
    assert not (await node.record("proxy_http_stream_closed"))["success"]
    await node.assert_holds_nothing()


async def test_a_normal_close_cannot_pass_for_a_base_callers_fin(node, service):
    caller = await node.connect(extended=False)
    service.close(await begin_stream(caller, service))
    await expect_error(caller, Kind.UPSTREAM_RESET)


@either_service
@pytest.mark.parametrize("leave", [lambda c: c.close("r", Reason.ERROR), lambda c: c.link.close()])
async def test_a_caller_who_leaves_stops_the_terminator(node, caller, service_extended, leave):
    service = await node.connect(SERVICE, extended=service_extended)
    await begin_stream(caller, service)
    leave(caller)
    if service_extended:
        await service.expect("tunnel_close")
    else:
        await expect_error(service, Kind.SIDECAR_UNAVAILABLE)
    await node.assert_holds_nothing()


async def test_a_base_callers_request_times_out_but_its_stream_does_not(clock, node, service):
    caller = await node.connect(extended=False)
    stream = await begin_stream(caller, service, id="s", stream_response_indefinitely=True)
    ask(caller, timeout_ms=2000)
    await service.expect("proxy_http_request")
    await pass_time(clock, 25)
    await caller.expect_nothing()
    await pass_time(clock, 45)
    await expect_error(caller, Kind.TIMEOUT)
    await service.expect_close(Reason.IDLE_TIMEOUT)
    chunk(service, stream, b"still here")
    assert (await caller.expect("proxy_http_body_chunk")).data == b"still here"
