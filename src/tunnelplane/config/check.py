"""A backend's `check`: how its hosts are asked whether they may be dialled."""

import re
from typing import Annotated, Final, Literal
from urllib.parse import urlsplit

from tunnelplane.config.addresses import Address, parse_url_address
from tunnelplane.config.errors import BadValue, quoted
from tunnelplane.config.tcp_url import TcpUrl, Wanted
from tunnelplane.config.values import Section, integer

MIN_INTERVAL_MS: Final = 100

_EXAMPLE: Final = 'write it as "http://{host}:8008/primary", in quotes'
# The paths on which Patroni answers 200 for one role only.
_PATRONI_ROLES: Final[dict[str, Wanted]] = {
    **dict.fromkeys(("/primary", "/master", "/leader", "/read-write"), "primary"),
    **dict.fromkeys(("/replica", "/sync", "/synchronous", "/async", "/asynchronous"), "replica"),
}


def _fill(template: str, host: str, port: int) -> str:
    return template.replace("{host}", host).replace("{port}", str(port))


def _parse_http(text: str) -> str:
    url = _fill(text, "host", 1)
    if not re.match(r"https?://", url, re.IGNORECASE):
        raise BadValue(f"{quoted(text)} is not an http:// or https:// URL", _EXAMPLE)
    if "@" in url:
        raise BadValue("a check's URL takes no user or password", "use `command`, with curl")
    if unknown := re.search(r"\{[^}]*\}?|\}", url):
        raise BadValue(f"{quoted(unknown[0])} is not known", "use {host} or {port}")
    if not re.fullmatch(r"[!-~]+", url):
        raise BadValue("the URL has a space, or a character outside ASCII", "percent-encode it")
    parse_url_address(url)
    return text


class Check(Section, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """How a backend's hosts are checked. With no `http` or `command`, the URL's protocol asks."""

    http: Annotated[str, _parse_http] = ""
    command: tuple[str, ...] = ()
    # What a host that passes is. None: what the URL, or else Patroni's path, says.
    role: Literal["primary", "replica", "any"] | None = None
    interval_ms: Annotated[int, integer(MIN_INTERVAL_MS, 3_600_000)] = 1000
    timeout_ms: Annotated[int, integer(100, 60_000)] = 2000
    fall: Annotated[int, integer(1, 100)] = 2
    rise: Annotated[int, integer(1, 100)] = 1

    def __post_init__(self) -> None:
        if self.http and self.command:
            raise BadValue("is set beside `http`", "keep one of the two", key="command")

    @property
    def is_external(self) -> bool:
        """Whether it asks something other than the database itself."""
        return bool(self.http or self.command)

    def url_for(self, host: Address) -> str:
        return _fill(self.http, str(host).rpartition(":")[0], host.port)

    def command_for(self, host: Address) -> list[str]:
        return [_fill(word, *host) for word in self.command]

    def wanted(self, url: TcpUrl) -> Wanted:
        """The role that this check looks for among the hosts of `url`. Raises BadValue."""
        if not self.is_external and not url.wanted:
            raise BadValue("has nothing to ask", "add `http` or `command`, or a role to the URL")
        if self.is_external:
            if url.wanted == "prefer-replica":
                remedy = "remove `http` or `command`, or ask for standby"
                raise BadValue("tells only one role, and prefer-standby needs both", remedy)
            asked = {(self.url_for(host), *self.command_for(host)) for host in url.hosts}
            if len(asked) < len(url.hosts):
                raise BadValue("asks the same for two hosts", "put {host} or {port} in it")
        path = urlsplit(_fill(self.http, "host", 1)).path.rstrip("/")
        own = self.role or _PATRONI_ROLES.get(path)
        if own and url.wanted and own != url.wanted:
            cause = f"looks for the role {own}, and the URL for {url.wanted}"
            raise BadValue(cause, "make the two agree")
        return own or url.wanted or "any"
