"""TLS for a link, on the standard library. No I/O: bytes go in and come out."""

import os
import ssl
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Protocol

from tunnelplane.core.pump import LinkEnd, LinkFault, TlsError, TlsSettings
from tunnelplane.wire.limits import KIB

_RECORD_BYTES = 16 * KIB


class TlsFailure(Exception):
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
    def start(self, server_name: str | None) -> Tls: ...


def _load(settings: TlsSettings) -> ssl.SSLContext:
    context = ssl.SSLContext(
        ssl.PROTOCOL_TLS_SERVER if settings.server else ssl.PROTOCOL_TLS_CLIENT
    )
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.options |= ssl.OP_NO_RENEGOTIATION
    context.set_alpn_protocols(["h2"])
    if settings.ca is not None:
        with _loading("the CA"):
            context.load_verify_locations(cadata=settings.ca.encode("ascii", "ignore").decode())
        context.verify_mode = ssl.CERT_REQUIRED
    elif not settings.server:
        context.load_default_certs()
    if settings.server or settings.certificate is not None or settings.key is not None:
        with _loading("the certificate and key"), identity_file(settings) as path:
            # Without a password, OpenSSL would ask the terminal for one.
            context.load_cert_chain(path, password="")
    return context


@contextmanager
def _loading(what: str) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError) as error:
        raise TlsError(f"cannot load {what}: {_reason(error)}") from error


@contextmanager
def identity_file(settings: TlsSettings) -> Iterator[str]:
    """A file with the certificate and key, for OpenSSL. Where it can be, it is on no disk."""
    content = f"{settings.certificate or ''}\n{settings.key or ''}\n".encode()
    if sys.platform == "linux" and os.path.isdir("/proc/self/fd"):
        with open(os.memfd_create("key"), "wb", buffering=0) as file:
            file.write(content)
            yield f"/proc/self/fd/{file.fileno()}"
    else:
        with tempfile.TemporaryDirectory() as directory:
            path = Path(directory, "key.pem")
            path.write_bytes(content)
            yield str(path)


def _reason(error: Exception) -> str:
    reason: str | None = getattr(error, "reason", None)
    return reason.lower().replace("_", " ") if reason else "it is not valid, unencrypted PEM"


def _failure(error: ssl.SSLError) -> TlsFailure:
    if isinstance(error, ssl.SSLCertVerificationError):
        return TlsFailure(LinkFault.CERTIFICATE, error.verify_message)
    return TlsFailure(LinkFault.TLS, _reason(error) if error.reason else str(error))


class StandardContext:
    def __init__(self, settings: TlsSettings) -> None:
        self._context = _load(settings)

    def start(self, server_name: str | None) -> "StandardTls":
        try:
            return StandardTls(self._context, server_name)
        except ValueError:
            raise TlsFailure(LinkFault.TLS, f"{server_name!r} is not a valid name") from None


class StandardTls:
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
