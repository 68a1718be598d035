"""A client's address, as proxies pass it on in X-Forwarded-For."""

import re
from collections.abc import Iterable, Sequence
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address
from typing import Final, NamedTuple

IpAddress = IPv4Address | IPv6Address
Networks = Sequence[IPv4Network | IPv6Network]

# Some proxies add the port.
_PEER: Final = re.compile(r"\[(.*)\](?::([0-9]+))?|([^:]*):([0-9]+)|(.*)", re.DOTALL)


class Peer(NamedTuple):
    """An IP address and a port, which is 0 if it is not known."""

    host: IpAddress
    port: int

    def is_in(self, networks: Networks) -> bool:
        return any(self.host in network for network in networks)


def unmapped(host: IpAddress) -> IpAddress:
    return getattr(host, "ipv4_mapped", None) or host


def parse_peer(text: str) -> Peer | None:
    """Read an IP address, with or without a port. None if it is something else."""
    found = _PEER.fullmatch(text)
    assert found
    try:
        host = ip_address((found[1] or found[3] or found[5] or "").partition("%")[0])
        port = int(found[2] or found[4] or 0)
    except ValueError:
        return None
    return Peer(unmapped(host), port if port <= 65535 else 0)


def header_values(headers: Iterable[tuple[bytes, bytes]], name: bytes) -> list[str]:
    joined = b",".join(value for found, value in headers if found == name).decode("latin-1")
    return [value for part in joined.split(",") if (value := part.strip())]


def nearest_untrusted(hops: Sequence[str], trusted: Networks) -> Peer | None:
    """The last of `hops` that is not a trusted proxy, since it could have forged any before it.

    None if a trusted proxy names something that is not an address.
    """
    peer = None
    for hop in reversed(hops):
        if (peer := parse_peer(hop)) is None or not peer.is_in(trusted):
            break
    return peer
