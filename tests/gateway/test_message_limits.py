"""A message past a limit ends nothing but its own tunnel or request."""

import pytest

from tests.gateway.fixtures import on_both_pumps
from tests.gateway.rig import KEYS, SERVICE, DistantRegistry, Reason, assert_carries, establish
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.limits import MAX_MESSAGE_BYTES, MIB

HUGE = "X" * 8 * MIB
TOO_LARGE = pb.ProxyError.PAYLOAD_TOO_LARGE


def ask(caller, **fields):
    caller.send(proxy_http_request={"request_id": "r", "target_topic": SERVICE, **fields})


@on_both_pumps
async def test_millions_of_fields_are_refused_unread(caller, service):
    wire_id = await establish(caller, service)
    caller.stream.send(b"\x1a\x00" * 4 * MIB)
    assert "more than 4096 fields" in (await caller.expect("error")).message
    await assert_carries(caller, "t", service, wire_id)


@pytest.mark.parametrize("field", ["method", "path", "backend_name", "app_workspace"])
async def test_a_request_with_a_huge_field_is_refused_and_audited(node, caller, field):
    ask(caller, **{field: HUGE})
    response = await caller.expect("proxy_http_response")
    assert (response.request_id, response.error.kind) == ("r", TOO_LARGE)
    assert (await node.record("proxy_http_failed"))["resource_id"] == SERVICE


@pytest.mark.parametrize("kind", ["resolve_authority_request", "connection_status_request", "send"])
async def test_a_huge_id_is_not_echoed(caller, kind):
    caller.send(**{kind: {"request_id": HUGE}})
    assert (await caller.expect("error")).ByteSize() < 1000


async def test_an_answer_past_a_limit_resets_its_tunnel(caller, service):
    caller.open()
    wire_id = (await service.expect_open()).tunnel_id
    service.send(tunnel_accept={"tunnel_id": wire_id, "headers": [{}] * 5000})
    await caller.expect_close(Reason.ERROR, "fields")


@pytest.mark.parametrize("extended, size", [(False, 5 * MIB), (True, MAX_MESSAGE_BYTES - 100)])
async def test_a_request_that_its_terminator_could_not_take_is_refused(rig, extended, size):
    node = await rig.start(quotas={"proxy": {"max_request_body_bytes": 16 * MIB}})
    caller, service = await node.connect(), await node.connect(SERVICE, extended=extended)
    ask(caller, body=bytes(size))
    assert (await caller.expect("proxy_http_response")).error.kind == TOO_LARGE
    await service.sync()
    assert "proxy_http_request" not in dict(service.inbox)
    await node.assert_holds_nothing()


async def test_a_response_that_its_caller_could_not_take_becomes_an_error(node, service):
    caller = await node.connect(extended=False)
    ask(caller)
    id = (await service.expect("proxy_http_request")).request_id
    service.send(proxy_http_response={"request_id": id, "body": bytes(5 * MIB)})
    assert (await caller.expect("proxy_http_response")).error.kind == TOO_LARGE
    await node.assert_holds_nothing()


async def test_an_open_that_a_scope_denies_rests_no_instance(rig):
    node = await rig.start(compliance={"enabled": True})
    caller, service = await node.connect(), await node.connect(SERVICE)
    caller.open()
    wire_id = (await service.expect_open()).tunnel_id
    service.send(tunnel_close=closes.outside_scope("db::tcp x").to_message(wire_id))
    await caller.expect_close(Reason.ERROR, "scope_denied")
    await establish(caller, service)


async def test_messages_that_wait_are_not_sent_once_their_key_is_revoked(rig):
    class SlowToLocate(DistantRegistry):
        async def locate(self, topic):
            await self.answering.wait()
            return await super().locate(topic)

    node = await rig.start(registry=SlowToLocate)
    caller, service = await node.connect(), await node.connect(SERVICE)
    node.registry.hold()
    caller.send(send={"target_topic": SERVICE})
    await caller.sync()
    await node.reload(keys=KEYS[1:])
    node.registry.answering.set()
    assert "revoked" in (await node.record("message_failed"))["error_message"]
    await service.expect_nothing()
