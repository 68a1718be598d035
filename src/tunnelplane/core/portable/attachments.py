"""The local sockets that an endpoint can carry."""

import socket
from collections.abc import Callable
from contextlib import suppress
from typing import Final, Protocol

from trio.lowlevel import wait_writable

from tunnelplane.core.callbacks import call_logged
from tunnelplane.core.portable.scheduler import Scheduler, Watch
from tunnelplane.core.pump import Ending, EndpointEnd, SourceAddress
from tunnelplane.net import reply_address

_DATAGRAMS_PER_TURN: Final = 64
# The `write` of an endpoint.
Write = Callable[[bytes | memoryview], int]


class Carried(Protocol):
    """What a stream socket is attached to: an endpoint or a pipe."""

    scheduler: Scheduler
    end: EndpointEnd | None

    def room(self) -> int: ...
    def credit(self) -> int: ...
    def emit(self, data: bytes | memoryview) -> int: ...
    def write_eof(self) -> None: ...
    def deliver(self) -> bool: ...
    def stop(self, ending: Ending, errno: int = 0) -> None: ...


class Attachment:
    """The local side of an endpoint, to which it delivers what it receives."""

    __slots__ = ()

    def send(self, data: bytearray) -> int:
        """Return how much the socket took."""
        raise NotImplementedError

    def send_eof(self) -> None:
        """Only a byte stream has an end to pass on."""

    def read_on(self) -> None:
        """The endpoint has room again. Only a byte stream waits for that."""

    def close(self) -> None:
        raise NotImplementedError


class StreamSocket(Attachment):
    """A byte stream's socket, which is read only while its endpoint or pipe has room."""

    __slots__ = ("_at_eof", "_endpoint", "_readable", "_sock", "_writable")

    def __init__(self, endpoint: Carried, sock: socket.socket) -> None:
        self._endpoint = endpoint
        self._sock = sock
        self._at_eof = False
        self._readable = endpoint.scheduler.watch_readable(sock, self._read)
        self._writable = Watch(endpoint.scheduler, sock, wait_writable, endpoint.deliver)
        self._readable.start()

    def send(self, data: bytearray) -> int:
        try:
            return self._sock.send(data)
        except BlockingIOError:
            self._writable.start()
        except OSError as error:
            self._fail_writing(error)
        return 0

    def send_eof(self) -> None:
        try:
            self._sock.shutdown(socket.SHUT_WR)
        except OSError as error:
            self._fail_writing(error)

    def read_on(self) -> None:
        if not self._at_eof:
            self._readable.start()

    def close(self) -> None:
        self._readable.close()
        self._writable.close()

    def _read(self) -> bool:
        endpoint, scratch = self._endpoint, self._endpoint.scheduler.scratch
        if not (room := endpoint.room()):
            return False
        try:
            size = self._sock.recv_into(scratch, room)
        except BlockingIOError:
            return True
        except OSError as error:
            endpoint.stop(Ending.SOCKET_ERROR, error.errno or 0)
            return False
        if size:
            endpoint.emit(scratch[:size])
        else:
            self._at_eof = True
            endpoint.write_eof()
        return size > 0

    def _fail_writing(self, error: OSError) -> None:
        """Send what the program wrote before it closed, which often says why it did."""
        endpoint, scratch = self._endpoint, self._endpoint.scheduler.scratch
        with suppress(OSError):
            while endpoint.end is None and (room := min(endpoint.credit(), len(scratch))):
                if not (size := self._sock.recv_into(scratch, room)):
                    break
                endpoint.emit(scratch[:size])
        endpoint.stop(Ending.SOCKET_ERROR, error.errno or 0)


class PortablePort:
    """A `DatagramPort`: a UDP socket, and the endpoint for each attached source."""

    # Python is called for each datagram as it is read, so only the kernel can drop any.
    dropped = 0

    def __init__(
        self,
        scheduler: Scheduler,
        sock: socket.socket,
        on_datagram: Callable[[SourceAddress, bytes], object],
    ) -> None:
        self.sources: dict[SourceAddress, Write] = {}
        self._sock: socket.socket | None = sock
        self._scratch = scheduler.scratch
        self._on_datagram = on_datagram
        self._receive: Callable[[socket.socket, memoryview], tuple[int, SourceAddress]] = (
            reply_address.receive if reply_address.is_needed(sock) else socket.socket.recvfrom_into
        )
        self._readable = scheduler.watch_readable(sock, self._read)
        self._readable.start()

    def send(self, data: bytearray, source: SourceAddress | None) -> int:
        if self._sock is None:
            return 0
        try:
            return reply_address.send(self._sock, data, source) if source else self._sock.send(data)
        except OSError:
            return 0

    def close(self) -> None:
        self._sock = None
        self._readable.close()

    def _read(self) -> bool:
        for _ in range(_DATAGRAMS_PER_TURN):
            if self._sock is None:
                break
            try:
                size, source = self._receive(self._sock, self._scratch)
            except OSError:
                # Nothing is left, or this is an ICMP error about an earlier datagram.
                break
            if write := self.sources.get(source):
                write(self._scratch[:size])
            else:
                call_logged(self._on_datagram, source, bytes(self._scratch[:size]))
        return True


class DatagramSocket(Attachment):
    """A connected socket: a port whose every datagram is for one endpoint."""

    def __init__(self, scheduler: Scheduler, sock: socket.socket, write: Write) -> None:
        self._port = PortablePort(scheduler, sock, lambda _, data: write(data))

    def send(self, data: bytearray) -> int:
        return self._port.send(data, None)

    def close(self) -> None:
        self._port.close()


class Source(Attachment):
    """One sender's address on a port that many endpoints share."""

    def __init__(self, port: PortablePort, address: SourceAddress, write: Write) -> None:
        self._write = port.sources[address] = write
        self._port = port
        self._address = address

    def send(self, data: bytearray) -> int:
        return self._port.send(data, self._address)

    def close(self) -> None:
        if self._port.sources.get(self._address) is self._write:
            del self._port.sources[self._address]
