"""Whatever stops a tunnel gives its caller a reset, and a log line with cause and remedy."""

from contextlib import ExitStack

import pytest

from testbed.certificates import make_certificate
from testbed.processes import LOOPBACK
from testbed.relay import Relay
from testbed.sockets import assert_carries, closed_port, connect, is_reset
from testbed.stack import Stack

QUOTA = 3
RULES = [{"from": "ag::default::*", "to": "sv::app::*", "tunnel_target": ["*::tcp open-*"]}]


@pytest.fixture(scope="module")
def gateway_settings():
    rules = [*RULES, {"from": "ag::default::*", "to": "sv::absent::*"}]
    return {"acl": rules, "quotas": {"proxy": {"max_concurrent_tunnels_per_workspace": QUOTA}}}


@pytest.fixture(scope="module")
def stack(shared_stack, echo):
    with closed_port() as port:
        closed = f"tcp://{LOOPBACK}:{port}"
        shared_stack.expose(
            "app", f"open-echo={echo.url}", f"open-closed={closed}", f"private={echo.url}"
        )
        yield shared_stack


@pytest.mark.parametrize(
    ("target", "hint", "cause"),
    [
        ("sv::app", "open-unknown", "no TCP backend"),
        ("sv::absent", "open-absent", "SIDECAR_UNAVAILABLE"),
        ("sv::forbidden", "open-forbidden", "ACL_DENIED"),
        ("sv::app", "private", "scope_denied"),
        ("sv::app", "open-closed", "refused"),
    ],
)
def test_a_failed_open_is_a_reset_with_its_cause_in_the_log_and_the_audit(
    stack, target, hint, cause
):
    with stack.forward(target, "--hint", hint) as forward:
        assert is_reset(forward.port)
        assert is_reset(forward.port, b"sent before the answer")
        forward.wait_for_refusal(cause)
    stack.wait_for_audit("tunnel_open_failed", hint, cause)


def test_a_full_quota_refuses_until_a_tunnel_ends(stack):
    with stack.forward("sv::app", "--hint", "open-echo") as forward, ExitStack() as tunnels:
        clients = [tunnels.enter_context(connect(forward.port)) for _ in range(QUOTA)]
        for client in clients:
            assert_carries(client, client)
        assert is_reset(forward.port)
        forward.wait_for_refusal(f"tunnel cap {QUOTA}", "max_concurrent_tunnels_per_workspace")
        stack.wait_for_audit("tunnel_open_failed", "tunnel cap")
        clients[0].close()
        forward.wait_for(lambda: not is_reset(forward.port, b"x"), "free slot")


def assert_never_connects(node, *texts):
    node.wait_for_refusal(*texts)
    assert not node.records(event="connected")


def test_a_wrong_key_is_named_and_audited_but_never_shown(stack, tmp_path):
    secret = "tp_not_the_key_0123456789"
    (key := tmp_path / "wrong.key").write_text(secret)
    with stack.forward("sv::app", key=key, wait=False) as forward:
        assert_never_connects(forward, "key")
        assert is_reset(forward.port)
    stack.wait_for_audit("auth_failed", "key")
    assert secret not in forward.log + stack.gateway.log + str(stack.audit())


def test_a_key_cannot_claim_the_identity_of_another(stack, echo):
    with stack.expose("app::impostor", echo.url, key=stack.caller_key, wait=False) as expose:
        assert_never_connects(expose, "sv::app::impostor")
    stack.wait_for_audit("auth_failed", "sv::app::impostor")


def test_a_certificate_from_another_authority_is_refused(stack, tmp_path):
    other, _ = make_certificate(tmp_path, "other")
    with stack.forward("sv::app", ca=other, wait=False) as forward:
        assert_never_connects(forward, "certificate", "--ca")
        assert is_reset(forward.port)


def test_a_certificate_for_another_name_is_refused(stack):
    with (
        Relay(stack.gateway.port, at=("127.0.0.2", 0)) as elsewhere,
        stack.forward("sv::app", gateway=elsewhere.address, wait=False) as forward,
    ):
        assert_never_connects(forward, "certificate", "127.0.0.2")


def test_no_key_reaches_a_log_or_the_audit(stack):
    with stack.forward("sv::app", "--hint", "open-echo") as forward, connect(forward.port) as end:
        assert_carries(end, end)
    written = "".join(node.log for node in stack.nodes) + str(stack.audit())
    for key in (stack.caller_key, stack.service_key):
        assert key.read_text().strip() not in written


def test_a_gateway_with_mtls_takes_only_clients_that_its_authority_signed(tmp_path, pumps, echo):
    authority, other = (make_certificate(tmp_path, name) for name in ("clients", "other"))

    def identified_by(issuer):
        certificate, key = make_certificate(tmp_path, f"by-{issuer[0].stem}", issuer=issuer)
        return ("--cert", certificate, "--cert-key", key)

    tls = {"cert_file": "gateway.pem", "key_file": "gateway.key"}
    with Stack(tmp_path / "stack", pumps) as stack:
        stack.start_gateway(tls=tls | {"client_ca_file": str(authority[0])})
        trusted = identified_by(authority)
        refused = [
            stack.forward("sv::app", *each, wait=False) for each in ((), identified_by(other))
        ]
        stack.expose("app", echo.url, *trusted)
        with connect(stack.forward("sv::app", *trusted).port) as client:
            assert_carries(client, client)
        for forward in refused:
            assert_never_connects(forward, "client certificate")
