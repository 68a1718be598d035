"""Loading TLS files, for a pump or for the standard library, and naming the one at fault."""

import functools
import os
import ssl
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Final, Literal, TypeVar

from tunnelplane.config.errors import ConfigError
from tunnelplane.config.text import read_text

TlsPart = Literal["certificate", "key", "ca"]
_Context = TypeVar("_Context")

_MEMORY_DIRECTORY: Final = "/dev/shm"
_REMEDIES: Final[dict[TlsPart, str]] = {
    "certificate": "give a whole certificate",
    "key": "give the certificate's own private key, without a passphrase",
    "ca": "give the authority's certificate",
}


class TlsError(Exception):
    """A certificate, key or CA that cannot be loaded."""


class TlsFileError(ConfigError):
    """A TLS file that cannot be used. `part` says which of the three it is."""

    def __init__(self, part: TlsPart, file: Path | None, cause: str, remedy: str = "") -> None:
        super().__init__(cause, remedy or _REMEDIES[part], file=file)
        self.part = part


@dataclass(frozen=True, slots=True)
class TlsSettings:
    """One side's certificate, key and CA, as PEM text. A pump adds TLS 1.2 or later, and ALPN `h2`.

    A client checks the server's chain against `ca` (else the system's store) and its name. A
    server with a `ca` demands a client certificate signed by it.

    With `any_client_certificate`, a pump's server demands a certificate and proof of its key, but
    checks no chain or expiry, and a client must offer `h2`.
    """

    server: bool
    certificate: str | None = None
    key: str | None = None
    ca: str | None = None
    any_client_certificate: bool = False

    def __repr__(self) -> str:
        return f"TlsSettings(server={self.server})"


@dataclass(frozen=True, slots=True)
class TlsFiles:
    """The paths from which `TlsSettings` are read. Its methods raise TlsFileError."""

    server: bool
    certificate: Path | None = None
    key: Path | None = None
    ca: Path | None = None
    any_client_certificate: bool = False
    # PEM that stands in for the content of `ca`, which is then only named in errors.
    ca_text: str = ""

    def load(self, make: Callable[[TlsSettings], _Context]) -> _Context:
        """Read the files afresh. `make` is a pump's `tls_context`, or `ssl_context`."""
        settings = TlsSettings(
            self.server,
            self._read("certificate"),
            self._read("key"),
            self._read("ca"),
            self.any_client_certificate,
        )
        try:
            return make(settings)
        except TlsError as error:
            self.check_each(make)
            raise TlsFileError("key", self.key or self.certificate, str(error)) from None

    def check_each(self, make: Callable[[TlsSettings], object]) -> None:
        """Try each file alone, since OpenSSL does not say which one it could not use."""
        for part in ("certificate", "ca"):
            if (text := self._read(part)) is not None:
                try:
                    make(TlsSettings(server=False, ca=text))
                except TlsError:
                    cause = "holds no certificate in PEM form"
                    raise TlsFileError(part, getattr(self, part), cause) from None
        if (key := self._read("key")) is not None and "PRIVATE KEY-----" not in key:
            raise TlsFileError("key", self.key, "holds no private key in PEM form")

    def _read(self, part: TlsPart) -> str | None:
        if part == "ca" and self.ca_text:
            return self.ca_text
        path: Path | None = getattr(self, part)
        try:
            # PEM is ASCII, but the comments of a CA bundle may be in any encoding.
            return read_text(path, errors="ignore") if path else None
        except ConfigError as error:
            # The error has no file where the path may be a key's content.
            raise TlsFileError(
                part, path if error.file else None, error.cause, error.remedy
            ) from None


def ssl_context(
    settings: TlsSettings, alpn: str = "", *, python_defaults: bool = True
) -> ssl.SSLContext:
    """A context of the standard library. Raises TlsError.

    Python's defaults obey SSLKEYLOGFILE.
    """
    # An empty text would mean the system's CAs.
    ca = None if settings.ca is None else settings.ca.encode("ascii", "ignore").decode() or "\n"
    with _loading("the CA"), ExitStack() as stack:
        # Only from a file does Python read OpenSSL's TRUSTED CERTIFICATE.
        file = stack.enter_context(_as_file(ca)) if ca and "BEGIN TRUSTED" in ca else None
        text = None if file else ca
        if python_defaults:
            purpose = ssl.Purpose.CLIENT_AUTH if settings.server else ssl.Purpose.SERVER_AUTH
            context = ssl.create_default_context(purpose, cafile=file, cadata=text)
        else:
            side = ssl.PROTOCOL_TLS_SERVER if settings.server else ssl.PROTOCOL_TLS_CLIENT
            context = ssl.SSLContext(side)
            if ca:
                context.load_verify_locations(cafile=file, cadata=text)
            elif not settings.server:
                context.load_default_certs()
    # As in curl, a CA needs no particular extensions, and need not be a root.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    if not settings.server:
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    if ca:
        context.verify_mode = ssl.CERT_REQUIRED
    if alpn:
        context.set_alpn_protocols([alpn])
    if settings.server or settings.certificate is not None or settings.key is not None:
        with _loading("the certificate and key"), identity_file(settings) as path:
            # Without a password, OpenSSL would ask the terminal for one.
            context.load_cert_chain(path, password="")
    return context


def system_context() -> ssl.SSLContext:
    """A client's context that trusts the system's CAs."""
    return _system_context(os.environ.get("SSL_CERT_FILE"))


@functools.lru_cache(maxsize=1)
def _system_context(ca_file: str | None) -> ssl.SSLContext:
    """Loading the system's CAs is slow, so it is done again only for another SSL_CERT_FILE."""
    return ssl_context(TlsSettings(server=False))


@contextmanager
def _loading(what: str) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError) as error:
        raise TlsError(f"cannot load {what}: {describe_tls_error(error)}") from error


def describe_tls_error(error: Exception) -> str:
    reason: str | None = getattr(error, "reason", None)
    return reason.lower().replace("_", " ") if reason else "it is not valid, unencrypted PEM"


def identity_file(settings: TlsSettings) -> AbstractContextManager[str]:
    """A file with the certificate and key, for OpenSSL."""
    return _as_file(f"{settings.certificate or ''}\n{settings.key or ''}\n")


@contextmanager
def _as_file(text: str) -> Iterator[str]:
    """Where it can be, the file is on no disk."""
    descriptor = None
    # conda's Python lacks the function, and a sandbox may refuse it.
    if sys.platform == "linux" and hasattr(os, "memfd_create") and os.path.isdir("/proc/self/fd"):
        with suppress(OSError):
            descriptor = os.memfd_create("key")
    if descriptor is not None:
        with open(descriptor, "wb", buffering=0) as file:
            file.write(text.encode())
            yield f"/proc/self/fd/{descriptor}"
    else:
        memory = _MEMORY_DIRECTORY if os.access(_MEMORY_DIRECTORY, os.W_OK) else None
        with tempfile.TemporaryDirectory(dir=memory) as directory:
            path = Path(directory, "key.pem")
            path.write_bytes(text.encode())
            yield str(path)
