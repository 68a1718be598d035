"""TLS for a link, on the standard library. No I/O: bytes go in and come out."""

import ssl
from collections.abc import Iterator
from typing import Protocol

from tunnelplane.core.floods import EMPTY_RECORD_BURST, EMPTY_RECORDS_PER_SECOND, Allowance
from tunnelplane.core.pump import LinkEnd, LinkFault
from tunnelplane.net.tls import TlsSettings, describe_tls_error, ssl_context
from tunnelplane.wire.limits import KIB

_RECORD_BYTES = 16 * KIB
_RECORD_HEAD_BYTES = 5


class TlsFailure(Exception):
    """An error or a close in TLS, which ends the link."""

    def __init__(self, fault: LinkFault, detail: str) -> None:
        super().__init__(detail)
        self.end = LinkEnd(fault, detail)


class Tls(Protocol):
    """One link's TLS. Its methods raise TlsFailure."""

    established: bool

    def decrypt(self, data: bytes | memoryview, into: bytearray) -> None:
        """Also drives the handshake. What came before a failure is still added."""

    def encrypt(self, data: bytes) -> bytes:
        """The result includes whatever TLS itself has to send."""

    def peer_certificate(self) -> bytes | None: ...


class Context(Protocol):
    """Loaded TLS settings, from which each link starts its own TLS."""

    def start(self, server_name: str | None) -> Tls: ...


class RecordReader:
    """The feeder of a link's TLS. It passes one record at a time, and limits those without data."""

    def __init__(self) -> None:
        self._head = b""
        self._left = 0
        self._empty_records = Allowance(EMPTY_RECORD_BURST, EMPTY_RECORDS_PER_SECOND)

    def decrypt(self, tls: Tls, data: bytes, into: bytearray, now: float) -> Iterator[None]:
        """Yields after each record. Raises TlsFailure."""
        rest = memoryview(data)
        while rest:
            size = 0
            if (missing := _RECORD_HEAD_BYTES - len(self._head)) > 0:
                self._head += rest[:missing]
                self._left, size = int.from_bytes(self._head[3:]), missing
            piece, rest = rest[: size + self._left], rest[size + self._left :]
            self._left -= len(piece) - size
            was_established, before = tls.established, len(into)
            tls.decrypt(piece, into)
            if not self._left:
                self._head = b""
                if was_established and len(into) == before and not self._empty_records.take(now):
                    raise TlsFailure(LinkFault.LIMIT, "too many TLS records that carry no data")
                yield


def _failure(error: ssl.SSLError) -> TlsFailure:
    if isinstance(error, ssl.SSLCertVerificationError):
        return TlsFailure(LinkFault.CERTIFICATE, error.verify_message)
    return TlsFailure(LinkFault.TLS, describe_tls_error(error) if error.reason else str(error))


class StandardContext:
    """A `Context` on Python's ssl module."""

    def __init__(self, settings: TlsSettings) -> None:
        # Without Python's defaults, it accepts the same certificates as the native pump.
        self._context = ssl_context(settings, "h2", python_defaults=False)
        self._context.minimum_version = ssl.TLSVersion.TLSv1_2
        self._context.options |= ssl.OP_NO_RENEGOTIATION

    def start(self, server_name: str | None) -> "StandardTls":
        try:
            return StandardTls(self._context, server_name)
        except ValueError:
            raise TlsFailure(LinkFault.TLS, f"{server_name!r} is not a valid name") from None


class StandardTls:
    """A `Tls` on Python's ssl module, which reads and writes memory."""

    def __init__(self, context: ssl.SSLContext, server_name: str | None) -> None:
        self.established = False
        self._incoming = ssl.MemoryBIO()
        self._outgoing = ssl.MemoryBIO()
        self._ssl = context.wrap_bio(
            self._incoming, self._outgoing, server_name is None, server_name
        )

    def decrypt(self, data: bytes | memoryview, into: bytearray) -> None:
        self._incoming.write(data)
        try:
            if not self.established:
                self._ssl.do_handshake()
                self.established = True
            while self._incoming.pending:
                if not (record := self._ssl.read(_RECORD_BYTES)):
                    raise TlsFailure(LinkFault.CLOSED, "the peer closed the connection")
                into += record
        except ssl.SSLWantReadError:
            pass
        except ssl.SSLError as error:
            raise _failure(error) from error

    def encrypt(self, data: bytes) -> bytes:
        try:
            if data:
                self._ssl.write(data)
        except ssl.SSLError as error:
            raise _failure(error) from error
        return self._outgoing.read()

    def peer_certificate(self) -> bytes | None:
        return self._ssl.getpeercert(binary_form=True) if self.established else None
