"""A sidecar's file, in Aether's format."""

import os
import shutil
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from msgspec import field
from msgspec.structs import force_setattr, replace

from tunnelplane.config.addresses import Address, parse_gateway_addresses
from tunnelplane.config.backend import Backend
from tunnelplane.config.errors import BadValue, ConfigError, quoted
from tunnelplane.config.keys import Secret
from tunnelplane.config.middleware import Entry, MiddlewareSettings, check_entries
from tunnelplane.config.proxies import ProxyPool
from tunnelplane.config.relay import PROFILES, Relay
from tunnelplane.config.text import read_secret
from tunnelplane.config.token_file import token_credentials
from tunnelplane.config.values import (
    DRAIN_TIMEOUT_MS,
    DrainTimeout,
    Listen,
    ListenOrOff,
    Logging,
    Section,
    Segment,
    choose,
    drain_timeout_ms,
    integer,
)
from tunnelplane.wire.topics import parse_topic

if TYPE_CHECKING:
    from tunnelplane.config.document import Document

MAX_RESUME_GRACE_MS = 24 * 3600 * 1000

ENVIRONMENT = {
    "AETHER_ADDRESS": ("gateway", "address"),
    "AETHER_API_KEY": ("gateway", "api_key"),
    "AETHER_TASK_TOKEN": ("gateway", "task_token"),
    "AETHER_TENANT_ID": ("tenant_id",),
    "AETHER_LOG_LEVEL": ("logging", "level"),
    "PROXY_SIDECAR_LISTEN": ("initiator", "listen", "bind"),
    "PROXY_SIDECAR_TARGET": ("initiator", "target", "topic"),
    "PROXY_SIDECAR_RELAY_LISTEN": ("relay", "listen"),
}

# The names and the port are those of Aether's sidecar.
_DEV_SETTINGS = """
gateway: {address: "localhost:50051", insecure: true}
service: {workspace: _sandbox, implementation: proxy-sidecar, specifier: instance-1}
terminator:
  enabled: true
  backends:
    - {name: default, url: "http://localhost:61001", allow_methods: [GET, POST, PUT, DELETE]}
"""


class ClientTls(Section, frozen=True, kw_only=True):
    cert_file: Path | None = None
    key_file: Path | None = None
    ca_file: Path | None = None  # None: the system's CAs


class GatewayLink(Section, frozen=True, kw_only=True):
    addresses: Annotated[tuple[Address, ...], parse_gateway_addresses] = field(
        name="address", default=(Address("127.0.0.1", 50051),)
    )
    resume_grace_ms: Annotated[int, integer(0, MAX_RESUME_GRACE_MS)] = 60_000  # 0: no resume
    keepalive_ms: Annotated[int, integer(100, MAX_RESUME_GRACE_MS)] = 7000
    every: bool = False  # a link to each address
    insecure: bool = False  # plaintext, whatever `tls` holds
    api_key: Annotated[str, Secret] = ""
    api_key_path: Path | None = None
    task_token: Annotated[str, Secret] = ""
    task_token_path: Path | None = None
    token_path: Path | None = None  # an issuer's token, in place of a key
    tls: ClientTls = ClientTls()

    def credentials(self) -> dict[str, str]:
        """What InitConnection carries. Reads the key's file afresh, and may raise ConfigError."""
        if self.token_path:
            return token_credentials(self.token_path)
        for name, inline, path in (
            ("api_key", self.api_key, self.api_key_path),
            ("token", self.task_token, self.task_token_path),
        ):
            if inline:
                return {name: str(inline)}
            if path:
                return {name: read_secret(path)}
        return {}


class Service(Section, frozen=True, kw_only=True):
    implementation: Segment
    specifier: Segment
    workspace: Segment = ""

    @property
    def topic(self) -> str:
        """With a workspace, the sidecar connects as an agent."""
        prefix = f"ag::{self.workspace}" if self.workspace else "sv"
        return f"{prefix}::{self.implementation}::{self.specifier}"


class Terminator(Section, frozen=True, kw_only=True):
    enabled: bool = False
    backends: tuple[Backend, ...] = ()

    def __post_init__(self) -> None:
        named = (replace(b, name=b.name or f"backend-{i}") for i, b in enumerate(self.backends))
        force_setattr(self, "backends", tuple(named))


class InitiatorListen(Section, frozen=True, kw_only=True):
    bind: Listen = Address("localhost", 8888)


class InitiatorTarget(Section, frozen=True, kw_only=True):
    topic: Annotated[str, lambda text: str(parse_topic(text, wildcard=True))] = ""


class Initiator(Section, frozen=True, kw_only=True):
    enabled: bool = False
    listen: InitiatorListen = InitiatorListen()
    target: InitiatorTarget = InitiatorTarget()


class SidecarAdmin(Section, frozen=True, kw_only=True):
    listen: ListenOrOff = None


class SidecarConfig(Section, frozen=True, kw_only=True):
    """A sidecar's whole file."""

    gateway: GatewayLink = GatewayLink()
    service: Service | None = None  # None: a caller, whom the gateway names
    tenant_id: str = ""
    logging: Logging = Logging()
    admin: SidecarAdmin = SidecarAdmin()
    terminator: Terminator = Terminator()
    proxy_pool: ProxyPool = ProxyPool()
    initiator: Initiator = Initiator()
    relay: Relay = Relay()
    network_middlewares: tuple[Entry, ...] = ()
    middleware: MiddlewareSettings = MiddlewareSettings()
    drain_timeout_ms: DrainTimeout = DRAIN_TIMEOUT_MS


def load_sidecar_config(path: str | os.PathLike[str]) -> SidecarConfig:
    """Read a file and the environment's overrides. Raises ConfigError."""
    from tunnelplane.config.document import Document

    return _load(Document(path))


def load_dev_config() -> SidecarConfig:
    """What `--dev` runs when there is no file. The environment's overrides apply."""
    from tunnelplane.config.document import Document

    return _load(Document("--dev", _DEV_SETTINGS))


def _load(document: "Document") -> SidecarConfig:
    from tunnelplane.config.decode import decode, require_unique
    from tunnelplane.config.variables import fill_variables

    fill_variables(document)
    for variable, key in ENVIRONMENT.items():
        document.override(key, variable)
    _expand_profile(document)
    config = decode(document, SidecarConfig, strict=False)
    _check_gateway(document, config.gateway)
    _check_surfaces(document, config)
    if config.gateway.every and not config.terminator.enabled:
        raise document.error(
            ("gateway", "every"), "is for a terminator", "enable it, or remove this"
        )
    names = (backend.name for backend in config.terminator.backends)
    require_unique(document, ("terminator", "backends"), "name", names)
    try:
        config.proxy_pool.check_backends(config.terminator.backends)
    except BadValue as error:
        raise document.error(("proxy_pool",), error.cause, error.remedy) from None
    _check_credentials(document, config.terminator)
    config = replace(config, terminator=_find_commands(document, config.terminator))
    served = [each.name for each in config.terminator.backends if config.terminator.enabled]
    check_entries(document, config.network_middlewares, config.middleware, served)
    if isinstance(socket := config.relay.listen, Path):
        config = replace(config, relay=replace(config.relay, listen=document.directory / socket))
    return replace(config, drain_timeout_ms=drain_timeout_ms(config.drain_timeout_ms))


def _expand_profile(document: "Document") -> None:
    from tunnelplane.config.document import Node

    path = ("relay", "allowed_ops")
    node = document.find(*path, "profile") or document.find(*path)
    if node is None or not isinstance(node.value, str) or not node.value:
        return
    try:
        operations = PROFILES[choose(node.value, PROFILES)]
    except BadValue as error:
        raise document.error(path, error.cause, error.remedy) from None
    document.put(path, Node([Node(name, node.line) for name in operations], node.line))


def _check_gateway(document: "Document", link: GatewayLink) -> None:
    address = document.find("gateway", "address")
    if not (address and address.value):
        remedy = "give the gateway's HOST:PORT here or in AETHER_ADDRESS"
        raise document.error(("gateway", "address"), "is missing", remedy)
    if link.token_path and (
        link.api_key or link.api_key_path or link.task_token or link.task_token_path
    ):
        cause = "is given beside a key or a task token"
        raise document.error(("gateway", "token_path"), cause, "keep one of the two")
    if (link.api_key or link.api_key_path) and (link.task_token or link.task_token_path):
        key = "task_token" if link.task_token else "task_token_path"
        raise document.error(("gateway", key), "is set beside an API key", "keep one of the two")
    if bool(link.tls.cert_file) != bool(link.tls.key_file):
        key = "key_file" if link.tls.cert_file else "cert_file"
        remedy = "a client certificate needs both cert_file and key_file"
        raise document.error(("gateway", "tls", key), "is missing", remedy)


def _check_credentials(document: "Document", terminator: Terminator) -> None:
    from tunnelplane.config.decode import require_unique

    for number, backend in enumerate(terminator.backends if terminator.enabled else ()):
        path = ("terminator", "backends", number, "credentials")
        require_unique(document, path, "header", (c.header.lower() for c in backend.credentials))
        for index, credential in enumerate(backend.credentials):
            try:
                credential.read()
            except ConfigError as error:
                cause = f"{error.file} {error.cause}" if error.file else error.cause
                raise document.error((*path, index), cause, error.remedy) from None


def _find_commands(document: "Document", terminator: Terminator) -> Terminator:
    """A check's program is on the PATH, or is a path that starts at the file's folder."""
    backends = list(terminator.backends)
    for number, backend in enumerate(backends if terminator.enabled else ()):
        if not (backend.check and backend.check.command):
            continue
        program, *arguments = backend.check.command
        if os.sep in program:
            program = os.path.abspath(document.directory / os.path.expanduser(program))
        if not shutil.which(program):
            path = ("terminator", "backends", number, "check", "command")
            remedy = 'install it; give each word apart, as in [pg_isready, -h, "{host}"]'
            # A whole command line may hold a password.
            shown = "its first entry" if " " in program else quoted(backend.check.command[0])
            raise document.error(path, f"{shown} is not a program that can run", remedy)
        check = replace(backend.check, command=(program, *arguments))
        backends[number] = replace(backend, check=check)
    return replace(terminator, backends=tuple(backends))


def _check_surfaces(document: "Document", config: SidecarConfig) -> None:
    terminator, initiator, relay = config.terminator, config.initiator, config.relay
    if not (terminator.enabled or initiator.enabled or relay.enabled):
        surface = next((s for s in ("initiator", "relay") if document.find(s)), "terminator")
        remedy = "set `enabled: true` under terminator, initiator or relay"
        raise document.error((surface, "enabled"), "no surface is enabled", remedy)
    if (terminator.enabled or relay.enabled) and config.service is None:
        remedy = "a terminator or a relay needs service.implementation and service.specifier"
        raise document.error(("service",), "is missing", remedy)
    if terminator.enabled and not terminator.backends:
        remedy = "list at least one, with its kind and url"
        raise document.error(("terminator", "backends"), "is missing", remedy)
    if initiator.enabled and not initiator.target.topic:
        remedy = "name the service to call, such as sv::api"
        raise document.error(("initiator", "target", "topic"), "is missing", remedy)
    if config.network_middlewares and not (terminator.enabled or initiator.enabled):
        remedy = "enable a terminator or an initiator, or move them to the service's sidecar"
        raise document.error(("network_middlewares",), "would never run in a relay", remedy)
    if relay.enabled and relay.listen is None:
        remedy = "give unix://PATH or HOST:PORT"
        raise document.error(("relay", "listen"), "is missing", remedy)
