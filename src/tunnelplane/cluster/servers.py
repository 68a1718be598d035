"""What the clients of RabbitMQ and Redis have in common."""

import contextlib
import logging
import random
import ssl
from collections.abc import Iterator, Mapping
from pathlib import Path
from urllib.parse import parse_qsl, unquote, urlsplit

from tunnelplane.config.errors import ConfigError
from tunnelplane.logs import get_logger
from tunnelplane.net.tls import TlsFileError, TlsFiles, ssl_context
from tunnelplane.wire import closes

log = get_logger(__name__)

_TLS_OPTIONS = ("certfile", "keyfile", "cafile")


class ServerUrl:
    """A config's `broker` or `registry`. No error quotes it, since it may hold a password."""

    def __init__(self, key: str, url: str, port: int, tls_port: int) -> None:
        self._key = key
        try:
            parts = urlsplit(url)
            secure = parts.scheme in ("amqps", "rediss")
            self.port = parts.port or (tls_port if secure else port)
            (parts.hostname or "").encode("idna")
        except ValueError:
            raise self.error("has a bad host or port") from None
        if not parts.hostname or parts.fragment or "@" in parts.path + parts.query:
            raise self.error("has no host, or a special character in its password")
        self.host = parts.hostname
        self.user = unquote(parts.username or "")
        self.password = unquote(parts.password or "")
        self.path = unquote(parts.path[1:])
        options = dict(parse_qsl(parts.query, keep_blank_values=True))
        if not options.keys() <= set(_TLS_OPTIONS if secure else ()):
            raise self.error(
                "has an option that is not known",
                "remove it: the only ones are cafile, certfile and keyfile, with TLS",
            )
        self.tls = self._tls_context(options) if secure else None

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def error(
        self,
        cause: str,
        remedy: str = "write SCHEME://USER:PASSWORD@HOST:PORT, and percent-encode the password",
    ) -> ConfigError:
        return ConfigError(f"the {self._key} URL {cause}", remedy)

    def _tls_context(self, options: dict[str, str]) -> ssl.SSLContext:
        certificate, key, ca = (
            Path(options[name]) if options.get(name) else None for name in _TLS_OPTIONS
        )
        try:
            return TlsFiles(False, certificate, key, ca).load(ssl_context)
        except TlsFileError as error:
            raise self.error(
                f"names a TLS file that cannot be read (the {error.part} file: {error.cause})",
                "give the full paths of PEM files, and a key that is not encrypted",
            ) from None


@contextlib.contextmanager
def needs_cluster_extra(key: str) -> Iterator[None]:
    try:
        yield
    except ModuleNotFoundError as error:
        raise ConfigError(
            f"this {key} needs the package {error.name}, which is not installed",
            f"run pip install 'tunnelplane[cluster]', or set {key} to memory",
        ) from None


def silence(library: str) -> None:
    """Keep a library's tracebacks off stderr. We log each failure ourselves, once."""
    logging.getLogger(library).addHandler(logging.NullHandler())


def retry_delay() -> float:
    """Gateways are few, so they need jitter but no back-off."""
    return random.uniform(0.25, 0.5)


def describe(error: BaseException) -> str:
    """The root cause of a library's error, in words."""
    while True:
        if isinstance(error, BaseExceptionGroup):
            error = error.exceptions[0]
        elif error.__cause__ and not isinstance(error, TimeoutError) and str(error.__cause__):
            error = error.__cause__
        else:
            return "no answer" if isinstance(error, TimeoutError) else str(error) or repr(error)


def remedy_for(cause: str, by_words: Mapping[str, str], usual: str) -> str:
    """The remedy for the first of a server's own phrases that `cause` holds."""
    return next((remedy for words, remedy in by_words.items() if words in cause), usual)


class ServerHealth:
    """Whether a broker or registry works. It logs each change, and none of the retries between."""

    def __init__(self, part: str) -> None:
        self._part = part
        self._cause: str | None = ""

    def failed(self, cause: str, remedy: str) -> closes.Close:
        if cause != self._cause:
            log.warning(f"{self._part} unavailable", cause=cause, remedy=remedy)
        self._cause = cause
        return closes.unavailable(cause, remedy)

    def recovered(self) -> None:
        if self._cause is not None:
            log.info(f"{self._part} ready")
        self._cause = None
