"""`tunnelplane check`: find what is wrong with a file before a process starts from it."""

import logging
from pathlib import Path
from typing import TYPE_CHECKING

import click

from tunnelplane.config.errors import ConfigError
from tunnelplane.logs import ROOT, configure, printable
from tunnelplane.net.tls import TlsFiles

if TYPE_CHECKING:
    from tunnelplane.config.document import Document
    from tunnelplane.config.sidecar import SidecarConfig


class _Warnings(logging.Handler):
    """A log handler that notes whether anything was logged."""

    seen = False

    def emit(self, record: logging.LogRecord) -> None:
        self.seen = True


@click.command("check")
@click.argument("file", type=click.Path(path_type=Path, readable=False))
@click.option("--strict", is_flag=True, help="Fail on any warning too.")
def command(file: Path, strict: bool) -> None:
    """Validate a gateway's or sidecar's FILE, or the CONNECT proxy's FILE.toml.

    The keys and certificates that it names are loaded too.
    """
    from tunnelplane.config.document import Document

    configure("warn", "console")
    logging.getLogger(ROOT).addHandler(warnings := _Warnings())
    if file.suffix.lower() == ".toml":
        summary = _check_connect_proxy(file)
    else:
        document = Document(file)
        summary = _check_gateway(document) if _is_gateway(document) else _check_sidecar(document)
    if strict and warnings.seen:
        raise ConfigError("has warnings", "correct them, or leave --strict out", file=file)
    click.echo(printable(f"{file}: valid {summary}"))


def _check_connect_proxy(file: Path) -> str:
    from tunnelplane.connect_proxy.config import load_connect_config
    from tunnelplane.core.connection_settings import settings_from_file
    from tunnelplane.net.tls import ssl_context

    config = load_connect_config(file)
    config.server.tls_files.load(ssl_context)
    config.policy.url()
    if config.gateway:
        settings_from_file(config.gateway).credentials()
    return f"CONNECT proxy file, listening on {config.server.listen_addr}"


def _is_gateway(document: "Document") -> bool:
    """By the top-level keys that only one kind has, so that one stray key does not mislead."""
    from tunnelplane.config.gateway import GatewayConfig
    from tunnelplane.config.sidecar import SidecarConfig

    # Other programs' files, such as Compose's, have `services` too.
    gateway_keys = {*GatewayConfig.__struct_fields__, "proxy"} - {"services"}
    gateway, sidecar = (
        sum(document.find(key) is not None for key in keys)
        for keys in (gateway_keys, SidecarConfig.__struct_fields__)
    )
    if gateway == sidecar and not document.find("gateway") and not document.find("tls"):
        raise ConfigError(
            "is neither a gateway file nor a sidecar file",
            "a gateway file has a `tls` section, and a sidecar file a `gateway` section",
            file=document.file,
            line=document.root.line,
        )
    return gateway > sidecar or (gateway == sidecar and not document.find("gateway"))


def _check_gateway(document: "Document") -> str:
    from tunnelplane.admin.store import make_store
    from tunnelplane.admin.tls import load_admin_tls
    from tunnelplane.cli.referenced_files import blame, check_log_path, check_tls_files
    from tunnelplane.cluster.brokers import make_broker
    from tunnelplane.cluster.registries import make_registry
    from tunnelplane.config.gateway import load_gateway_config
    from tunnelplane.net.x509 import read_authority

    config = load_gateway_config(document.file)
    tls = config.tls
    check_tls_files(
        document, ("tls",), TlsFiles(True, tls.cert_file, tls.key_file, tls.client_ca_file)
    )
    if tls.ca_file:
        with blame(document, "tls", "ca_file"):
            read_authority(tls.ca_file)
    if config.audit.path:
        check_log_path(document, ("audit", "path"), config.audit.path)
    with blame(document, "admin", "password_file"):
        config.admin.password()
    with blame(document, "admin", "tls"):
        load_admin_tls(config.admin.tls)
    # None of these connects to anything yet.
    with blame(document, "store"):
        make_store(config.store, "")
    with blame(document, "broker"):
        make_broker(config.broker, "check")
    with blame(document, "registry"):
        make_registry(config.registry, "", "check")
    security = "plaintext" if tls.insecure else "mTLS" if tls.client_ca_file else "TLS"
    return (
        f"gateway file (listens on {config.listen}, {security}; keys: {len(config.keys)}, "
        f"ACL rules: {len(config.acl)}, grants: {len(config.grants)})"
    )


def _check_sidecar(document: "Document") -> str:
    from tunnelplane.cli.referenced_files import blame, check_tls_files
    from tunnelplane.config.sidecar import load_sidecar_config
    from tunnelplane.middleware.coverage import warn_of_mismatches

    config = load_sidecar_config(document.file)
    link, tls = config.gateway, config.gateway.tls
    key_path = "api_key_path" if link.api_key_path else "task_token_path"
    with blame(document, "gateway", "token_path" if link.token_path else key_path):
        link.credentials()
    if not link.insecure:
        files = TlsFiles(False, tls.cert_file, tls.key_file, tls.ca_file)
        check_tls_files(document, ("gateway", "tls"), files)
    _check_middleware(document, config)
    doubts = "".join(f", but {each.entry} {each.problem}" for each in warn_of_mismatches(config))
    entries = ", ".join(entry.name for entry in config.network_middlewares)
    backends = ", ".join(backend.name for backend in config.terminator.backends)
    surfaces = {
        f"terminator for {backends}": config.terminator.enabled,
        f"initiator for {config.initiator.target.topic}": config.initiator.enabled,
        f"relay on {config.relay.listen}": config.relay.enabled,
        f"middleware {entries}": bool(entries),
    }
    return (
        f"sidecar file ({config.service.topic if config.service else 'a caller'} dials "
        f"{', '.join(map(str, link.addresses))}, {'plaintext' if link.insecure else 'TLS'}; "
        f"{'; '.join(surface for surface, enabled in surfaces.items() if enabled)}){doubts}"
    )


def _check_middleware(document: "Document", config: "SidecarConfig") -> None:
    """Load each plugin and ask each service, as a start would."""
    import trio
    from msgspec.structs import replace

    from tunnelplane.cli.referenced_files import check_log_path
    from tunnelplane.middleware.errors import SettingError
    from tunnelplane.middleware.runtime import open_middlewares

    async def load() -> None:
        settings = replace(config.middleware, events_path=None)
        async with open_middlewares(config.network_middlewares, settings):
            pass

    if path := config.middleware.events_path:
        check_log_path(document, ("middleware", "events_path"), path)
    try:
        trio.run(load)
    except SettingError as error:
        raise document.error(error.path, error.cause, error.remedy) from None
