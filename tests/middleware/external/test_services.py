"""Our client, against a server on grpcio."""

import gzip
import json
import shutil
import subprocess
import sys
import threading
from base64 import urlsafe_b64decode
from importlib.resources import files

import grpc
import pytest
import trio
from cryptography.hazmat.primitives.serialization import load_pem_public_key
from google.protobuf.json_format import MessageToDict

from testbed.certificates import make_certificate
from testbed.docs import example
from testbed.processes import LOOPBACK, free_port, json_lines, run
from testbed.sockets import assert_same, noise
from tests.middleware.external.guard import ALLOW, BINDING, DENY, Guard
from tests.middleware.rig import CALLER, Stream, entry, open_rig, plugin
from tunnelplane.config.errors import ConfigError
from tunnelplane.config.middleware import MiddlewareSettings, Service
from tunnelplane.middleware.external import renamed_pb2
from tunnelplane.wire.limits import MIB

SECRET = "hunter2"
EVALUATE = "EvaluateHttpRequest"


@pytest.fixture
def guard():
    with Guard() as guard:
        yield guard


def services(url, **settings):
    settings = {"allow_insecure_transport": url.startswith("http:"), "timeout": 30} | settings
    return (Service(name="guard", grpc_endpoint=url, **settings),)


def open_guarded(url, service=None, settings=None, **options):
    listed = services(url, **service or {})
    return open_rig(entry("guard", **options), services=listed, **settings or {})


async def test_a_service_is_told_the_request_without_its_credentials(guard):
    config = {"maxScore": 0.5, "labels": ["pii", None, True]}
    hidden = dict.fromkeys(("Authorization", "Cookie", "X-Amz-Token", "Host"), SECRET)
    headers = [("B", 1), ("A", "é"), ("B", 2), ("Content-Encoding", "gzip"), *hidden.items()]
    async with open_guarded(guard.url, config=config) as rig:
        assert (await rig.send(gzip.compress(b"text"), headers, path="/a?b=c")).status == 200
    (describe, token), (validate, _), (asked, _) = guard.calls
    assert (describe.peer.version.major, token) == (1, None)
    assert describe.peer.capabilities == ["openshell.supervisor-middleware.contract"]
    assert MessageToDict(validate.config) == MessageToDict(asked.config) == config
    assert validate.middleware_name == asked.middleware_name == "guard"
    assert (asked.phase, asked.body) == (1, b"text")
    assert (asked.context.sandbox_id, asked.context.workspace) == (CALLER, "prod")
    target = "https", "api.example.com", 443, "POST", "/a", "b=c"
    assert tuple(MessageToDict(asked.target).values()) == target
    assert [(h.name, h.value) for h in asked.headers] == [("b", "1"), ("a", "é"), ("b", "2")]


async def test_its_changes_apply_and_the_largest_bodies_pass(guard):
    writes = [("a", "2", 1), ("b", "2", 2), ("c", "2", 3), ("d", "2", 3), ("via", "x", 1)]
    changes = [{"write": {"name": n, "value": v, "on_existing": how}} for n, v, how in writes]
    old, new = noise(4 * MIB), noise(4 * MIB)[::-1]
    guard.answers[EVALUATE] = {
        "decision": ALLOW,
        "header_mutations": [*changes, {"remove": {"name": "E"}}],
        "has_body": True,
        "body": new,
    }
    async with open_guarded(guard.url) as rig:
        sent = await rig.send(old, dict.fromkeys("abce", 1))
    assert_same(guard.calls[-1][0].body, old)
    assert_same(sent.body, new)
    expected = {"a": "1, 2", "b": "2", "c": "1", "d": "2", "content-length": str(4 * MIB)}
    assert dict(sent.headers) == expected
    async with open_guarded(guard.url, can_mutate=False) as rig:
        assert (await rig.send(Stream(b"old"))).body == b"old"


@pytest.mark.parametrize(("given", "code"), [("too_risky", "too_risky"), ("", "middleware.denied")])
async def test_of_a_denial_only_the_code_and_the_counts_are_kept(
    guard, tmp_path, caplog, given, code
):
    caplog.set_level("DEBUG", "tunnelplane")
    texts = dict.fromkeys(("type", "label", "confidence"), f"saw {SECRET}")
    guard.answers[EVALUATE] = {
        "decision": DENY,
        "reason": SECRET,
        "reason_code": given,
        "metadata": {SECRET: SECRET},
        "findings": [texts | {"count": 3, "severity": each} for each in ("HIGH", SECRET)],
    }
    async with open_guarded(guard.url, settings={"events_path": tmp_path / "events"}) as rig:
        sent = await rig.send()
    assert sent.denial == {"error": "middleware_denied", "code": code, "middleware": "one"}
    events = (tmp_path / "events").read_text()
    found = json_lines(events, message="guard.finding")
    assert [(f["severity"], f["unmapped"]["count"]) for f in found] == [("High", 3), ("Medium", 3)]
    assert SECRET not in events + caplog.text


async def test_every_bad_answer_fails_the_stage_and_the_next_call_works(guard, caplog):
    def write(name, how=2):
        return {"write": {"name": name, "value": SECRET, "on_existing": how}}

    bad_fields = [
        {"decision": 0},
        {"decision": 3},
        {"decision": DENY, "reason_code": f"No {SECRET}"},
        {"reason": "x" * 4097},
        {"findings": [{}] * 33},
        {"findings": [{"label": "x" * 4096}]},
        {"metadata": {str(number): "" for number in range(65)}},
        {"metadata": {"a": "x" * 32768}},
        {"header_mutations": [write("a")] * 65},
        {"header_mutations": [write("a", 0)]},
        {"header_mutations": [{}]},
        {"header_mutations": [write("Authorization")]},
        {"header_mutations": [write(f"{SECRET} ")]},
        {"has_body": True, "body": b"x" * 1001},
        {"body": bytes(4 * MIB + 293 * 1024)},
    ]
    async with open_guarded(guard.url, {"max_payload_bytes": 1000}) as rig:
        for number, answer in enumerate(
            [
                *({"decision": ALLOW} | fields for fields in bad_fields),
                b"\xff\xff",
                lambda context: context.abort(grpc.StatusCode.INTERNAL, SECRET),
            ]
        ):
            guard.answers[EVALUATE] = answer
            denial = (await rig.send(b"body")).denial
            assert denial and denial["code"] == "middleware.invoke_error", number
            assert SECRET not in json.dumps(denial) + caplog.text
            guard.answers[EVALUATE] = {"decision": ALLOW}
            assert (await rig.send(b"body")).status == 200
        calls = len(guard.calls)
        assert (await rig.send(b"x" * 1001)).status == 403
        assert (await rig.send(headers=[("a", 1)] * 129)).status == 403
        assert len(guard.calls) == calls


@pytest.mark.parametrize(
    "timeout", [{"timeout": "50ms"}, {"request_timeout": {"nanos": 50_000_000}}]
)
async def test_a_binding_shortens_the_timeout(guard, timeout):
    release = threading.Event()
    guard.answers["Describe"] = {"bindings": [BINDING | timeout]}
    guard.answers[EVALUATE] = lambda context: release.wait(30) and b""
    async with open_guarded(guard.url) as rig:
        with trio.fail_after(20):
            assert (await rig.send()).denial["code"] == "middleware.timeout"
    release.set()


@pytest.mark.parametrize(
    ("method", "answer", "complaint"),
    [
        ("ValidateConfig", {"reason": SECRET}, r"network_middlewares\[0\].config: .* refuses"),
        ("Describe", {"bindings": [BINDING], "expected_audience": SECRET}, "audience"),
        ("Describe", {"bindings": [BINDING] * 2}, "exactly one binding"),
        ("Describe", {"bindings": [BINDING | {"operation": 2}]}, "exactly one binding"),
        ("Describe", {"bindings": [BINDING | {"phase": 0}]}, "exactly one binding"),
        ("Describe", {"bindings": [BINDING | {"max_payload_bytes": 9}]}, "use at most 9"),
        ("Describe", {"bindings": [BINDING | {"timeout": SECRET}]}, "timeout from"),
        ("Describe", {"bindings": [BINDING | {"timeout": "31s"}]}, "timeout from"),
    ],
)
async def test_a_service_that_disagrees_stops_the_start(guard, method, answer, complaint):
    guard.answers[method] = answer
    with pytest.raises(ConfigError, match=complaint) as caught:
        async with open_guarded(guard.url, {"max_payload_bytes": 10}):
            pass
    assert SECRET not in str(caught.value)


async def test_other_operations_are_ignored_with_a_warning(guard, caplog):
    guard.answers["Describe"] = {"bindings": [BINDING | {"operation": n} for n in (2, 1, 3)]}
    async with open_guarded(guard.url) as rig:
        assert (await rig.send()).status == 200
    assert "bindings ignored" in caplog.text


async def test_a_service_that_is_down_follows_on_error_until_a_retry_finds_it(clock):
    port = free_port()
    url = f"http://{LOOPBACK}:{port}"
    async with open_guarded(url) as rig:
        assert (await rig.send(b"body")).denial["code"] == "middleware.resolve_error"
        settings = MiddlewareSettings(services=services(url))
        await rig.middlewares.load([entry("guard")], settings)
        with pytest.raises(ConfigError, match="cannot connect"):
            await rig.middlewares.load([entry("guard", config={"new": 1})], settings)
        with Guard(port=port) as guard:
            clock.jump(10)
            while (await rig.send(b"body")).denial:
                await trio.lowlevel.checkpoint()
            assert guard.calls[-1][0].body == b"body"
        assert (await rig.send()).denial["code"] == "middleware.invoke_error"
        with Guard(port=port):
            assert (await rig.send()).status == 200


async def test_calls_use_tls_and_a_signed_token(tmp_path, caplog):
    authority = make_certificate(tmp_path, "ca")
    run("sh", "-ec", example("middleware.md", "sh", "genpkey"), cwd=tmp_path)
    signing = {"signing_key_path": tmp_path / "signing.key", "gateway_id": "eu"}
    with Guard(make_certificate(tmp_path, "guard", issuer=authority)) as guard:
        async with open_guarded(guard.url, settings=signing) as rig:
            assert ((await rig.send()).status, guard.calls) == (403, [])
            assert "not trusted" in caplog.text
        async with open_guarded(guard.url, {"tls_ca_cert_path": authority[0]}, signing) as rig:
            assert (await rig.send()).status == 200

    def verified(bearer):
        signed, _, signature = bearer.removeprefix("Bearer ").rpartition(".")
        key = load_pem_public_key((tmp_path / "signing.pub").read_bytes())
        key.verify(urlsafe_b64decode(signature + "=="), signed.encode())
        header, claims = (json.loads(urlsafe_b64decode(part + "==")) for part in signed.split("."))
        assert (header["alg"], header["typ"], len(header["kid"])) == (
            "EdDSA",
            "openshell-ext+jwt",
            43,
        )
        assert claims.pop("exp") - claims.pop("iat") == 900 and claims.pop("jti")
        assert claims.pop("aud") == "urn:openshell:extension:middleware:guard"
        assert claims.pop("iss") == "openshell-gateway:eu"
        return claims

    ours, _, theirs = (verified(bearer) for _, bearer in guard.calls)
    assert ours == {"caller_kind": "gateway", "sub": "openshell-gateway:eu"}
    subject = f"spiffe://openshell/sandbox/{CALLER}"
    assert theirs == {"caller_kind": "supervisor", "sub": subject, "sandbox_id": CALLER}


async def test_labels_are_passed_on_and_free_text_is_not(guard):
    seen, key = [], "sk-" + "a" * 20
    given = {"dlp.score": "0.9", "dlp.key": key, "dlp.why": "a b", "dlp.to": "a@b.c", "mw.a": "1"}
    guard.answers[EVALUATE] = {"decision": ALLOW, "metadata": given | {"Bad": "1"}}
    stages = entry("guard"), plugin(seen.append, "next", timeout=5)
    async with open_rig(*stages, services=services(guard.url)) as rig:
        await rig.send()
    assert seen[0].metadata == (("dlp.key", "[REDACTED]"), ("dlp.score", "0.9"))
    reasons = {reason: count for (_, reason), count in rig.counts.rejected_metadata.items()}
    assert reasons == {"free_text": 2, "not_allowlisted": 1, "bad_key": 1}


@pytest.fixture
def generated(tmp_path):
    shutil.copy(files("tunnelplane.middleware.external") / "supervisor.proto", tmp_path)
    run(sys.executable, *example("middleware.md", "sh", "protoc").split()[1:], cwd=tmp_path)
    return tmp_path


async def test_the_manual_s_service_is_generated_from_the_shipped_file(generated):
    (generated / "guard.py").write_text(example("middleware.md", "python", "Servicer"))
    command = [sys.executable, "guard.py", f"{LOOPBACK}:0"]
    with subprocess.Popen(command, cwd=generated, stdout=subprocess.PIPE, text=True) as server:
        try:
            url = f"http://{LOOPBACK}:{server.stdout.readline().split()[-1]}"
            async with open_guarded(url, settings={"events_path": generated / "events"}) as rig:
                assert (await rig.send(b"hello")).status == 200
                assert (await rig.send(b"to a@example.com")).denial["code"] == "pii.email"
        finally:
            server.kill()
    assert json_lines((generated / "events").read_text(), message="guard.pii.email")


def test_a_plugin_can_import_the_shipped_messages_beside_ours_and_they_agree(generated):
    program = f"""if True:
        import supervisor_pb2 as theirs, {renamed_pb2.__name__} as ours
        def fields(module):
            messages = module.DESCRIPTOR.message_types_by_name.values()
            return [(m.name, f.name, f.number, f.type) for m in messages for f in m.fields]
        assert fields(theirs) == fields(ours)
    """
    run(sys.executable, "-c", program, cwd=generated)
