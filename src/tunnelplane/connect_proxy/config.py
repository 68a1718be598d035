"""The proxy's TOML file, in agent_gateway's format."""

import ipaddress
import os
import re
import tomllib
from pathlib import Path
from typing import Annotated, Final

from tunnelplane.config.addresses import Address, parse_address
from tunnelplane.config.decode import decode, require_unique
from tunnelplane.config.document import MAX_DEPTH, Document, KeyPath, Node
from tunnelplane.config.errors import BadValue, ConfigError, quoted
from tunnelplane.config.keys import Secret
from tunnelplane.config.sidecar import GatewayLink, SidecarAdmin
from tunnelplane.config.values import Section, integer, parse_log_level
from tunnelplane.config.variables import fill_variables
from tunnelplane.connect_proxy.destinations import parse_destination
from tunnelplane.net.tls import TlsFiles
from tunnelplane.wire.topics import parse_topic

DEFAULT_OID: Final = "1.3.6.1.4.1.57264.1.1"

_Milliseconds = Annotated[int, integer(1, 3_600_000)]
_TABLE: Final = re.compile(r"\s*(\[\[?)([^\]]*)\]")
_KEY: Final = re.compile(r"\s*([\w.\"' -]+)=")


def parse_oid(text: str) -> str:
    if not re.fullmatch(r"(?:[01]\.[1-3]?[0-9]|2\.[0-9]{1,39})(?:\.[0-9]{1,39}){0,64}", text):
        raise BadValue(f"{quoted(text)} is not an OID", f"write one like {DEFAULT_OID}")
    return text


def _parse_listen(text: str) -> Address:
    address = parse_address(text)
    try:
        ipaddress.ip_address(address.host)
    except ValueError:
        raise BadValue("needs an IP address", "write one like 0.0.0.0:8443") from None
    return address


def _parse_filter(text: str) -> str:
    """A level, or a Rust filter such as `warn,agent_gateway=debug`, where ours wins."""
    levels = {}
    for directive in text.lower().split(","):
        target, _, level = (part.strip() for part in directive.rpartition("="))
        levels[target.partition("::")[0]] = level
    level = levels.get("agent_gateway") or levels.get("tunnelplane") or levels.get("") or "info"
    return {"trace": "debug", "off": "error"}.get(level) or parse_log_level(level)


class ServerSection(Section, frozen=True, kw_only=True):
    listen_addr: Annotated[Address, _parse_listen]
    tls_cert_path: Path
    tls_key_path: Path

    @property
    def tls_files(self) -> TlsFiles:
        return TlsFiles(True, self.tls_cert_path, self.tls_key_path, any_client_certificate=True)


class PolicySection(Section, frozen=True, kw_only=True):
    client_ext_oid: Annotated[str, parse_oid]
    database_url: Annotated[str, Secret] = ""
    database_url_env: str = ""
    max_connections: Annotated[int, integer(1, 1000)] = 5
    connect_timeout_ms: _Milliseconds = 5000
    pool_acquire_timeout_ms: _Milliseconds = 1000
    query_timeout_ms: _Milliseconds = 500
    recheck_interval_ms: _Milliseconds | None = None

    def url(self) -> str:
        """Raises ConfigError."""
        if url := self.database_url or os.environ.get(self.database_url_env, "").strip():
            return url
        raise ConfigError(
            "is not set", "set it to the database's URL", file=f"${self.database_url_env}"
        )


class Observability(Section, frozen=True, kw_only=True):
    log_level: Annotated[str, _parse_filter]
    otlp_endpoint: Annotated[str, Secret] = ""


class RouteSection(Section, frozen=True, kw_only=True):
    destination: Annotated[Address, parse_destination]
    service: Annotated[str, lambda text: str(parse_topic(text, wildcard=True))]
    remote_hint: str = ""


class ConnectConfig(Section, frozen=True, kw_only=True):
    """The proxy's whole file."""

    server: ServerSection
    policy: PolicySection
    observability: Observability
    admin: SidecarAdmin = SidecarAdmin()
    gateway: GatewayLink | None = None
    routes: tuple[RouteSection, ...] = ()


def load_connect_config(path: str | os.PathLike[str]) -> ConnectConfig:
    """Raises ConfigError."""
    document = _TomlDocument(path)
    fill_variables(document)
    for key in ("tls_cert_path", "tls_key_path"):
        # agent_gateway reads them from the working directory.
        node = document.find("server", key)
        if node and isinstance(node.value, str) and os.path.isfile(node.value):
            node.value = os.path.abspath(node.value)
    config = decode(document, ConnectConfig, strict=True)
    if bool(config.policy.database_url) == bool(config.policy.database_url_env):
        remedy = "give exactly one of database_url and database_url_env"
        raise document.error(("policy", "database_url"), "is missing, or given twice", remedy)
    if config.routes and not config.gateway:
        remedy = "routes need a [gateway] table, with its address and api_key_path"
        raise document.error(("gateway",), "is missing", remedy)
    destinations = (str(route.destination) for route in config.routes)
    require_unique(document, ("routes",), "destination", destinations)
    return config


class _TomlDocument(Document):
    def _parse(self, text: str) -> Node:
        try:
            tables = tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            found = re.fullmatch(r"(.*) \(at (?:line (\d+).*|end of document)\)", str(error))
            raise ConfigError(
                f"not valid TOML ({found[1] if found else 'a value is too long or too deep'})",
                "check the quotes and the brackets",
                file=self.file,
                line=int(found[2]) if found and found[2] else None,
            ) from None
        return self._convert(tables, (), _find_lines(text), 1)

    def _convert(self, value: object, path: KeyPath, lines: dict[KeyPath, int], line: int) -> Node:
        line = lines.get(path, line)
        if len(path) > MAX_DEPTH:
            raise ConfigError(f"is nested more than {MAX_DEPTH} deep", file=self.file, line=line)
        if isinstance(value, dict):
            entries = {key.strip().lower(): item for key, item in value.items()}
            if len(entries) < len(value):
                cause = "has one key twice, in different letter case"
                raise ConfigError(cause, "keep one of the two", file=self.file, line=line)
            nodes = {k: self._convert(v, (*path, k), lines, line) for k, v in entries.items()}
            return Node(nodes, line)
        if isinstance(value, list):
            items = enumerate(value)
            return Node([self._convert(v, (*path, i), lines, line) for i, v in items], line)
        return Node(str(value).strip(), line)


def _find_lines(text: str) -> dict[KeyPath, int]:
    """Where tables and keys start, for messages. `tomllib` does not say."""
    lines: dict[KeyPath, int] = {}
    entries: dict[KeyPath, int] = {}
    table: KeyPath = ()
    for number, line in enumerate(text.lower().split("\n"), 1):
        if found := _TABLE.match(line):
            table = _split_key(found[2])
            if found[1] == "[[":
                entries[table] = entries.get(table, -1) + 1
                table = (*table, entries[table])
            lines.setdefault(table, number)
        elif found := _KEY.match(line[:200]):
            lines.setdefault((*table, *_split_key(found[1])), number)
    return lines


def _split_key(key: str) -> KeyPath:
    return tuple(part.strip(" \"'") for part in key.split("."))
