"""Whose request it is, and whether that address may use the admin address. No I/O."""

import re
from collections.abc import Iterable
from datetime import datetime
from ipaddress import IPv4Address, IPv6Address, ip_address

from tunnelplane.config.admin import GatewayAdmin, Listed

_Address = IPv4Address | IPv6Address
_Headers = Iterable[tuple[bytes, bytes]]

# Some proxies add the port.
_HOST = re.compile(r"\[(.*)\](?::\d+)?|([^:]*):\d+|(.*)", re.DOTALL)


def client_address(admin: GatewayAdmin, peer: str, headers: _Headers) -> _Address | None:
    """The nearest hop that is not a trusted proxy. That hop could have forged any before it.

    None if a proxy names something that is not an address.
    """
    hops = _values(headers, b"x-forwarded-for") or _values(headers, b"x-real-ip")[-1:]
    address = _parse(peer)
    while hops and address and any(address in proxies for proxies in admin.trusted_proxies):
        address = _parse(hops.pop())
    return address


def why_blocked(admin: GatewayAdmin, address: _Address | None, now: datetime) -> str | None:
    if address is None:
        return "a trusted proxy gave a client address that is not valid"

    def is_on(entries: Iterable[Listed]) -> bool:
        return any(
            address in entry.ip_pattern and not (entry.expires_at and entry.expires_at <= now)
            for entry in entries
        )

    if admin.whitelist_enabled:
        return None if is_on(admin.whitelist) else f"{address} is not on admin.whitelist"
    if is_on(admin.blacklist) and not (admin.whitelist_priority and is_on(admin.whitelist)):
        return f"{address} is on admin.blacklist"
    return None


def _values(headers: _Headers, name: bytes) -> list[str]:
    joined = b",".join(value for found, value in headers if found == name).decode("latin-1")
    return [value for part in joined.split(",") if (value := part.strip())]


def _parse(text: str) -> _Address | None:
    found = _HOST.fullmatch(text)
    try:
        address = ip_address(found[found.lastindex or 0].partition("%")[0] if found else "")
    except ValueError:
        return None
    return getattr(address, "ipv4_mapped", None) or address
