"""A shared UDP socket of the C pump, which knows a source by its `struct sockaddr`."""

import socket
import struct
from collections.abc import Callable
from typing import Final

from tunnelplane.core.native import _pump
from tunnelplane.core.pump import SourceAddress

# Family, port and host, and for IPv6 the scope. Port and host are in network order.
_IPV4: Final = struct.Struct("=HH4s8x")
_IPV6: Final = struct.Struct("=HH4x16sI")


class NativePort:
    """A datagram port of the C pump. The C of `attach_source` uses its `handle` and `pack`."""

    def __init__(
        self,
        engine: _pump.Engine,
        sock: socket.socket,
        on_datagram: Callable[[SourceAddress, bytes], None],
    ) -> None:
        self.handle = engine.new_port(sock)
        self.close = self.handle.close
        self._family = sock.family
        self._layout = _IPV6 if sock.family == socket.AF_INET6 else _IPV4
        self._on_datagram = on_datagram
        self.handle.listener = self

    @property
    def dropped(self) -> int:
        return self.handle.dropped

    def pack(self, source: SourceAddress) -> bytes:
        ours = b""
        if isinstance(source[-1], bytes):
            source, ours = source[:-1], source[-1]
        host = socket.inet_pton(self._family, source[0].partition("%")[0])
        scope = source[3:] or (0,) if self._layout is _IPV6 else ()
        return self._layout.pack(self._family, socket.htons(source[1]), host, *scope) + ours

    def on_event(self, _kind: int, address_size: int, data: bytes, _stream: object) -> None:
        _, port, host, *scope = self._layout.unpack_from(data)
        source: SourceAddress = (socket.inet_ntop(self._family, host), socket.ntohs(port))
        source = (*source, 0, *scope) if scope else source
        ours = data[self._layout.size : address_size]
        self._on_datagram((*source, ours) if ours else source, data[address_size:])
