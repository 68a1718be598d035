"""`${NAME}` in a file, and the unknown keys that would widen access."""

import pytest

from testbed.processes import TUNNELPLANE, run
from tunnelplane.config.gateway import load_gateway_config
from tunnelplane.config.sidecar import load_sidecar_config

SIDECAR = """
gateway: {address: "127.0.0.1:1", insecure: true}
service:
  implementation: db
  specifier: %s
terminator:
  enabled: true
  backends:
    - kind: tcp
      url: 127.0.0.1:5432
      %s
"""


@pytest.mark.parametrize(
    ("written", "read"),
    [
        ("${POD}", "db-0"),
        ('"a-${POD}-${EMPTY}z"', "a-db-0-z"),
        ("$${POD}", "${POD}"),
        ("$POD", "$POD"),
        ("${NESTED}", "${POD}"),
        ("${UNSET}", "${UNSET}"),
        ("${EMPTY}", "${EMPTY}"),
    ],
)
def test_a_variable_is_filled_in_once(write, monkeypatch, written, read):
    for name, value in {"POD": "db-0", "EMPTY": "", "NESTED": "${POD}"}.items():
        monkeypatch.setenv(name, value)
    config = load_sidecar_config(write(SIDECAR % (f"&name {written}", "name: *name")))
    assert config.service.specifier == config.terminator.backends[0].name == read


def test_a_gateway_file_has_variables_too(write, monkeypatch):
    monkeypatch.setenv("PORT", "4443")
    assert load_gateway_config(write("tls: {insecure: true}\nlisten: :${PORT}")).listen.port == 4443


def test_variables_cannot_make_a_file_of_any_size(refusal, monkeypatch):
    monkeypatch.setenv("BIG", "x" * 100_000)
    assert "8,192 KiB" in refusal(load_sidecar_config, SIDECAR % ("${BIG}" * 100, "")).cause


@pytest.mark.parametrize(
    "key", ["allow_remote_hint", "allow-remote-hints", "allowed_paths", "allow_hints", "ca_file"]
)
def test_a_near_miss_of_a_key_that_limits_access_is_an_error(refusal, key):
    assert refusal(load_sidecar_config, SIDECAR % ("a", f"{key}: x")).key.endswith(key)


@pytest.mark.parametrize(
    ("values", "warning"), [(("${UNSET}", ""), "is not set"), (("a", "colour: red"), "colour")]
)
def test_a_strict_check_fails_on_a_warning(write, values, warning):
    file = write(SIDECAR % values)
    assert warning in run(TUNNELPLANE, "check", file).stderr
    assert run(TUNNELPLANE, "check", "--strict", file, check=False).returncode == 2


def test_a_strict_check_passes_a_file_with_no_warning(write):
    assert "valid" in run(TUNNELPLANE, "check", "--strict", write(SIDECAR % ("a", ""))).stdout
