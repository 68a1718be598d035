import ssl
import time

import pytest
import trio

from testbed.certificates import make_certificate
from testbed.parts import eventually
from tests.gateway.rig import (
    CALLER,
    KEYS,
    SERVICE,
    Reason,
    assert_carries,
    establish,
    key,
    pass_time,
)
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.grpc import Code

GRANT = {"id": "g", "delegate": CALLER, "subject": {"type": "user", "id": "u"}}
AS_USER = {
    "authority_mode": "on_behalf_of",
    "grant_id": "g",
    "subject": {"principal_type": "user", "principal_id": "u"},
}


async def assert_both_denied(*ends):
    for end in ends:
        assert not (await end.expect_close(Reason.ERROR, "ACL_DENIED")).path_lost


async def test_a_reload_that_changes_nothing_disturbs_nothing(node, caller, service):
    wire_id = await establish(caller, service)
    await node.reload(keys=[*KEYS, key("new", "ag::*")])
    await assert_carries(caller, "t", service, wire_id)
    await node.connect("ag::prod::app::2", key="new")


@pytest.mark.parametrize("gateways", [1, 2])
@pytest.mark.parametrize("revoked", ["callers", "services"])
async def test_removing_a_key_ends_its_session_and_tunnels(rig, node, caller, revoked, gateways):
    far = node if gateways == 1 else await rig.start()
    service = await far.connect(SERVICE)
    await establish(caller, service)
    victim, holder = (caller, node) if revoked == "callers" else (service, far)
    await holder.reload(keys=[each for each in KEYS if each["name"] != revoked])
    await assert_both_denied(caller, service)
    await victim.expect_end(Code.UNAUTHENTICATED)
    await node.assert_holds_nothing()
    await far.assert_holds_nothing()


async def test_removing_a_rule_ends_only_its_tunnels(node, caller, service):
    web = await node.connect("sv::web::1")
    await establish(caller, service)
    wire_id = await establish(caller, web, "web", target="sv::web")
    await node.reload(acl=[{"from": "ag::*", "to": "sv::web::*"}])
    await assert_both_denied(caller, service)
    await assert_carries(caller, "web", web, wire_id)


@pytest.mark.parametrize("change", ["removed", "expires", "given an expiry"])
async def test_a_tunnel_ends_with_its_grant(clock, rig, change, monkeypatch):
    expiring = GRANT | {"expires_at": "2099-01-01T00:00:00Z"}
    node = await rig.start(grants=[expiring if change == "expires" else GRANT])
    caller, service = await node.connect(), await node.connect(SERVICE)
    wire_id = await establish(caller, service, authorization=AS_USER)
    if change == "given an expiry":
        await node.reload(grants=[expiring])
    await pass_time(clock, 2)
    await assert_carries(caller, "t", service, wire_id)
    if change == "removed":
        await node.reload(grants=[])
    else:
        monkeypatch.setattr(time, "time", lambda: 4_100_000_000.0)
        await pass_time(clock, 1)
    await assert_both_denied(caller, service)
    assert (await node.record("tunnel_closed"))["grant_id"] == "g"


@pytest.mark.parametrize(
    "bad, text",
    [
        ({"no_such_key": 1}, "no_such_key"),
        ({"listen": "127.0.0.1:1"}, "listen: cannot change"),
        ({"tls": {"cert_file": "absent.pem", "key_file": "absent.key"}}, "absent.pem"),
        ({"audit": {"path": "absent/audit.jsonl"}}, "cannot be written"),
    ],
)
async def test_a_bad_file_changes_nothing_and_says_why(node, caller, service, bad, text, caplog):
    wire_id = await establish(caller, service)
    await node.reload(keys=[], **bad)
    assert "reload failed" in caplog.text and text in caplog.text
    assert node.metric("tunnelplane_gateway_reloads_total", result="failed") == 1
    await assert_carries(caller, "t", service, wire_id)


async def test_a_reload_serves_the_new_certificate_and_reports_its_expiry(rig, tmp_path):
    def settings(name):
        certificate, private = make_certificate(tmp_path, name, issuer=authority)
        return {"cert_file": str(certificate), "key_file": str(private)}

    async def served():
        context = ssl.create_default_context(cafile=authority[0])
        context.set_alpn_protocols(["h2"])
        stream = await trio.open_ssl_over_tcp_stream(*node.gateway.address, ssl_context=context)
        async with stream.transport_stream:
            await stream.do_handshake()
            return stream.getpeercert()

    authority = make_certificate(tmp_path, "ca")
    node = await rig.start(tls=settings("old"))
    await node.reload(tls=settings("new"))
    certificate = await served()
    assert certificate["subject"] == ((("commonName", "new"),),)
    expiry = node.metric("tunnelplane_certificate_expiry_timestamp_seconds")
    assert expiry == ssl.cert_time_to_seconds(certificate["notAfter"])


async def test_a_drain_lets_old_tunnels_finish_and_takes_nothing_new(rig, node, caller, service):
    wire_id = await establish(caller, service)
    async with trio.open_nursery() as nursery:
        nursery.start_soon(node.gateway.drain)
        for end in (caller, service):
            assert (await end.expect("signal")).type == pb.Signal.GRACEFUL_DISCONNECT
        assert "shutting down" in node.gateway.why_not_ready()
        caller.open("new")
        await caller.expect_close(Reason.ERROR, "shutting down")
        with pytest.raises(OSError):
            await node.dial()
        await assert_carries(caller, "t", service, wire_id)
        service.close(wire_id)
        await caller.expect_close(Reason.NORMAL)
        for end in (caller, service):
            await end.expect_end(Code.UNAVAILABLE)
            end.link.close()


async def test_a_drain_cuts_what_is_left_at_its_limit(clock, rig, node, caller, service):
    await establish(caller, service)
    rig.nursery.start_soon(node.gateway.drain)
    await pass_time(clock, 11)
    for end in (caller, service):
        await end.expect("signal")
        assert (await end.expect_close(Reason.PEER_RESET, "shutting down")).path_lost


async def test_cancelling_a_gateway_audits_its_tunnels_and_frees_their_slots(rig, node, caller):
    await establish(caller, await node.connect(SERVICE))
    node.scope.cancel()
    assert (await node.record("tunnel_closed"))["metadata"]["path_lost"]
    await eventually(lambda: caller.ended)
    assert not (rig.store.counts or rig.store.locks)
