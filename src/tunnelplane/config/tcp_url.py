"""A TCP backend's URL: its protocol, its hosts, and the role that a host must have."""

import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Final, Literal, NamedTuple
from urllib.parse import unquote

from tunnelplane.config.addresses import Address, parse_dial_address
from tunnelplane.config.errors import BadValue, quoted
from tunnelplane.config.values import choose

MAX_HOSTS: Final = 16

# Which hosts a backend may dial. With "any", a check decides; with "", nothing is checked.
Wanted = Literal["", "any", "primary", "replica", "prefer-replica"]

PROTOCOLS: Final = {
    "postgres": "postgres",
    "postgresql": "postgres",
    "mysql": "mysql",
    "redis": "redis",
}
_DEFAULT_PORTS: Final = {"postgres": 5432, "mysql": 3306, "redis": 6379}
_ROLE_OPTIONS: Final = {"postgres": "target_session_attrs", "redis": "role"}
_ROLES: Final[dict[str, dict[str, Wanted]]] = {
    "postgres": {
        "any": "",
        "primary": "primary",
        "standby": "replica",
        "prefer-standby": "prefer-replica",
        "read-write": "primary",
        "read-only": "replica",
    },
    "redis": {"master": "primary", "replica": "replica", "slave": "replica"},
}
# Those of libpq's options that bear on a login. The ones that name a host are left out.
_LOGIN_OPTIONS: Final = (
    *("user", "password", "passfile", "dbname", "options", "application_name", "connect_timeout"),
    *("sslmode", "sslrootcert", "sslcert", "sslkey", "sslpassword", "sslcrl", "sslcrldir"),
    *("sslsni", "sslnegotiation", "channel_binding", "require_auth", "gssencmode", "krbsrvname"),
)
_SSL_MODES: Final = ("disable", "allow", "prefer", "require", "verify-ca", "verify-full")
_PARTS: Final = re.compile(r"(?:([^/?]*)@)?([^/?]*)(?:/([^?]*))?(?:\?(.*))?", re.DOTALL)


class TcpUrl(NamedTuple):
    """What a TCP backend's URL says."""

    hosts: tuple[Address, ...]
    wanted: Wanted
    # For the check's login, under libpq's names. A tunnel's client makes its own login.
    options: Mapping[str, str]
    normal: str

    def __repr__(self) -> str:
        return f"TcpUrl({self.hosts}, {self.wanted!r})"  # The rest may hold a password.


@lru_cache(maxsize=256)
def parse_tcp_url(url: str) -> TcpUrl:
    """Read `SCHEME://[USER[:PASSWORD]@]HOST:PORT,...[/DATABASE][?OPTIONS]`. Raises BadValue."""
    scheme, _, rest = url.partition("://")
    if not (protocol := PROTOCOLS.get(scheme)):
        if "?" in rest:
            remedy = "a role needs postgres:// or redis://, or a `check` in a sidecar's file"
            raise BadValue(f"a {scheme}:// URL takes no options", remedy)
        hosts = _parse_hosts(rest.removesuffix("/"), None)
        return TcpUrl(hosts, "", {}, f"{scheme}://{','.join(map(str, hosts))}")
    parts = _PARTS.fullmatch(rest)
    assert parts
    login, authority, database, query = (part or "" for part in parts.groups())
    # Part of such a password would be read as a host, and shown in the error.
    in_option = re.compile(rf"(?:{'|'.join(_LOGIN_OPTIONS)})=.*|[^@]*")
    if "@" in database or not all(map(in_option.fullmatch, query.split("&"))):
        raise BadValue(
            "the URL has an @ after its hosts", "in a password, write / as %2F, ? as %3F"
        )
    hosts = _parse_hosts(authority, _DEFAULT_PORTS[protocol])
    user, _, password = login.partition(":")
    named = {"user": user, "password": password, "dbname": database}
    options = {name: _decode(value) for name, value in named.items() if value}
    options |= _parse_options(protocol, query)
    role = options.get(_ROLE_OPTIONS.get(protocol, ""))
    return TcpUrl(hosts, _ROLES[protocol][role] if role else "", options, url)


def _parse_hosts(text: str, default_port: int | None) -> tuple[Address, ...]:
    hosts: list[Address] = []
    # What has an @ is refused whole, since a part of a password would be shown.
    for entry in map(str.strip, [text] if "@" in text else text.split(",")):
        if not entry or entry.lower().startswith("%2f"):
            remedy = "write HOST:PORT,HOST:PORT, or tcp+unix:///PATH for a Unix socket"
            raise BadValue("the URL lacks a host", remedy)
        if default_port and not entry.isdigit() and ":" not in entry.rpartition("]")[2]:
            entry += f":{default_port}"
        # In a list, `db:5432,5433` would otherwise mean a port on this machine.
        host = parse_dial_address(entry, None if "," in text else "127.0.0.1")
        if host in hosts:
            raise BadValue(f"{host} is listed twice", "list each host once")
        hosts.append(host)
    if len(hosts) > MAX_HOSTS:
        raise BadValue(f"the URL has {len(hosts)} hosts", f"list at most {MAX_HOSTS}")
    return tuple(hosts)


def _parse_options(protocol: str, query: str) -> dict[str, str]:
    role_option = _ROLE_OPTIONS.get(protocol)
    choices = {role_option: tuple(_ROLES.get(protocol, ())), "sslmode": _SSL_MODES}
    known = [role_option] if role_option else []
    known += _LOGIN_OPTIONS if protocol == "postgres" else ()
    options = {}
    for pair in filter(None, query.split("&")):
        name, _, value = map(_decode, pair.partition("="))
        if not known:
            remedy = "remove it; a role needs a `check` in a sidecar's file"
            raise BadValue(f"a {protocol}:// URL has no option {quoted(name)}", remedy)
        try:
            name = choose(name, known)
        except BadValue as error:
            raise BadValue(f"the option {error.cause}", error.remedy) from None
        if name in options:
            raise BadValue(f"the option {name} is given twice", "keep one")
        if not value:
            raise BadValue(f"the option {name} has no value", f"write {name}=VALUE")
        try:
            options[name] = choose(value, choices[name]) if name in choices else value
        except BadValue as error:
            raise BadValue(f"{name}: {error.cause}", error.remedy) from None
    return options


def _decode(text: str) -> str:
    """As libpq does it: a + stays a +."""
    try:
        if not re.search(r"%(?![0-9A-Fa-f]{2})|%00", text):
            return unquote(text, errors="strict")
    except UnicodeError:
        pass
    raise BadValue("the URL has a malformed % escape", "write a % itself as %25")
