"""A local service that a terminator joins tunnels or requests to."""

import re
from functools import lru_cache
from typing import Annotated, Literal

from msgspec.structs import force_setattr

from tunnelplane.config.addresses import Address, parse_dial_address, parse_url_address
from tunnelplane.config.check import Check
from tunnelplane.config.credentials import Credential
from tunnelplane.config.errors import BadValue, quoted
from tunnelplane.config.tcp_url import PROTOCOLS, Wanted, parse_tcp_url
from tunnelplane.config.values import NO_LIMIT, Limit, Pattern, Section, integer
from tunnelplane.wire.catalog import is_address
from tunnelplane.wire.globs import check_pattern
from tunnelplane.wire.limits import MAX_DATAGRAM_BYTES, MIB

Kind = Literal["http", "tcp", "ws", "udp"]

# The first scheme of a kind is assumed for a URL that has none.
_SCHEMES: dict[Kind, tuple[str, ...]] = {
    "tcp": ("tcp", *PROTOCOLS, "tcp+unix", "unix"),
    "udp": ("udp",),
    "ws": ("ws", "wss"),
    "http": ("http", "https", "unix"),
}
# `unix` gets the last kind that lists it.
_KINDS = {scheme: kind for kind, schemes in _SCHEMES.items() for scheme in schemes}
_IDLE_TIMEOUTS_MS = {"http": 30_000, "tcp": 300_000, "ws": 300_000, "udp": 60_000}
_METHODS = ("GET", "POST", "PUT", "DELETE", "PATCH", "HEAD", "OPTIONS")


def parse_method(text: str) -> str:
    if not re.fullmatch(r"\*|[A-Za-z][A-Za-z_-]*", text):
        raise BadValue(f"{quoted(text)} is not an HTTP method", "list each alone, or write '*'")
    return text.upper()


class Backend(Section, frozen=True, kw_only=True):
    """A local service that a terminator dials.

    Once built, `url` has a scheme, and each limit is a positive number or -1 for none.

    As in Aether, a limit of 0 or an empty list of paths or methods means the default.
    """

    name: str = ""
    kind: Kind = "http"
    url: str
    idle_timeout_ms: Limit = 0

    allow_paths: tuple[Pattern, ...] = ()
    allow_methods: tuple[Annotated[str, parse_method], ...] = ()
    max_body_bytes: Limit = 0
    header_mode: Literal["strict", "passthrough", "both", "none"] = "strict"
    credentials: tuple[Credential, ...] = ()

    allow_remote_hints: tuple[Pattern, ...] = ()
    max_bytes: Limit = 0
    max_datagram_bytes: Annotated[int, integer(NO_LIMIT, MAX_DATAGRAM_BYTES)] = 0
    check: Check | None = None
    proxy_protocol: Literal["v1", "v2"] | None = None

    def __post_init__(self) -> None:
        defaults = {
            "idle_timeout_ms": _IDLE_TIMEOUTS_MS[self.kind],
            "max_body_bytes": 10 * MIB,
            "max_bytes": NO_LIMIT if self.kind == "udp" else 100 * MIB,
            "max_datagram_bytes": 1400,
            "allow_paths": ("/*",),
            "allow_methods": _METHODS,
        }
        for name, default in defaults.items():
            force_setattr(self, name, getattr(self, name) or default)
        if self.credentials and self.kind != "http":
            remedy = "remove them, or make the backend's kind http"
            raise BadValue("only an http backend can add them", remedy, key="credentials")
        if self.max_datagram_bytes == NO_LIMIT:
            force_setattr(self, "max_datagram_bytes", MAX_DATAGRAM_BYTES)
        try:
            force_setattr(self, "url", _normal_url(self.url, self.kind))
        except BadValue as error:
            raise BadValue(error.cause, error.remedy, key="url") from None
        self._validate_check()
        self._validate_proxy_protocol()

    def _validate_proxy_protocol(self) -> None:
        if self.proxy_protocol and self.kind != "tcp":
            raise BadValue(
                "only a tcp backend gets a PROXY header", "remove it", key="proxy_protocol"
            )
        if self.proxy_protocol and self.wanted and not (self.check and self.check.is_external):
            cause = "the checks of this backend's hosts would send no PROXY header"
            remedy = "give it a `check` with http or command, or ask for no role"
            raise BadValue(cause, remedy, key="proxy_protocol")

    def _validate_check(self) -> None:
        if self.check and (self.kind != "tcp" or not self.hosts):
            remedy = "remove it: a failed dial marks this backend unhealthy"
            raise BadValue("only a tcp backend with hosts has one", remedy, key="check")
        try:
            wanted = self.wanted
        except BadValue as error:
            raise BadValue(error.cause, error.remedy, key="check") from None
        if (wanted or not self.hosts) and self.kind == "tcp":
            for pattern in filter(is_address, self.allow_remote_hints):
                cause = f"the hint {quoted(pattern)} is an address, so it would be dialled instead"
                remedy = "use a label such as db-primary, or give that hint a backend of its own"
                raise BadValue(cause, remedy, key="allow_remote_hints")
        if self.logs_in_to_postgres:
            _require_psycopg()

    @property
    def hosts(self) -> tuple[Address, ...]:
        """Those of `url`. Only a TCP backend may have several, and a `unix://` one has none."""
        return _hosts(self.url, self.kind)

    @property
    def address(self) -> Address:
        """The first of `hosts`. Raises ValueError for a `unix://` backend."""
        if hosts := _hosts(self.url, self.kind):
            return hosts[0]
        raise ValueError("a Unix socket has no host or port")

    @property
    def wanted(self) -> Wanted:
        """The role that a host needs to be dialled, or "" if hosts are not checked."""
        if self.kind != "tcp" or not self.hosts:
            return ""
        url = parse_tcp_url(self.url)
        return self.check.wanted(url) if self.check else url.wanted

    @property
    def logs_in_to_postgres(self) -> bool:
        is_external = self.check and self.check.is_external
        return self.protocol == "postgres" and bool(self.wanted) and not is_external

    @property
    def protocol(self) -> str:
        """What the URL says that a TCP backend speaks: postgres, mysql, redis, or "" if unknown."""
        return PROTOCOLS.get(self.url.partition(":")[0], "")


def parse_backend_spec(text: str, index: int = 0) -> Backend:
    """Read `[HINT=]URL`, the `index`th backend given to `expose`. Raises ValueError.

    The scheme gives the kind, and TCP is assumed. There is no byte or idle limit.
    """
    hint, equals, url = (part.strip() for part in text.partition("="))
    in_password = "://" in hint and "@" in url and "://" not in url
    if not equals or in_password or "?" in hint.partition("://")[2]:  # or in the URL's query
        hint, url = "", text.strip()
    elif not hint:
        raise BadValue("the hint before = is empty", "write HINT=URL, or the URL alone")
    scheme, separator, _ = url.partition("://")
    kind = _KINDS.get(scheme.lower()) if separator else "tcp"
    if kind is None:
        raise BadValue(f"{quoted(scheme)} is not a known scheme", f"use {', '.join(_KINDS)}")
    return Backend(
        name=hint or f"backend-{index}",
        kind=kind,
        url=url,
        allow_remote_hints=(check_pattern(hint),) if hint else (),
        idle_timeout_ms=NO_LIMIT,
        max_bytes=NO_LIMIT,
        max_body_bytes=NO_LIMIT,
        max_datagram_bytes=MAX_DATAGRAM_BYTES,
    )


def _normal_url(url: str, kind: Kind) -> str:
    schemes = _SCHEMES[kind]
    scheme, separator, rest = url.partition("://")
    if not separator:
        if kind == "http":
            remedy = "start it with http://, https:// or unix://, or set `kind` to tcp, ws or udp"
            raise BadValue("an http backend's URL has no scheme", remedy)
        scheme, rest = schemes[0], url
    scheme = scheme.lower()
    if scheme not in schemes:
        remedy = f"start it with {schemes[0]}://"
        if scheme in _KINDS:
            remedy = f"set `kind: {_KINDS[scheme]}`, or {remedy}"
        raise BadValue(f"{quoted(scheme)} is not a scheme for a backend of kind {kind}", remedy)
    if scheme.endswith("unix"):
        if not rest.startswith("/"):
            raise BadValue("the socket's path is not absolute", f"write {scheme}:///path/to/socket")
        return f"unix://{rest}"
    if kind == "tcp":
        return parse_tcp_url(f"{scheme}://{rest}").normal
    if kind == "udp":
        rest = str(parse_dial_address(rest.removesuffix("/"), "127.0.0.1"))
    else:
        parse_url_address(f"{scheme}://{rest}")
    return f"{scheme}://{rest}"


@lru_cache(maxsize=1024)  # Each dial asks.
def _hosts(url: str, kind: Kind) -> tuple[Address, ...]:
    if url.startswith("unix:"):
        return ()
    return parse_tcp_url(url).hosts if kind == "tcp" else (parse_url_address(url),)


def _require_psycopg() -> None:
    try:
        import psycopg  # noqa: F401
    except ImportError:
        remedy = "pip install 'tunnelplane[postgres]'"
        raise BadValue("checking PostgreSQL's role needs psycopg", remedy, key="url") from None
