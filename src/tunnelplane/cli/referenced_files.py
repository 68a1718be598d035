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
from tunnelplane.core.pump_choice import open_pump
from tunnelplane.net.tls import TlsFileError, TlsFiles
from tunnelplane.net.x509 import expiry_of


@contextmanager
def blame(document: Document, *key: str | int) -> Iterator[None]:
    """Report an error in a file or URL at the key that names it."""
    try:
        yield
    except ConfigError as error:
        cause = f"{error.file} {error.cause}" if error.file else error.cause
        raise document.error(key, cause, error.remedy) from None


def check_tls_files(document: Document, section: KeyPath, files: TlsFiles) -> None:
    """Load the files into the pump that a process would run."""
    ca_key = "client_ca_file" if files.server else "ca_file"
    keys = {"certificate": "cert_file", "key": "key_file", "ca": ca_key}
    if error := trio.run(_find_fault, files):
        with blame(document, *section, keys[error.part]):
            raise error
    expiry = expiry_of(read_text(files.certificate)) if files.certificate else None
    if expiry is not None and expiry < time.time():
        cause = time.strftime("the certificate expired on %Y-%m-%d", time.gmtime(expiry))
        raise document.error((*section, "cert_file"), cause, "renew it")


async def _find_fault(files: TlsFiles) -> TlsFileError | None:
    async with open_pump() as pump:
        try:
            files.check_each(pump.tls_context)
            if files.certificate:
                files.load(pump.tls_context)
        except TlsFileError as error:
            return error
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
