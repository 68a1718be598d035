"""Whose request it is, and whether that address may use the admin address. No I/O."""

from collections.abc import Iterable
from datetime import datetime
from ipaddress import IPv4Address, IPv6Address

from tunnelplane.config.admin import GatewayAdmin, Listed
from tunnelplane.wire.forwarded import header_values, nearest_untrusted

_Address = IPv4Address | IPv6Address
_Headers = Iterable[tuple[bytes, bytes]]


def client_address(admin: GatewayAdmin, peer: str, headers: _Headers) -> _Address | None:
    """The nearest hop that is not a trusted proxy. That hop could have forged any before it.

    None if a proxy names something that is not an address.
    """
    hops = header_values(headers, b"x-forwarded-for") or header_values(headers, b"x-real-ip")[-1:]
    client = nearest_untrusted([*hops, peer], admin.trusted_proxies)
    return client.host if client else None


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
