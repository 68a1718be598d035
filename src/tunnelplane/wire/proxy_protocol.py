"""The PROXY protocol's header, versions 1 and 2, which tells a server its client's address."""

import re
import struct
from ipaddress import IPv4Address, IPv6Address
from typing import Final, NamedTuple

from tunnelplane.wire.forwarded import IpAddress, Peer, unmapped
from tunnelplane.wire.limits import KIB

MAX_PROXY_HEADER_BYTES: Final = 4 * KIB

_V1: Final = b"PROXY "
_MAX_V1_BYTES: Final = 107
_V1_LINE: Final = re.compile(rb"PROXY TCP([46]) ([\w.:]+) ([\w.:]+) (\d{1,5}) (\d{1,5})")
_V2: Final = b"\r\n\r\n\0\r\nQUIT\n"
_V2_HEAD: Final = struct.Struct("!12sBBH")
_LOCAL, _PROXY = 0x20, 0x21
_TCP4, _TCP6 = 0x11, 0x21
_ADDRESSES: Final = {_TCP4: struct.Struct("!4s4sHH"), _TCP6: struct.Struct("!16s16sHH")}
_MALFORMED: Final = "its PROXY header is malformed"


class ProxyHeader(NamedTuple):
    """A header's size, and its client. A front's own connection, such as a check, names none."""

    size: int
    client: Peer | None


def parse_header(data: bytes) -> ProxyHeader | None:
    """The header that `data` starts with, or None until it is whole. Raises ValueError."""
    if data.startswith(_V1):
        return _parse_v1(data)
    if data.startswith(_V2):
        return _parse_v2(data)
    if _V1.startswith(data) or _V2.startswith(data):
        return None
    raise ValueError("it sent no PROXY header")


def _parse_v1(data: bytes) -> ProxyHeader | None:
    line, end, _ = data[:_MAX_V1_BYTES].partition(b"\r\n")
    if not end and len(data) < _MAX_V1_BYTES:
        return None
    if end and line.startswith(b"PROXY UNKNOWN"):
        return ProxyHeader(len(line) + 2, None)
    found = _V1_LINE.fullmatch(line)
    if not (end and found) or max(int(found[4]), int(found[5])) > 65535:
        raise ValueError(_MALFORMED)
    kind = IPv4Address if found[1] == b"4" else IPv6Address
    try:
        source, _destination = kind(found[2].decode()), kind(found[3].decode())
    except ValueError:
        raise ValueError(_MALFORMED) from None
    return ProxyHeader(len(line) + 2, Peer(unmapped(source), int(found[4])))


def _parse_v2(data: bytes) -> ProxyHeader | None:
    if len(data) < _V2_HEAD.size:
        return None
    _, command, family, length = _V2_HEAD.unpack_from(data)
    addresses = _ADDRESSES.get(family) if command == _PROXY else None
    if command not in (_LOCAL, _PROXY) or (addresses and length < addresses.size):
        raise ValueError(_MALFORMED)
    if (size := _V2_HEAD.size + length) > MAX_PROXY_HEADER_BYTES:
        raise ValueError(f"its PROXY header exceeds {MAX_PROXY_HEADER_BYTES} bytes")
    if len(data) < size:
        return None
    if addresses is None:
        return ProxyHeader(size, None)
    packed, _, port, _ = addresses.unpack_from(data, _V2_HEAD.size)
    source = IPv4Address(packed) if family == _TCP4 else IPv6Address(packed)
    return ProxyHeader(size, Peer(unmapped(source), port))


def encode_header(version: str, client: Peer | None, server: Peer | None) -> bytes:
    """`version` is v1 or v2. An unknown server is written as zeros."""
    if client is None:
        return b"PROXY UNKNOWN\r\n" if version == "v1" else _V2_HEAD.pack(_V2, _PROXY, 0, 0)
    server = server or Peer(type(client.host)(0), 0)
    source, destination = client.host, server.host
    if source.version != destination.version:
        source, destination = _as_ipv6(source), _as_ipv6(destination)
    if version == "v1":
        line = f"TCP{source.version} {source} {destination} {client.port} {server.port}\r\n"
        return _V1 + line.encode()
    family = _TCP4 if source.version == 4 else _TCP6
    body = _ADDRESSES[family].pack(source.packed, destination.packed, client.port, server.port)
    return _V2_HEAD.pack(_V2, _PROXY, family, len(body)) + body


def _as_ipv6(host: IpAddress) -> IPv6Address:
    return host if isinstance(host, IPv6Address) else IPv6Address(f"::ffff:{host}")
