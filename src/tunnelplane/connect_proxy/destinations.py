"""Destinations, in the one spelling that permissions are signed with."""

import ipaddress
import re
from typing import Final

from tunnelplane.config.addresses import Address
from tunnelplane.config.errors import BadValue, quoted

DEFAULT_PORT: Final = 443
# A host name of 253 characters, and a port.
MAX_DESTINATION_CHARACTERS: Final = 260

_FORM: Final = re.compile(r"(?:\[(?P<ipv6>[^\]]*)\]|(?P<name>[^:\[\]@/\\?#]+))(?::(?P<port>.*))?")


def parse_destination(text: str) -> Address:
    """Trim, lower the case, and default the port. `str` of the result is the normal form."""
    text = text.strip().lower()
    if _is_ipv6(text):
        return Address(text, DEFAULT_PORT)
    fits = len(text) <= MAX_DESTINATION_CHARACTERS and text.isprintable() and " " not in text
    if fits and (found := _FORM.fullmatch(text)):
        host = found["name"] or found["ipv6"]
        port = str(DEFAULT_PORT) if found["port"] is None else found["port"]
        is_port = port.isascii() and port.isdigit() and 0 < int(port) <= 65535
        if is_port and (found["name"] or _is_ipv6(host)):
            return Address(host, int(port))
    raise BadValue(f"{quoted(text)} is not a destination", "write HOST, HOST:PORT or [IPV6]:PORT")


def parse_exact_destination(text: str) -> Address:
    """A destination that an administrator wrote, who may have taken `*` for a wildcard."""
    destination = parse_destination(text)
    if "*" in destination.host or destination.host.startswith("."):
        cause = f"{quoted(text)} would match no host, since destinations have no wildcards"
        raise BadValue(cause, "name each host")
    return destination


def _is_ipv6(text: str) -> bool:
    try:
        return ipaddress.IPv6Address(text).scope_id is None
    except ValueError:
        return False
