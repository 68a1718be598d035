"""Answering a datagram from the address that it was sent to, on a socket that has several.

A source on such a socket has one more item at its end: our own address, packed.
"""

import socket
import sys
from typing import Any, Final

Source = tuple[Any, ...]

# Python names it only from 3.12.
_IP_PKTINFO: Final = 8
_CONTROL_BYTES: Final = 128
_MULTICAST: Final = 0xFF


def is_needed(sock: socket.socket) -> bool:
    return sys.platform == "linux" and sock.getsockname()[0] in ("0.0.0.0", "::")


def ask_for(sock: socket.socket) -> None:
    """Have the kernel say where each datagram was sent. An IPv6 socket takes IPv4 too."""
    if sys.platform == "linux" and is_needed(sock):
        sock.setsockopt(socket.IPPROTO_IP, _IP_PKTINFO, 1)
        if sock.family == socket.AF_INET6:
            sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_RECVPKTINFO, 1)


def receive(sock: socket.socket, into: memoryview) -> tuple[int, Source]:
    if sys.platform == "linux":
        size, control, _, source = sock.recvmsg_into([into], _CONTROL_BYTES)
        by_level = {level: data for level, _, data in control}
        if data := by_level.get(socket.IPPROTO_IP):
            return size, (*source, data[4:8])
        if (data := by_level.get(socket.IPPROTO_IPV6)) and data[0] != _MULTICAST:
            return size, (*source, data[:16])
        return size, source
    else:
        return sock.recvfrom_into(into)


def send(sock: socket.socket, data: bytearray, source: Source) -> int:
    if sys.platform == "linux" and isinstance(ours := source[-1], bytes):
        control = (
            (socket.IPPROTO_IP, _IP_PKTINFO, bytes(4) + ours + bytes(4))
            if len(ours) == 4
            else (socket.IPPROTO_IPV6, socket.IPV6_PKTINFO, ours + bytes(4))
        )
        return sock.sendmsg([data], [control], 0, source[:-1])
    return sock.sendto(data, source)
