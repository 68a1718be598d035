"""The middleware of a sidecar's file: its entries, and the services that they may name."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Final, Literal
from urllib.parse import unquote

from msgspec import field
from msgspec.structs import force_setattr

from tunnelplane.config.addresses import Address, parse_dial_address
from tunnelplane.config.backend import parse_method
from tunnelplane.config.errors import BadValue, quoted
from tunnelplane.config.values import Section, integer
from tunnelplane.wire.globs import check_pattern
from tunnelplane.wire.hosts import check_host_pattern, host_matches
from tunnelplane.wire.http.paths import Target, path_matches
from tunnelplane.wire.limits import MIB

if TYPE_CHECKING:
    from tunnelplane.config.document import Document

MAX_ENTRIES: Final = 16
MAX_PATTERNS: Final = 32
MAX_PAYLOAD_BYTES: Final = 4 * MIB
DEFAULT_TIMEOUT_SECONDS: Final = 0.5
MIN_TIMEOUT_SECONDS: Final = 0.01
MAX_TIMEOUT_SECONDS: Final = 30.0

_RESERVED: Final = ("openshell/", "tunnelplane/")


def parse_duration(text: str) -> float:
    """Seconds."""
    found = re.fullmatch(r"([0-9]{1,9}(?:\.[0-9]{1,9})?) *(ms|s)", text.lower())
    if not found:
        raise BadValue(f"{quoted(text)} is not a duration", "write it as 250ms or 2s")
    return float(found[1]) / (1000 if found[2] == "ms" else 1)


def _check_service_timeout(seconds: float) -> None:
    if not MIN_TIMEOUT_SECONDS <= seconds <= MAX_TIMEOUT_SECONDS:
        raise BadValue("is out of range for a service", "use 10ms to 30s", key="timeout")


def _parse_name(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_-]{0,63}", text):
        raise BadValue(f"{quoted(text)} is not a name", "use up to 64 letters, digits, - and _")
    return text


def _parse_service_name(text: str) -> str:
    if text.lower().startswith(_RESERVED):
        raise BadValue(f"{quoted(text)} is reserved for built-in middleware", "choose another")
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_./-]{0,127}", text):
        raise BadValue(f"{quoted(text)} is not a name", "use up to 128 letters, digits and -_./")
    return text


def parse_path_pattern(text: str) -> str:
    if text != "*" and not text.startswith("/"):
        raise BadValue(f"{quoted(text)} is not a path", "start it with /, as in /v1/*")
    return check_pattern(text)


class Endpoints(Section, frozen=True, kw_only=True):
    """What an entry covers. Each selector that is given must match."""

    include: tuple[Annotated[str, check_host_pattern], ...] = ()
    exclude: tuple[Annotated[str, check_host_pattern], ...] = ()
    backends: tuple[str, ...] = ()
    paths: tuple[Annotated[str, parse_path_pattern], ...] = ()
    methods: tuple[Annotated[str, parse_method], ...] = ()

    def __post_init__(self) -> None:
        selectors = (*self.include, *self.backends, *self.paths, *self.methods)
        if not selectors:
            remedy = "list hosts, or write '**' for all, or give backends, paths or methods"
            raise BadValue("is empty", remedy, key="include")
        if len(selectors) + len(self.exclude) > MAX_PATTERNS:
            raise BadValue(f"has more than {MAX_PATTERNS} patterns", "use wildcards")

    def cover(self, host: str, backend: str | None) -> bool:
        """An initiator knows no `backend`."""
        return (
            (not self.backends or backend in self.backends)
            and any(host_matches(pattern, host) for pattern in self.include or ("**",))
            and not any(host_matches(pattern, host) for pattern in self.exclude)
        )

    def cover_method(self, method: str) -> bool:
        return not self.methods or method in self.methods or "*" in self.methods

    def cover_path(self, target: Target) -> bool:
        """However a server may read it, so that no other spelling slips past an entry."""
        if not self.paths:
            return True
        readings = {*target.readings, *map(unquote, target.readings)}
        readings |= {re.sub("//+", "/", re.sub(";[^/]*", "", path)) for path in readings}
        return any(
            path_matches(pattern.lower().rstrip("/"), path.lower().rstrip("/"))
            for pattern in self.paths
            for path in readings
        )


class Entry(Section, frozen=True, kw_only=True):
    """One use of a middleware: which one, for which requests, and with what settings."""

    name: Annotated[str, _parse_name]
    middleware: str
    config: dict[str, Any] = field(default_factory=dict)
    order: Annotated[int, integer(-(2**31), 2**31 - 1)] = 0
    on_error: Literal["fail_closed", "fail_open"] = "fail_closed"
    timeout: Annotated[float | None, parse_duration] = None
    can_mutate: bool = True
    endpoints: Endpoints

    @property
    def fails_closed(self) -> bool:
        return self.on_error == "fail_closed"


class Service(Section, frozen=True, kw_only=True):
    """A middleware that runs in another process."""

    name: Annotated[str, _parse_service_name]
    grpc_endpoint: str
    tls_ca_cert_path: Path | None = None  # None: the system's CAs
    max_payload_bytes: Annotated[int | None, integer(1, MAX_PAYLOAD_BYTES)] = None
    timeout: Annotated[float, parse_duration] = DEFAULT_TIMEOUT_SECONDS
    audience: str = ""
    allow_insecure_transport: bool = False

    def __post_init__(self) -> None:
        _check_service_timeout(self.timeout)
        default = f"urn:openshell:extension:middleware:{self.name}"
        force_setattr(self, "audience", self.audience or default)
        try:
            if not self.address_and_tls()[1] and not self.allow_insecure_transport:
                remedy = "use https://, or set allow_insecure_transport: true"
                raise BadValue("would carry requests in plaintext", remedy)
        except BadValue as error:
            raise BadValue(error.cause, error.remedy, key="grpc_endpoint") from None

    def address_and_tls(self) -> tuple[Address, bool]:
        scheme, _, authority = self.grpc_endpoint.lower().removesuffix("/").partition("://")
        if scheme not in ("http", "https") or not authority or "/" in authority:
            raise BadValue("is not a service's URL", "write https://HOST:PORT")
        if ":" not in authority.rpartition("]")[2]:
            authority += ":443" if scheme == "https" else ":80"
        return parse_dial_address(authority), scheme == "https"


class MiddlewareSettings(Section, frozen=True, kw_only=True):
    services: tuple[Service, ...] = ()
    signing_key_path: Path | None = None
    signing_key_id: str = ""  # empty: the key's thumbprint
    gateway_id: str = "tunnelplane"
    events_path: Path | None = None


def check_entries(
    document: "Document",
    entries: tuple[Entry, ...],
    settings: MiddlewareSettings,
    backends: Collection[str],
) -> None:
    """What no single entry can tell. Raises ConfigError."""
    from tunnelplane.config.decode import require_unique

    path = ("network_middlewares",)
    if len(entries) > MAX_ENTRIES:
        raise document.error(path, f"has more than {MAX_ENTRIES} entries", "merge or remove some")
    require_unique(document, path, "name", (entry.name.lower() for entry in entries))
    services = [service.name for service in settings.services]
    require_unique(document, ("middleware", "services"), "name", services)
    for index, entry in enumerate(entries):
        for name in entry.endpoints.backends:
            if name not in backends:
                remedy = f"use one of: {', '.join(backends)}" if backends else "select by host"
                cause = f"{quoted(name)} is no backend of this sidecar's terminator"
                raise document.error((*path, index, "endpoints", "backends"), cause, remedy)
        try:
            if entry.middleware in services and entry.timeout is not None:
                _check_service_timeout(entry.timeout)
        except BadValue as error:
            raise document.error((*path, index, "timeout"), error.cause, error.remedy) from None
