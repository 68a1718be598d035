"""Hosts and ports, as people write them."""

import ipaddress
import re
from typing import NamedTuple
from urllib.parse import urlsplit

from tunnelplane.config.errors import BadValue, quoted

_LABEL = re.compile(r"(?!-)[a-z0-9_-]{1,63}(?<!-)")
_MAX_HOST_CHARACTERS = 253
_DEFAULT_PORTS = {"http": 80, "ws": 80, "https": 443, "wss": 443}
_FORM = "write HOST:PORT, such as 127.0.0.1:50051 or [::1]:50051"


class BothLoopbacks(str):
    """The host of a bare port. It reads 127.0.0.1, and a listener binds ::1 too."""


LOOPBACKS = BothLoopbacks("127.0.0.1")


class Address(NamedTuple):
    """A host and a port."""

    host: str  # an IPv6 address has no brackets here
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"


class WebSocketAddress(Address):
    """The address of a gateway whose links travel inside WebSockets. As text, it is a URL."""

    secure = False
    path = "/"

    def __str__(self) -> str:
        return f"{'wss' if self.secure else 'ws'}://{super().__str__()}{self.path}"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, WebSocketAddress) and str(self) == str(other)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return hash(str(self))


class UnixAddress(Address):
    """The address of a relay's Unix socket, which stands in for a gateway without TLS."""

    path = ""

    def __str__(self) -> str:
        return f"unix://{self.path}"


def parse_host(text: str) -> str:
    """An IP address, or a host name in lower-case ASCII. Raises ValueError."""
    text = text.strip()
    try:
        return str(ipaddress.ip_address(text.removeprefix("[").removesuffix("]")))
    except ValueError:
        pass
    try:
        name = text.encode("idna").decode().lower() if len(text) <= _MAX_HOST_CHARACTERS else ""
    except UnicodeError:
        name = ""
    labels = name.removesuffix(".").split(".")
    # A name that ends in a number is a mistyped IPv4 address, which resolvers may guess at.
    if labels[-1].isdigit() or not all(_LABEL.fullmatch(label) for label in labels):
        raise BadValue(
            f"{quoted(text)} is not a host name or an IP address",
            "write one such as db.example.com, 10.0.0.5 or [::1]",
        )
    return name


def parse_address(text: str, default_host: str | None = None) -> Address:
    """Read `HOST:PORT` or `[IPV6]:PORT`; with a `default_host`, `PORT` and `:PORT` too.

    Port 0 asks a listener for any free port. Raises ValueError.
    """
    text = text.strip()
    if "/" in text:
        raise BadValue("an address takes no scheme or path", _FORM)
    host, colon, port = text.rpartition(":")
    if not port or text.endswith("]") or not (colon or port.isdigit()):
        raise BadValue(f"{quoted(text)} has no port", _FORM)
    if ":" in host and not (host.startswith("[") and host.endswith("]")):
        raise BadValue(f"{quoted(text)} has several colons outside brackets", _FORM)
    port = port.strip()
    if not re.fullmatch(r"[0-9]{1,5}", port) or int(port) > 65535:
        raise BadValue(f"{quoted(text)} has no valid port", "use a number up to 65535")
    if host:
        return Address(parse_host(host), int(port))
    if default_host is None:
        raise BadValue(f"{quoted(text)} has no host", _FORM)
    return Address(default_host, int(port))


def parse_listen_address(text: str) -> Address:
    """A bare port is on loopback. `:PORT` is on every interface, as in Aether's files."""
    return parse_address(text, "0.0.0.0" if text.strip().startswith(":") else LOOPBACKS)


def parse_gateway_addresses(text: str) -> tuple[Address, ...]:
    """One address, or several with commas between them. Raises ValueError."""
    # `dns:///` is gRPC's own spelling, which Aether's files may use.
    parts = (part.strip().removeprefix("dns:///") for part in text.strip(", ").split(","))
    return tuple(dict.fromkeys(map(_parse_gateway_address, parts)))


def parse_gateways_or_relay(text: str) -> tuple[Address, ...]:
    """Only the user may name a local socket: a token or a profile may not. Raises ValueError."""
    if not re.search(r"(^|,)\s*unix:", text, re.IGNORECASE):
        return parse_gateway_addresses(text)
    if not (found := re.fullmatch(r"unix://(/[^,\0]+)", text.strip(), re.IGNORECASE)):
        raise BadValue("a socket is given alone, by its absolute path", "write unix:///PATH")
    address = UnixAddress("localhost", 0)
    address.path = found[1]
    return (address,)


def _parse_gateway_address(text: str) -> Address:
    scheme, separator, rest = text.partition("://")
    if not separator:
        return parse_dial_address(text, "127.0.0.1")
    if scheme.lower() not in ("ws", "wss") or "@" in rest:
        remedy = f"{_FORM}; or wss://HOST/PATH for a link inside a WebSocket"
        raise BadValue("an address takes no scheme but ws:// or wss://, and no login", remedy)
    authority, _, path = rest.partition("/")
    if "?" in authority or "#" in authority:
        raise BadValue("the URL takes no query or fragment", "write wss://HOST/PATH")
    address = WebSocketAddress(*parse_url_address(f"{scheme}://{authority}"))
    address.secure, address.path = scheme.lower() == "wss", parse_websocket_path(f"/{path}")
    return address


def parse_websocket_path(text: str) -> str:
    if not re.fullmatch(r"/[A-Za-z0-9._~/-]{0,200}", text):
        remedy = "write one such as /tunnelplane, of up to 200 letters, digits and . _ ~ - /"
        raise BadValue("the WebSocket's path is not a plain one", remedy)
    return text


def parse_dial_address(text: str, default_host: str | None = None) -> Address:
    address = parse_address(text, default_host)
    if not address.port:
        raise BadValue("port 0 cannot be dialled", "give the port that the server listens on")
    return address


def parse_url_address(url: str) -> Address:
    """The host and port that a URL names. Raises ValueError."""
    try:
        parts = urlsplit(url)
    except ValueError:
        raise BadValue("the URL's host is malformed", "write SCHEME://HOST:PORT") from None
    authority = parts.netloc.rpartition("@")[2]
    if parts.scheme in _DEFAULT_PORTS and ":" not in authority.rpartition("]")[2]:
        authority += f":{_DEFAULT_PORTS[parts.scheme]}"
    return parse_dial_address(authority)
