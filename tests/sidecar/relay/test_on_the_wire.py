"""What a relay sends to its gateway and to its sandboxes, with the test on both sides."""

import grpc
import pytest
from scitrera_aether_client.proto import aether_pb2 as aether

from testbed.processes import wait_until
from testbed.sidecars import BaseGateway, Sandbox, relay, relay_address, start_sidecar
from testbed.sockets import KIB, MIB
from testbed.stack import Stack

API = "sv::api"

pytestmark = pytest.mark.parametrize("pumps", ["portable", "native"], indirect=True)


@pytest.fixture(scope="module")
def setup(tmp_path_factory, pumps):
    with BaseGateway() as gateway, Stack(tmp_path_factory.mktemp("relay") / "s", pumps) as stack:
        link = {"address": gateway.address, "insecure": True}
        settings = relay(API, allowed_ops="sidecar-own", max_sessions=2)
        yield gateway, start_sidecar(stack, "box", gateway=link, relay=settings), stack


@pytest.fixture
def gateway(setup):
    return setup[0]


@pytest.fixture
def node(setup):
    node = setup[1]
    yield node
    events = ("sandbox connected", "sandbox disconnected")
    wait_until(lambda: len({len(node.records(event=event)) for event in events}) == 1, "leaving")


@pytest.fixture
def one(node):
    with Sandbox(relay_address(node)) as sandbox:
        yield sandbox


@pytest.fixture
def two(node, one):
    with Sandbox(relay_address(node), service={"implementation": "x", "specifier": "1"}) as sandbox:
        yield sandbox


def assert_nothing_else_passed(sandbox, gateway):
    sandbox.send(kv_op={"key": "marker", "request_id": "last"})
    marker = gateway.receive("kv_op")
    assert marker.key == "marker"
    gateway.send(kv={"request_id": marker.request_id})
    assert sandbox.receive("kv").request_id == "last"


def test_the_gateway_sees_only_the_sidecars_identity_and_key(setup, gateway, one):
    assert one.ack.session_id.startswith("mux-sub-")
    assert gateway.init.service.implementation == "box"
    assert dict(gateway.init.credentials) == {"api_key": setup[2].service_key.read_text().strip()}
    one.send(init={})
    assert one.receive("error").code == "RELAY_DOUBLE_INIT"
    assert_nothing_else_passed(one, gateway)


@pytest.mark.parametrize(
    ("asked", "answered", "field"),
    [("kv_op", "kv", "key"), ("task_query", "task_query", "task_id"), ("kv_op", "error", "key")],
)
def test_an_answer_goes_to_the_sandbox_that_asked(gateway, one, two, asked, answered, field):
    ids = []
    for sandbox, name in ((one, "first"), (two, "second")):
        sandbox.send(**{asked: {"request_id": "req-1", field: name}})
        operation = gateway.receive(asked)
        assert getattr(operation, field) == name
        ids.append(operation.request_id)
    for sandbox, id in ((two, ids[1]), (one, ids[0])):
        gateway.send(**{answered: {"request_id": id}})
        assert sandbox.receive(answered).request_id == "req-1"
        assert_nothing_else_passed(one, gateway)
        assert_nothing_else_passed(two, gateway)


def test_two_tunnels_with_one_id_stay_apart(gateway, one, two):
    ids = []
    for sandbox in (one, two):
        sandbox.send(tunnel_open={"tunnel_id": "req-1", "target_topic": API})
        ids.append(gateway.receive("tunnel_open").tunnel_id)
    # Not even the id that the gateway knows reaches another sandbox's tunnel.
    two.send(tunnel_data={"tunnel_id": ids[0], "data": b"intruder"})
    two.send(tunnel_close={"tunnel_id": ids[0]})
    for sandbox, id in zip((two, one), reversed(ids), strict=True):
        sandbox.send(tunnel_data={"tunnel_id": "req-1", "data": b"up", "fin": True})
        up = gateway.receive("tunnel_data")
        assert (up.tunnel_id, up.data, up.fin) == (id, b"up", True)
        gateway.send(tunnel_data={"tunnel_id": id, "seq": 1, "data": id.encode()})
        gateway.send(tunnel_close={"tunnel_id": id})
        assert sandbox.receive("tunnel_data").data == id.encode()
        assert sandbox.receive("tunnel_close").tunnel_id == "req-1"


def test_a_denial_carries_the_id_in_the_form_that_the_caller_waits_for(gateway, one):
    one.send(create_task={"request_id": "a"})
    error = one.receive("error")
    assert (error.code, error.request_id) == ("RELAY_OP_DENIED", "a")
    one.send(tunnel_open={"tunnel_id": "b", "target_topic": "sv::db"})
    assert one.receive("error").request_id == "b"
    assert one.receive("tunnel_close").detail.startswith("ACL_DENIED: RELAY_TARGET_DENIED")
    one.send(proxy_http_request={"request_id": "c", "target_topic": "sv::db"})
    assert one.receive("error").request_id == "c"
    assert one.receive("proxy_http_response").error.kind == aether.ProxyError.ACL_DENIED
    one.send(send={"target_topic": "sv::db::1"})
    assert one.receive("error").code == "RELAY_TARGET_DENIED"
    assert_nothing_else_passed(one, gateway)


@pytest.mark.parametrize("allowed", [{"send": {"target_topic": API}}, {"progress": {"state": "x"}}])
def test_an_operation_cannot_ride_behind_an_allowed_one(gateway, one, allowed):
    rider = aether.UpstreamMessage(admin_query={"request_id": "r"})
    one.send_bytes(
        aether.UpstreamMessage(**allowed).SerializeToString() + rider.SerializeToString()
    )
    assert gateway.next_message().WhichOneof("payload") in allowed


def test_what_is_too_large_does_not_cost_the_others_their_link(gateway, one):
    one.send(proxy_http_request={"request_id": "a", "target_topic": API, "body": bytes(5 * MIB)})
    assert one.receive("error").code == "RELAY_LIMIT_EXCEEDED"
    assert "send it in chunks" in one.receive("proxy_http_response").error.message
    one.send(tunnel_open={"tunnel_id": "b", "target_topic": API})
    one.send(tunnel_data={"tunnel_id": "b", "data": bytes(256 * KIB + 1)})
    gateway.receive("tunnel_open")
    for peer in (gateway, one):
        assert peer.receive("tunnel_close").reason == aether.TunnelClose.QUOTA
    assert_nothing_else_passed(one, gateway)


def test_a_message_for_the_shared_identity_reaches_every_sandbox(gateway, one, two):
    gateway.send(msg={"payload": b"hello"})
    gateway.send(task_assignment={"task_id": "t1"})
    for sandbox in (one, two):
        assert sandbox.receive("msg").payload == b"hello"
        assert sandbox.receive("task_assignment").task_id == "t1"


def test_one_sandbox_serves_a_request_and_its_own_calls_go_deeper(gateway, one, two):
    gateway.send(proxy_http_request={"request_id": "wire-1", "proxy_chain_depth": 4})
    id = two.receive("proxy_http_request").request_id
    one.send(proxy_http_response={"request_id": id, "status_code": 500})
    assert_nothing_else_passed(one, gateway)
    two.send(proxy_http_request={"request_id": "own", "target_topic": API})
    assert gateway.receive("proxy_http_request").proxy_chain_depth == 5
    two.send(proxy_http_response={"request_id": id, "status_code": 200})
    response = gateway.receive("proxy_http_response")
    assert (response.request_id, response.status_code) == ("wire-1", 200)


def test_a_sandbox_that_leaves_ends_its_flows(gateway, node):
    with Sandbox(relay_address(node)) as sandbox:
        inner = aether.TunnelOpen(tunnel_id="wire-2", remote_hint="db").SerializeToString()
        gateway.send(tunnel_data={"tunnel_id": "wire-2", "data": inner})
        frame = sandbox.receive("tunnel_data")
        assert frame.seq == 0
        assert aether.TunnelOpen.FromString(frame.data).tunnel_id == frame.tunnel_id
    close = gateway.receive("tunnel_close")
    assert (close.tunnel_id, close.reason) == ("wire-2", aether.TunnelClose.PEER_RESET)
    gateway.send(proxy_http_request={"request_id": "wire-3"})
    assert "no sandbox" in gateway.receive("proxy_http_response").error.message


def test_a_session_past_the_limit_is_refused(node, one, two):
    with Sandbox(relay_address(node), greet=False) as third:
        third.send(init={})
        with pytest.raises(grpc.RpcError, match=r"(?s)RESOURCE_EXHAUSTED.*relay\.max_sessions"):
            third.next_message()


@pytest.mark.parametrize(
    ("first", "status"),
    [
        (aether.UpstreamMessage(kv_op={}).SerializeToString(), "RELAY_INVALID_INIT"),
        (b"\xff\xff", "malformed"),
        (
            aether.UpstreamMessage(init={"extensions": [{"required": True}]}).SerializeToString(),
            "ERR_EXTENSION_UNSUPPORTED",
        ),
    ],
)
def test_a_bad_start_ends_the_call(node, first, status):
    with Sandbox(relay_address(node), greet=False) as sandbox:
        sandbox.send_bytes(first)
        with pytest.raises(grpc.RpcError, match=status):
            while True:
                sandbox.next_message()
