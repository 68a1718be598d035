"""Middleware as an operator runs it: in sidecars, from files, between curl and a web server."""

import gzip
import json
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import yaml

import tunnelplane
from testbed import web
from testbed.certificates import make_certificate
from testbed.docs import example
from testbed.processes import LOOPBACK, json_lines, run
from testbed.sidecars import start_sidecar, terminator
from testbed.sockets import (
    Listener,
    assert_carries,
    assert_same,
    connect,
    is_reset,
    noise,
    receive_exactly,
)
from testbed.stack import ANY_PORT
from tests.middleware.external.guard import DENY, Guard

KEY = "sk-" + "k" * 20
PLUGINS = """
from tunnelplane.middleware import *

class Route(Middleware):
    mutates = True
    def handle(self, exchange):
        if to := exchange.headers.get("x-to"):
            return Result(rewrite=Rewrite(**{to.split("=")[0]: to.split("=")[1]}))
        return Result(set_headers={"X-Seen": " ".join(exchange.headers.values())})

class Peek(Middleware):
    slot, body, max_body_bytes, metadata_keys = "on_response", "prefix", 5, ["body.start"]
    def handle(self, exchange):
        return Result(metadata={"body.start": (exchange.body or b"").decode("latin-1")})
"""


def entry(name, middleware, *hosts, **settings):
    endpoints = {"include": list(hosts or ["**"])}
    return {"name": name, "middleware": middleware, "endpoints": endpoints} | settings


def documented(marker):
    return yaml.safe_load(example("middleware.md", "yaml", marker))


@pytest.fixture(scope="module")
def reporter():
    with web.reporter() as server:
        yield server


@pytest.fixture(scope="module")
def manual():
    with Listener() as listener:
        yield listener


@pytest.fixture(scope="module")
def env(shared_stack):
    (directory := shared_stack.directory / "plugins").mkdir()
    (directory / "models.py").write_text(example("middleware.md", "python", "AllowModels"))
    (directory / "mine.py").write_text(PLUGINS)
    return {"PYTHONPATH": ":".join([str(directory), *sys.path]), "API_KEY": "from-env"}


@pytest.fixture(scope="module")
def service(shared_stack, reporter, manual, env):
    """It redacts what goes to 127.0.0.1, and lets any body stream to `localhost`."""
    (shared_stack.directory / "token").write_text("from-file\r\n", "utf-16")
    credentials = documented("credentials:")["terminator"]["backends"][0]["credentials"]
    credentials.append({"header": "X-Api-Key", "file": "token"})
    by_name = f"localhost:{manual.port}"
    return start_sidecar(
        shared_stack,
        "api",
        *("sh", "-c", 'echo "child sees [$API_KEY]" >&2; exec sleep 600'),
        env=env,
        admin={"listen": ANY_PORT},
        terminator=terminator(
            {"url": f"http://{by_name}", "allow_paths": ["/manual"]},
            {"url": web.url_of(reporter) + "/base", "credentials": credentials},
            {"kind": "tcp", "url": manual.url, "allow_remote_hints": ["covered"]},
            {"kind": "tcp", "url": by_name, "allow_remote_hints": ["open"]},
        ),
        network_middlewares=[
            entry("redact", "openshell/secrets", LOOPBACK, timeout="5s"),
            entry("route", "mine:Route", on_error="fail_open", timeout="5s"),
            entry("peek", "mine:Peek", on_error="fail_open", timeout="5s"),
            documented("credentials:")["network_middlewares"][1],
        ],
        middleware={"events_path": "events.jsonl"},
    )


@pytest.fixture(scope="module")
def caller(shared_stack, service, env):
    (models,) = documented("AllowModels")["network_middlewares"]
    return start_sidecar(
        shared_stack,
        "caller",
        env=env,
        gateway={"api_key_path": str(shared_stack.caller_key)},
        service=None,
        initiator={"enabled": True, "listen": {"bind": ANY_PORT}, "target": {"topic": "sv::api"}},
        network_middlewares=[
            models | {"timeout": "5s"},
            entry("tag", "tunnelplane/headers", "*.example.com", config={"set": {"X-Team": 7}}),
            entry("route", "mine:Route", "routed"),
            entry("log", "tunnelplane/access-log"),
        ],
    )


def logged(node, path):
    return node.wait_for(lambda: node.records(event="request", path=path), f"{path} logged")[-1]


def seen(response):
    report = json.loads(response)
    return report | {name.lower(): value for name, value in report["headers"]}


@pytest.mark.parametrize(
    "options", [(), ("-HTransfer-Encoding: chunked",), ("-HExpect: 100-continue",)]
)
def test_a_secret_is_redacted_on_its_way_out(caller, options):
    echoed = web.curl(caller.port, "/echo", "-d", f'{KEY} "password": "a"', *options).stdout
    assert echoed == b'[REDACTED] "password": "[REDACTED]"'


def test_a_compressed_body_does_not_slip_by(caller):
    def post(coding):
        zipped, field = gzip.compress(KEY.encode()), f"Content-Encoding: {coding}"
        return web.fetch(caller.port, "/echo", field, method="POST", body=zipped)

    assert (post("gzip").body, post("br").status) == (b"[REDACTED]", 403)


def test_an_upload_past_the_limit_is_answered_and_the_link_goes_on(caller, service, tmp_path):
    (tmp_path / "big").write_bytes(b"a" * 3_000_000)
    for options in ((), ("-HTransfer-Encoding: chunked",)):
        denial = json.loads(web.curl(caller.port, "/big", "-T", tmp_path / "big", *options).stdout)
        assert (denial["code"], denial["middleware"]) == ("middleware.body_unavailable", "redact")
    assert logged(service, "/big")["error"] == "middleware_failed"
    metrics = service.metrics()
    assert metrics.total("tunnelplane_middleware_requests_total", outcome="deny") >= 2
    assert metrics.total("tunnelplane_middleware_errors_total", kind="invoke_error") >= 2


def test_credentials_reach_the_backend_alone(caller, service):
    got = seen(web.fetch(caller.port, "/secret", "x_api_key: forged").body)
    assert (got["authorization"], got["x-api-key"]) == ("Bearer from-env", "from-file")
    assert "x_api_key" not in got and "forged" in got["x-seen"]
    logged(service, "/secret")
    service.wait_for_text("child sees []")
    events = (service.config.parent / "events.jsonl").read_text()
    assert "from-" not in got["x-seen"] + service.log + events


def test_a_rewrite_to_another_host_takes_no_credentials_there(caller, reporter):
    got = seen(web.fetch(caller.port, "/a?b", "X-To: path=/v2").body)
    assert (got["path"], got["x-api-key"]) == ("/v2/a?b", "from-file")
    got = seen(web.fetch(caller.port, "/a", f"X-To: host=localhost:{reporter.port}").body)
    assert (got["path"], got["host"]) == ("/base/a", f"localhost:{reporter.port}")
    assert not {"authorization", "x-api-key"} & set(got)
    refused = web.curl(caller.port, "/a", "-HHost: routed", "-HX-To: host=localhost").stdout
    assert "only a terminator" in json.loads(refused)["message"]


def test_the_manual_s_plugin_runs_in_an_initiator_by_the_request_s_host(caller):
    def ask(model, host="API.example.com.:8443"):
        body = json.dumps({"model": model})
        return json.loads(web.curl(caller.port, f"/{model}", f"-HHost: {host}", "-d", body).stdout)

    assert ask("large") == json.loads(example("middleware.md", "json", "middleware_denied"))
    assert ["X-Team", "7"] in ask("small")["headers"]
    line = logged(caller, "/small")
    assert (line["llm.model"], line["status"], line["error"]) == ("small", 200, None)
    proxied = web.fetch(caller.port, "http://api.example.com/a", body=b'{"model": "large"}')
    assert proxied.status == 403
    assert ask("large", "other")["path"] == "/base/large"
    assert ask("large", "a@api.example.com")["kind"] == "DECODE_FAILED"


def test_bodies_that_no_request_stage_reads_stream_both_ways(caller, service, manual):
    start = noise(300_000)
    with connect(caller.port) as client:
        head = web.request_bytes("/manual", "Content-Length: 1000000", method="PUT")
        client.sendall(head + start)
        with manual.accept() as server:
            web.read_head(server)
            assert_same(receive_exactly(server, len(start)), start)
            server.sendall(web.CHUNKED + web.chunk(b"data: 1\n\n"))
            web.read_head(client)
            assert receive_exactly(client, 14) == web.chunk(b"data: 1\n\n")
            client.close()
            web.wait_closed(server)
    line = logged(service, "/manual")
    assert (line["body.start"], line["response_bytes"], line["error"]) == ("data:", 9, "CANCELLED")
    assert service.metrics().total("tunnelplane_middleware_budget_bytes") == 0


def test_a_tunnel_is_refused_only_where_an_entry_fails_closed(shared_stack, service, manual):
    covered, other = (shared_stack.forward("sv::api", "--hint", h) for h in ("covered", "open"))
    assert is_reset(covered.port)
    covered.wait_for_refusal("middleware redact", "cannot inspect a tunnel")
    with manual.pair(other.port) as ends:
        assert_carries(*ends)


def test_a_websocket_is_refused_where_it_would_pass_uninspected(shared_stack, service, caller):
    plain = shared_stack.forward("sv::api", listen=f"http://{ANY_PORT}")
    for port, cause in ((plain.port, b"inspect a tunnel"), (caller.port, b"inspect a WebSocket")):
        response = web.fetch(port, "/chat", "Connection: Upgrade", "Upgrade: websocket")
        assert web.outcome(response) == (403, "ACL_DENIED") and cause in response.body


def test_sighup_adds_a_service_and_a_bad_file_changes_nothing(shared_stack, reporter):
    directory = shared_stack.directory
    run("sh", "-ec", example("middleware.md", "sh", "genpkey"), cwd=directory)
    authority = make_certificate(directory, "guard-ca")
    node = start_sidecar(shared_stack, "late", terminator=terminator({"url": web.url_of(reporter)}))
    port = shared_stack.forward("sv::late", listen=f"http://{ANY_PORT}").port
    assert web.fetch(port, "/").status == 200
    with Guard(make_certificate(directory, "guard", issuer=authority)) as guard:
        guard.answers["EvaluateHttpRequest"] = {"decision": DENY, "reason_code": "no"}
        added = documented("grpc_endpoint")
        added["middleware"]["services"][0] |= {"grpc_endpoint": guard.url, "timeout": "20s"}
        added["middleware"]["events_path"] = "late.jsonl"
        node.reload(lambda settings: settings.update(added))
        node.wait_for_log("reloaded")
        assert json.loads(web.fetch(port, "/").body)["code"] == "no"
        assert guard.calls[-1][0].config["maxScore"] == 0.5
        guard.answers["ValidateConfig"] = {"valid": False}
        node.reload(lambda settings: settings["network_middlewares"][0].update(config={"a": 1}))
        assert "refuses it" in node.wait_for_log("reload refused")["cause"]
        assert web.fetch(port, "/", method="HEAD").status == 403
        assert guard.calls[-1][0].config["maxScore"] == 0.5
        node.stop()
    assert node.popen.returncode == 0
    assert len(json_lines((directory / "late.jsonl").read_text(), class_uid=4002)) == 2


def test_the_manual_s_api_is_not_told_who_calls_and_idle_entries_are_named(
    shared_stack, reporter, env
):
    file = documented("credentials:")
    backend = file["terminator"]["backends"][0] | {"url": web.url_of(reporter)}
    assert backend["idle_timeout_ms"] > 33_000
    entries = [*file["network_middlewares"], entry("idle", "openshell/regex", "api")]
    node = start_sidecar(
        shared_stack, "llm", env=env, terminator=terminator(backend), network_middlewares=entries
    )
    port = shared_stack.forward("sv::llm", listen=f"http://{ANY_PORT}").port
    got = seen(web.fetch(port, "/", "X-Auth-User-ID: forged").body)
    assert got["authorization"] == "Bearer from-env"
    assert [name for name in got if name.startswith("x-")] == []
    assert web.curl(port, "/echo", "-d", KEY).stdout == b"[REDACTED]"
    node.reload(lambda settings: None)
    warning = node.wait_for_log("middleware covers no backend", 2)
    assert warning["middleware"] == "idle" and "backends: [api]" in warning["remedy"]


def test_a_redirect_is_not_followed_past_a_stage_that_is_chosen_by_path(shared_stack, manual):
    chosen = entry("redact", "openshell/secrets")
    chosen["endpoints"]["paths"] = ["/chat"]
    backends = terminator({"url": f"http://{LOOPBACK}:{manual.port}"})
    start_sidecar(shared_stack, "moved", terminator=backends, network_middlewares=[chosen])

    def redirect():
        with manual.accept() as backend:
            backend.recv(65536)
            backend.sendall(b"HTTP/1.1 307 Moved\r\nLocation: /chat\r\nContent-Length: 0\r\n\r\n")

    options = {"ca": shared_stack.ca, "api_key_file": shared_stack.caller_key}
    with (
        ThreadPoolExecutor(1) as thread,
        tunnelplane.sync.connect(gateway=shared_stack.gateway.address, **options) as client,
    ):
        thread.submit(redirect)
        assert client.request("GET", "moved", "/old", follow_redirects=True).status == 307
