"""The manual's files load, and its tables hold every key with its real default."""

import re
import typing

import msgspec
import pytest
import yaml

from testbed.docs import DOCS, example
from tunnelplane.config.backend import Backend
from tunnelplane.config.errors import ConfigError
from tunnelplane.config.gateway import GatewayConfig, load_gateway_config
from tunnelplane.config.sidecar import ENVIRONMENT, SidecarConfig, load_sidecar_config

PAGE = (DOCS / "configuration.md").read_text()
GATEWAY, SIDECAR, BACKENDS = re.split(r"^#+ (?:The \w+'s file|Backends)$", PAGE, flags=re.M)[1:]
RELAY = (DOCS / "relay.md").read_text()
SIDECAR += (DOCS / "proxies.md").read_text()


def dotted_keys(struct, prefix=""):
    for field in msgspec.structs.fields(struct):
        inner = typing.get_args(field.type)[0] if "| None" in str(field.type) else field.type
        if isinstance(inner, type) and issubclass(inner, msgspec.Struct):
            yield from dotted_keys(inner, f"{prefix}{field.encode_name}.")
        else:
            yield prefix + field.encode_name


def defaults(text):
    """Each key in the first column of a table, with the default in the second, if it is code."""
    text = "\n".join(table for table in text.split("\n\n") if table.startswith("| Key |"))
    rows = re.findall(r"^\| (`[a-z].*?) \| ?(?:`([^`|]*)`|[^|]*) ?\|.*\|$", text, re.M)
    return {key: default for keys, default in rows for key in re.findall("`(.*?)`", keys)}


@pytest.mark.parametrize(
    ("struct", "text"),
    [(GatewayConfig, GATEWAY), (SidecarConfig, SIDECAR + RELAY), (Backend, BACKENDS)],
    ids=["gateway", "sidecar", "backend"],
)
def test_the_tables_list_exactly_the_keys(struct, text):
    assert set(defaults(text)) == set(dotted_keys(struct))


@pytest.mark.parametrize(
    ("load", "text", "page", "marker"),
    [
        (load_gateway_config, GATEWAY, "configuration.md", "quotas:"),
        (load_sidecar_config, SIDECAR + RELAY, "configuration.md", "terminator:"),
    ],
    ids=["gateway", "sidecar"],
)
def test_writing_out_the_defaults_changes_no_example(write, load, text, page, marker):
    written = example(page, "yaml", marker)
    settings = yaml.safe_load(written)
    for key, default in defaults(text).items():
        *sections, last = key.split(".")
        section = settings
        for name in sections:
            section = section.setdefault(name, {})
        section.setdefault(last, default)
    del settings.get("tls", {"client_ca_file": 0})["client_ca_file"]  # it may not be left blank
    assert load(write(yaml.safe_dump(settings))) == load(write(written))


def test_the_variables_are_listed():
    for name, key in ENVIRONMENT.items():
        assert re.search(rf"^\| `{name}` \| \w+ \| `{'.'.join(key)}` \|$", PAGE, re.M)


def test_the_sample_error_is_real(write):
    with pytest.raises(ConfigError) as caught:
        load_gateway_config(write("lisen: 1"))
    shown = example("configuration.md", "text", "lisen").strip()
    assert str(caught.value).endswith(shown.removeprefix("gateway.yaml"))
