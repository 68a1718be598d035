"""`tunnelplane check`, on files with middleware."""

import logging

import pytest
from click.testing import CliRunner

from testbed.docs import example
from tests.middleware.rig import plugin
from tunnelplane.cli.check import command
from tunnelplane.config.errors import ConfigError
from tunnelplane.config.sidecar import load_sidecar_config

START = """\
gateway: {address: "127.0.0.1:1", insecure: true}
initiator: {enabled: true, target: {topic: "sv::a"}}
"""
ALL = "endpoints: {include: '**'}"
GUARD = "name: guard, grpc_endpoint: 'https://127.0.0.1:1'"


@pytest.fixture
def check(tmp_path, monkeypatch):
    # The command configures the logger.
    for name in ("handlers", "propagate", "level"):
        logger = logging.getLogger("tunnelplane")
        monkeypatch.setattr(logger, name, getattr(logger, name))

    def check(text):
        (tmp_path / "sidecar.yaml").write_text(text)
        result = CliRunner().invoke(command, [str(tmp_path / "sidecar.yaml")])
        assert isinstance(result.exception, ConfigError | None), result.exc_info
        return str(result.exception or result.output)

    return check


def entries(*texts):
    return "network_middlewares:\n" + "".join(f"  - {{{text}}}\n" for text in texts)


def using(middleware, more=""):
    return entries(f"name: a, middleware: '{middleware}', {ALL}, {more}")


def service(more="", settings="", entry=""):
    return using("guard", entry) + f"middleware: {{services: [{{{GUARD}, {more}}}], {settings}}}"


def declaring(**declares):
    return using(plugin(print, declares=declares).middleware)


async def _async_handle(self, exchange):
    return None


FAULTS = [
    (entries("name: a, middleware: openshell/regex"), ":4: network_middlewares[0].endpoints: is"),
    (entries("name: a, middleware: b, endpoints: {include: []}"), "include: is empty"),
    (entries("name: a, middleware: b, endpoints: {include: ['a:1']}"), "no scheme, port"),
    (entries(f"name: a, middleware: b, endpoints: {{include: {['a'] * 33}}}"), "more than 32"),
    (entries(*[f"name: a, middleware: b, {ALL}"] * 2), "[1].name: is the same"),
    (entries(*(f"name: a{n}, middleware: b, {ALL}" for n in range(17))), "more than 16"),
    (using("openshell/regx"), ":4: network_middlewares[0].middleware: names no"),
    (entries("name: a, middleware: b, endpoints: {backends: [c]}"), "is no backend of"),
    (entries("name: a, middleware: b, endpoints: {paths: [v1]}"), "start it with /"),
    (using("openshell/regx"), "did you mean openshell/regex?"),
    (using("absent:Plugin"), "PYTHONPATH"),
    (using("json:loads"), "is not a plugin"),
    (using("a b:c"), "write MODULE:CLASS"),
    (using("openshell/regex", "on_error: open"), "fail_open"),
    (using("openshell/regex", "timeout: 5"), "250ms"),
    (using("openshell/regex", "config: [a]"), "must be a mapping"),
    (using("openshell/regex", "config: {mode: block}"), "config: `mode` can only be"),
    (using("openshell/secrets", "config: {mode: redact}"), "the keys here are secrets"),
    (using("openshell/secrets", "config: {also: [cc]}"), "list of pem, jwt"),
    (using("openshell/secrets", "config: {max_body_bytes: 1MB}"), "from 1 to 4194304"),
    (using("tunnelplane/headers", "config: {set: {Cookie: a}}"), "protected header"),
    (using("tunnelplane/headers", "config: {remove: Via}"), "can change via"),
    (using("tunnelplane/headers", "config: {set: {A: 1.10}}"), "in quotes"),
    (declaring(slot="request"), "`slot` is not one of"),
    (declaring(slot="terminal", body="whole"), "shown no body"),
    (declaring(body="whole", max_body_bytes=2**22 + 1), "`max_body_bytes`"),
    (declaring(body="tail"), "only an on_response stage"),
    (declaring(content_types="text/plain"), "`content_types`"),
    (declaring(metadata_keys=["Model"]), "dotted"),
    (declaring(handle=_async_handle), "plain method"),
    (declaring(__init__=lambda self, config: 1 / 0), "raised ZeroDivisionError at"),
    (service().replace("https", "http"), "allow_insecure_transport"),
    (service().replace("https://", ""), "write https://HOST:PORT"),
    (service().replace("name: guard", "name: openshell/a"), "reserved"),
    (service("timeout: 31s"), "10ms to 30s"),
    (service(entry="timeout: 9ms"), "10ms to 30s"),
    (service("max_payload_bytes: 4194305"), "at most 4194304"),
    (service(entry=f"config: {{a: {'x' * 65536}}}"), "config: exceeds"),
    (service("tls_ca_cert_path: sidecar.yaml"), "no certificate"),
    (service(settings="signing_key_path: sidecar.yaml"), "no Ed25519"),
    ("middleware: {events_path: absent/events}", "does not exist"),
]


@pytest.mark.parametrize(("text", "complaint"), FAULTS, ids=[fault[1] for fault in FAULTS])
def test_a_fault_is_named(check, text, complaint):
    assert complaint in check(START + text)


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        ("", "", "middleware redact, log)"),
        ("env: API_KEY", "env: sk-hunter2", "credentials[0]: the variable"),
        ("env: API_KEY", "file: absent", "cannot be read"),
        (", env: API_KEY", "", "exactly one source"),
        ("Authorization", "Content-Length", "cannot carry"),
        ("Bearer", "Bearer hunter2", "not one word"),
        ("url: https", "kind: ws\n      url: wss", "only an http backend"),
        ("terminator:\n  enabled: true", "relay: {enabled: true}\nterminator:", "in a relay"),
    ],
)
def test_the_manual_s_file_is_valid_and_its_credentials_are_checked(
    check, monkeypatch, old, new, complaint
):
    monkeypatch.setenv("API_KEY", "hunter2")
    said = check(example("middleware.md", "yaml", "credentials:").replace(old, new))
    assert complaint in said and "hunter2" not in said


def test_config_keeps_its_letter_case_and_its_types(tmp_path):
    config = "config: {aB: [1, -0.5, True, no, null, '1', ' a ', '', 007], C: {}}"
    (path := tmp_path / "sidecar.yaml").write_text(START + using("a", config))
    assert load_sidecar_config(path).network_middlewares[0].config == {
        "aB": [1, -0.5, True, "no", None, "1", " a ", "", "007"],
        "C": {},
    }


@pytest.mark.parametrize(
    ("endpoints", "ending"),
    [
        ("backends: [api], paths: [/v1/chat], methods: [post]", "middleware a)"),
        ("include: [api]", "but a covers no backend"),
        ("backends: [api], paths: [/v2/*]", "but a covers no backend"),
        ("backends: [api], methods: [TRACE]", "but a covers no backend"),
        ("include: [127.0.0.1]", "but a will refuse tunnels"),
    ],
)
def test_an_entry_that_misses_its_aim_is_named(check, endpoints, ending):
    text = """\
gateway: {address: "127.0.0.1:1", insecure: true}
service: {implementation: a, specifier: b}
terminator:
  enabled: true
  backends:
    - {name: api, url: "http://127.0.0.1:2", allow_paths: [/v1/*]}
    - {name: db, kind: tcp, url: "127.0.0.1:3"}
""" + entries(f"name: a, middleware: openshell/regex, endpoints: {{{endpoints}}}")
    assert check(text).strip().endswith(ending)
