"""The gateway's file."""

import os
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from msgspec.structs import replace

from tunnelplane.config.access import AclRule, Grant, Key
from tunnelplane.config.addresses import Address, parse_gateway_addresses
from tunnelplane.config.admin import GatewayAdmin
from tunnelplane.config.choosing import Compliance, Scheduling, ServiceChoice
from tunnelplane.config.errors import BadValue, ConfigError
from tunnelplane.config.fronts import Front, WebSocketListener
from tunnelplane.config.issuers import Issuer
from tunnelplane.config.keys import Secret
from tunnelplane.config.text import read_text
from tunnelplane.config.values import (
    DRAIN_TIMEOUT_MS,
    NO_LIMIT,
    NOT_EMPTY,
    DrainTimeout,
    Listen,
    Logging,
    Positive,
    Section,
    drain_timeout_ms,
    integer,
    parse_bool,
    parse_log_level,
    variable,
)
from tunnelplane.wire.limits import CALLER_MEMORY_BYTES, INITIAL_WINDOW, MIB

if TYPE_CHECKING:
    from tunnelplane.config.document import Document

MAX_GRANT_CHAIN = 16
# Less than a caller waits for the answer to a resume.
MAX_RECONNECT_WAIT_MS = 8000
DEFAULT_MAX_CONNECTIONS = 10_000
DEFAULT_MEMORY_BYTES = 512 * MIB
DEFAULT_TUNNELS = 256
DEFAULT_UDP_TUNNELS = 4096
DEFAULT_STORE = "tunnelplane.db"


def _memory_or_url(scheme: str) -> Callable[[str], str]:
    def parse(text: str) -> str:
        if text.lower() == "memory":
            return "memory"
        found, _, rest = text.partition("://")
        if found.lower() not in (scheme, f"{scheme}s") or not rest:
            raise BadValue("is not known", f"write memory, {scheme}://... or {scheme}s://...")
        return Secret(f"{found.lower()}://{rest}")  # it may hold a password

    return parse


def _parse_store(text: str) -> Path | str:
    scheme, separator, rest = text.partition("://")
    if not separator and text.isprintable():
        return Path(os.path.expanduser(text))
    if scheme.lower() not in ("postgres", "postgresql"):
        raise BadValue("is not known", "write the path of a SQLite file, or postgresql://...")
    return Secret(f"postgresql://{rest}")


class GatewayTls(Section, frozen=True, kw_only=True):
    cert_file: Path | None = None
    key_file: Path | None = None
    # The private CA that signed `cert_file`, for invitations.
    ca_file: Path | None = None
    client_ca_file: Annotated[Path | None, NOT_EMPTY] = None
    insecure: bool = False


class Audit(Section, frozen=True, kw_only=True):
    path: Path | None = None


class ProxyQuotas(Section, frozen=True, kw_only=True):
    max_concurrent_tunnels_per_workspace: Positive = DEFAULT_TUNNELS
    # 0 counts them with the others.
    max_concurrent_udp_tunnels_per_workspace: Annotated[int | None, integer(0)] = None
    max_request_body_bytes: Positive = 8 * MIB
    # 0 is no limit, as in Aether. A file's -1, which lifts a sidecar's limits, is read as 0.
    max_tunnel_bytes: Annotated[int, lambda text: max(0, integer(NO_LIMIT)(text))] = 0
    max_chain_depth: Annotated[int, integer(1, 255)] = 8
    local_bypass_enabled: bool = True
    # At least one tunnel's initial window in each direction.
    max_caller_memory_bytes: Annotated[int, integer(2 * MIB)] = CALLER_MEMORY_BYTES

    @property
    def reserved_window(self) -> int:
        """The room kept for a tunnel's first window: all of it, if the whole quota then fits."""
        share = self.max_caller_memory_bytes // self.max_concurrent_tunnels_per_workspace
        return min(INITIAL_WINDOW, share)

    @property
    def udp_quota(self) -> int:
        """Whoever has chosen only the tunnel quota meant it for every tunnel."""
        if self.max_concurrent_udp_tunnels_per_workspace is not None:
            return self.max_concurrent_udp_tunnels_per_workspace
        is_chosen = self.max_concurrent_tunnels_per_workspace != DEFAULT_TUNNELS
        return 0 if is_chosen else DEFAULT_UDP_TUNNELS


class Quotas(Section, frozen=True, kw_only=True):
    proxy: ProxyQuotas = ProxyQuotas()
    max_connections: Positive = DEFAULT_MAX_CONNECTIONS
    max_memory_bytes: Annotated[int | None, integer(32 * MIB)] = None

    @property
    def memory_ceiling(self) -> int:
        """A file that sets no ceiling gets one that rises with its other quotas."""
        return self.max_memory_bytes or max(
            DEFAULT_MEMORY_BYTES,
            2 * self.proxy.max_caller_memory_bytes,
            DEFAULT_MEMORY_BYTES * self.max_connections // DEFAULT_MAX_CONNECTIONS,
        )


class GatewayConfig(Front, frozen=True, kw_only=True):
    """A gateway's whole file."""

    listen: Listen = Address("127.0.0.1", 50051)
    websocket: WebSocketListener = WebSocketListener()
    # Where clients reach it, for invitations.
    public_address: Annotated[tuple[Address, ...], parse_gateway_addresses] = ()
    tls: GatewayTls = GatewayTls()
    tenant_id: str = ""
    admin: GatewayAdmin = GatewayAdmin()
    broker: Annotated[str, _memory_or_url("amqp")] = "memory"
    registry: Annotated[str, _memory_or_url("redis")] = "memory"
    # SQLite's file or PostgreSQL's URL. The loader's default is a file beside the gateway's own.
    store: Annotated[Path | str | None, _parse_store] = None
    # The loader's default is a file beside SQLite's, or else beside the gateway's own.
    session_bindings_file: Path | None = None
    audit: Audit = Audit()
    logging: Logging = Logging()
    keys: tuple[Key, ...] = ()
    issuers: tuple[Issuer, ...] = ()
    acl: tuple[AclRule, ...] = ()
    grants: tuple[Grant, ...] = ()
    quotas: Quotas = Quotas()
    services: tuple[ServiceChoice, ...] = ()
    scheduling: Scheduling = Scheduling()
    compliance: Compliance = Compliance()
    drain_timeout_ms: DrainTimeout = DRAIN_TIMEOUT_MS
    # How long an open waits for a service that is reconnecting. 0: it is refused at once.
    reconnect_wait_ms: Annotated[int, integer(0, MAX_RECONNECT_WAIT_MS)] = 3000


def load_gateway_config(path: str | os.PathLike[str]) -> GatewayConfig:
    """Read a file and the environment's overrides. Raises ConfigError."""
    from tunnelplane.config.decode import decode, require_unique
    from tunnelplane.config.document import Document
    from tunnelplane.config.variables import fill_variables

    document = Document(path)
    fill_variables(document)
    _move_proxy_into_quotas(document)
    config = decode(document, GatewayConfig, strict=True)
    _check_tls(document, config.tls)
    require_unique(document, ("keys",), "name", (key.name for key in config.keys))
    require_unique(document, ("keys",), "sha256", (key.sha256 for key in config.keys))
    require_unique(document, ("grants",), "id", (grant.id for grant in config.grants))
    require_unique(document, ("issuers",), "name", (each.name for each in config.issuers))
    require_unique(document, ("issuers",), "issuer", (each.issuer for each in config.issuers))
    _check_issuers(document, config.issuers)
    _check_key_names(document, config)
    _check_grant_chains(document, config.grants)
    _check_admin(document, config.admin)
    if config.websocket != WebSocketListener() and not document.find("websocket", "listen"):
        raise document.error(("websocket", "listen"), "is missing", "give HOST:PORT, or off")
    config = _note_explicit_tunnel_quota(document, config)
    if not isinstance(config.store, str):
        config = replace(config, store=document.directory / (config.store or DEFAULT_STORE))
    if config.session_bindings_file is None:
        directory = config.store.parent if isinstance(config.store, Path) else document.directory
        config = replace(config, session_bindings_file=directory / "session_bindings.json")
    return with_environment(config)


def with_environment(config: GatewayConfig) -> GatewayConfig:
    """Apply the environment's overrides, for a config that came from no file."""
    if tenant_id := variable("AETHER_TENANT_ID", str):
        config = replace(config, tenant_id=tenant_id)
    if level := variable("AETHER_LOG_LEVEL", parse_log_level):
        config = replace(config, logging=replace(config.logging, level=level))
    if variable("AETHER_PROXY_LOCAL_BYPASS_DISABLED", parse_bool):
        proxy = replace(config.quotas.proxy, local_bypass_enabled=False)
        config = replace(config, quotas=replace(config.quotas, proxy=proxy))
    wait_ms = variable("TUNNELPLANE_RECONNECT_WAIT_MS", integer(0, MAX_RECONNECT_WAIT_MS))
    if wait_ms is not None:
        config = replace(config, reconnect_wait_ms=wait_ms)
    return replace(config, drain_timeout_ms=drain_timeout_ms(config.drain_timeout_ms))


def _move_proxy_into_quotas(document: "Document") -> None:
    if document.find("proxy") and document.find("quotas", "proxy"):
        raise document.error(("proxy",), "means the same as quotas.proxy", "keep one of the two")
    if isinstance(document.root.value, dict) and (proxy := document.root.value.pop("proxy", None)):
        document.put(("quotas", "proxy"), proxy)


def _note_explicit_tunnel_quota(document: "Document", config: GatewayConfig) -> GatewayConfig:
    """A file that writes out the default has chosen it, which `udp_quota` cannot tell."""
    written = document.find("quotas", "proxy", "max_concurrent_tunnels_per_workspace")
    proxy = config.quotas.proxy
    is_unset = proxy.max_concurrent_udp_tunnels_per_workspace is None
    if not (written and written.value and is_unset and proxy.udp_quota):
        return config
    proxy = replace(proxy, max_concurrent_udp_tunnels_per_workspace=0)
    return replace(config, quotas=replace(config.quotas, proxy=proxy))


def _check_tls(document: "Document", tls: GatewayTls) -> None:
    if tls.insecure:
        if tls.cert_file or tls.key_file or tls.ca_file or tls.client_ca_file:
            cause = "turns TLS off, but TLS files are given too"
            raise document.error(("tls", "insecure"), cause, "remove it or them")
        return
    for key in ("cert_file", "key_file"):
        if getattr(tls, key) is None:
            remedy = (
                "give tls.cert_file and tls.key_file (`tunnelplane init` makes them), "
                "or set tls.insecure to true for plaintext"
            )
            raise document.error(("tls", key), "is missing", remedy)


def _check_admin(document: "Document", admin: GatewayAdmin) -> None:
    if bool(admin.tls.cert_file) != bool(admin.tls.key_file):
        key = "key_file" if admin.tls.cert_file else "cert_file"
        raise document.error(("admin", "tls", key), "is missing", "give both files, or neither")


def _check_issuers(document: "Document", issuers: tuple[Issuer, ...]) -> None:
    if not issuers:
        return
    if not (find_spec("jwt") and find_spec("cryptography")):
        raise document.error(("issuers",), "needs more packages", "pip install 'tunnelplane[oidc]'")
    from tunnelplane.config.key_sets import no_keys, read_key_set

    for index, issuer in enumerate(issuers):
        try:
            if issuer.keys_file and not read_key_set(issuer.keys_file):
                raise no_keys(issuer.keys_file)
            if issuer.ca_file and "-----BEGIN CERTIFICATE-----" not in read_text(issuer.ca_file):
                raise ConfigError("holds no certificate", "give a PEM file", file=issuer.ca_file)
        except ConfigError as error:
            key = ("issuers", index, "keys_file" if issuer.keys_file else "ca_file")
            raise document.error(key, f"{error.file} {error.cause}", error.remedy) from None


def _check_key_names(document: "Document", config: GatewayConfig) -> None:
    """A key with a holder's name would share their budget, and their name in the audit log."""
    prefixes = tuple(f"{issuer.name}:" for issuer in config.issuers)
    for index, key in enumerate(config.keys):
        if key.name.startswith(prefixes):
            cause = "starts with an issuer's name and a colon, as its tokens' holders do"
            raise document.error(("keys", index, "name"), cause, "rename the key or the issuer")


def _check_grant_chains(document: "Document", grants: tuple[Grant, ...]) -> None:
    parents = {grant.id: grant.parent for grant in grants}
    for index, grant in enumerate(grants):
        if grant.parent and grant.parent not in parents:
            remedy = "give the id of another grant in this file"
            raise document.error(("grants", index, "parent"), "names no grant", remedy)
    for index, grant in enumerate(grants):
        ancestor = grant.id
        for _ in range(MAX_GRANT_CHAIN):
            ancestor = parents.get(ancestor, "")
        if ancestor:
            cause = f"makes a loop, or a chain of more than {MAX_GRANT_CHAIN} grants"
            remedy = "end the chain at a grant with no parent"
            raise document.error(("grants", index, "parent"), cause, remedy)
