"""Checks of the files that a config names, with errors that point at the config's line."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import trio

from tunnelplane.config.document import Document, KeyPath
from tunnelplane.config.errors import ConfigError
from tunnelplane.config.text import read_text
from tunnelplane.core.pump import TlsError, TlsSettings
from tunnelplane.core.pump_choice import open_pump
from tunnelplane.gateway.certificates import expiry_of


@contextmanager
def blame(document: Document, *key: str | int) -> Iterator[None]:
    """Report an error in a file or URL at the key that names it."""
    try:
        yield
    except ConfigError as error:
        cause = f"{error.file} {error.cause}" if error.file else error.cause
        raise document.error(key, cause, error.remedy) from None


def check_tls_files(
    document: Document,
    section: KeyPath,
    *,
    server: bool,
    cert_file: Path | None,
    key_file: Path | None,
    ca_file: Path | None,
) -> None:
    """Load the files into the pump that a process would run."""

    def read(key: str, path: Path | None, label: str) -> str | None:
        if path is None:
            return None
        with blame(document, *section, key):
            text = read_text(path)
            if f"{label}-----" not in text:
                cause = f"holds no {label.lower()} in PEM form"
                raise ConfigError(cause, "check that it is the right file", file=path)
        return text

    def load(key: str, settings: TlsSettings, remedy: str) -> None:
        if cause := trio.run(_why_not_loadable, settings):
            raise document.error((*section, key), cause, remedy)

    ca_key = "client_ca_file" if server else "ca_file"
    certificate = read("cert_file", cert_file, "CERTIFICATE")
    key = read("key_file", key_file, "PRIVATE KEY")
    if ca := read(ca_key, ca_file, "CERTIFICATE"):
        load(ca_key, TlsSettings(server=False, ca=ca), "give the authority's certificate")
    if certificate:
        load("cert_file", TlsSettings(server=False, ca=certificate), "give a whole certificate")
        if (expiry := expiry_of(certificate)) is not None and expiry < time.time():
            cause = time.strftime("the certificate expired on %Y-%m-%d", time.gmtime(expiry))
            raise document.error((*section, "cert_file"), cause, "renew it")
        remedy = "give the private key of cert_file, without a passphrase"
        load("key_file", TlsSettings(server, certificate, key), remedy)


async def _why_not_loadable(settings: TlsSettings) -> str | None:
    async with open_pump() as pump:
        try:
            pump.tls_context(settings)
        except TlsError as error:
            return str(error)
    return None


def check_log_path(document: Document, key: KeyPath, path: Path) -> None:
    """Without creating the file, which would then belong to whoever ran the check."""
    if os.path.isdir(path):
        cause, remedy = f"{path} is a directory", "name a file"
    elif not os.path.isdir(path.parent):
        cause, remedy = f"the directory {path.parent} does not exist", "create it"
    elif not os.access(path if os.path.exists(path) else path.parent, os.W_OK):
        cause, remedy = f"{path} cannot be written", "let the user who runs it write to it"
    else:
        return
    raise document.error(key, cause, remedy)
