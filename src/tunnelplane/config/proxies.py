"""Outbound proxies: their URLs, the environment's, and the pool in a sidecar's file."""

import ipaddress
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Annotated, Literal
from urllib.parse import unquote

from tunnelplane.config.addresses import Address, parse_dial_address
from tunnelplane.config.backend import Backend
from tunnelplane.config.choosing import Priority, Strategy
from tunnelplane.config.errors import BadValue, ConfigError, quoted
from tunnelplane.config.values import Section, integer, variable

MAX_PROXIES = 256
# SOCKS5 gives a name or a password one byte for its length.
MAX_CREDENTIAL_BYTES = 255

_KINDS: dict[str, Literal["http", "socks5"]] = {
    "http": "http",
    "socks5": "socks5",
    "socks5h": "socks5",
}
_DEFAULT_PORTS = {"http": 80, "socks5": 1080}
_FORM = "write http://[USER:PASSWORD@]HOST:PORT, or the same with socks5://"


@dataclass(frozen=True, slots=True)
class ProxyUrl:
    kind: Literal["http", "socks5"]
    address: Address
    user: str = field(default="", repr=False)
    password: str = field(default="", repr=False)

    def __str__(self) -> str:
        return f"{self.kind}://{self.address}"


def parse_proxy_url(text: str) -> ProxyUrl:
    """Raises ValueError, which repeats none of the text: any part may be a misplaced password."""
    scheme, separator, rest = text.strip().partition("://")
    scheme, rest = (scheme.lower(), rest) if separator else ("http", scheme)
    if scheme not in _KINDS:
        raise BadValue("a proxy must be an HTTP or SOCKS5 one, reached without TLS", _FORM)
    kind = _KINDS[scheme]
    credentials, _, authority = rest.removesuffix("/").rpartition("@")
    if ":" not in authority.rpartition("]")[2]:
        authority += f":{_DEFAULT_PORTS[kind]}"
    try:
        address = parse_dial_address(authority)
    except ValueError:
        raise BadValue("the proxy's host or port is malformed", _FORM) from None
    user, _, password = (unquote(part) for part in credentials.partition(":"))
    if max(len(part.encode(errors="replace")) for part in (user, password)) > MAX_CREDENTIAL_BYTES:
        cause = f"the proxy's user or password is longer than {MAX_CREDENTIAL_BYTES} bytes"
        raise BadValue(cause, "use a shorter one")
    if kind == "socks5" and not (user + password).isascii():
        raise BadValue("a SOCKS5 user or password is not ASCII", "use one that is")
    return ProxyUrl(kind, address, user, password)


def proxy_from_environment(gateway: Address) -> ProxyUrl | None:
    """The proxy for a link to `gateway`. As in curl, lower case wins. Raises ConfigError."""
    exempt = os.environ.get("no_proxy", "").strip() or os.environ.get("NO_PROXY", "")
    if any(_exempts(entry, gateway) for entry in re.findall(r"[^\s,;]+", exempt.lower())):
        return None
    for name in ("https_proxy", "HTTPS_PROXY", "all_proxy", "ALL_PROXY"):
        try:
            proxy = variable(name, parse_proxy_url)
        except ConfigError:
            if gateway.is_loopback:
                return None
            raise
        if proxy:
            # To a proxy on another machine, loopback would mean that machine.
            return proxy if proxy.address.is_loopback or not gateway.is_loopback else None
    return None


def _exempts(entry: str, gateway: Address) -> bool:
    if entry == "*":
        return True
    if found := re.fullmatch(r"(\[.*\]|[^:]*):([0-9]{1,5})", entry):
        if int(found[2]) != gateway.port:
            return False
        entry = found[1]
    try:
        host = ipaddress.ip_address(gateway.host)
    except ValueError:
        domain = entry.removeprefix("*").strip(".")
        return f".{gateway.host.removesuffix('.')}".endswith(f".{domain}")
    try:
        return host in ipaddress.ip_network(entry.strip("[]"), strict=False)
    except ValueError:
        return False


class PooledProxy(Section, frozen=True, kw_only=True, forbid_unknown_fields=True):
    url: Annotated[ProxyUrl, parse_proxy_url]
    priority: Priority = 0
    # The names of the backends that are bound to it.
    backends: tuple[str, ...] = ()


class ProxyPool(Section, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """The outbound proxies of a sidecar, and how one is chosen.

    An account is a backend. Unknown keys are errors: a typo must not send traffic direct.
    """

    enabled: bool = False
    proxies: tuple[PooledProxy, ...] = ()
    strategy: Strategy = "priority"
    auto_failover: bool = True
    allow_shared_proxy_fallback: bool = True
    require_proxy_for_account_requests: bool = False
    health_check_interval: Annotated[int, integer(0, 24 * 3600)] = 300
    # What a probe asks a proxy to connect to. Without it, a probe only reaches the proxy.
    health_check_target: Annotated[Address | None, parse_dial_address] = None

    def __post_init__(self) -> None:
        if self.require_proxy_for_account_requests and not self.enabled:
            remedy = "a proxy is required, so set it to true"
            raise BadValue("the pool is not enabled", remedy, key="enabled")
        if self.enabled and not 0 < len(self.proxies) <= MAX_PROXIES:
            remedy = f"list from 1 to {MAX_PROXIES}, each with its url"
            raise BadValue(f"there are {len(self.proxies)} proxies", remedy, key="proxies")

    def check_backends(self, backends: Sequence[Backend]) -> None:
        """Raises BadValue for a binding or a requirement that cannot hold."""
        schemes = {backend.name: backend.url.partition(":")[0] for backend in backends}
        bound = [name for proxy in self.proxies for name in proxy.backends] if self.enabled else []
        for name in bound:
            if name not in schemes:
                raise BadValue(f"no backend is named {quoted(name)}", "correct the name")
        self._check_logins(backends)
        for name in schemes if self.require_proxy_for_account_requests else bound:
            if schemes[name] in ("udp", "unix"):
                cause = f"a proxy cannot reach the {schemes[name]}:// backend {quoted(name)}"
                remedy = "serve it from a sidecar that neither binds it nor requires a proxy"
                raise BadValue(cause, remedy)

    def _check_logins(self, backends: Sequence[Backend]) -> None:
        """libpq dials by itself, so its login would go round the proxies."""
        for backend in backends if self.enabled else ():
            is_proxied = (
                self.require_proxy_for_account_requests
                or self.allow_shared_proxy_fallback
                or any(backend.name in (p.backends or (backend.name,)) for p in self.proxies)
            )
            if is_proxied and backend.logs_in_to_postgres:
                cause = f"a proxy cannot carry the login that checks {quoted(backend.name)}"
                raise BadValue(cause, "give that backend a `check` with http or command")
