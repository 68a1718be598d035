"""A secret header that a terminator adds for a backend, and that no caller holds."""

import os
from pathlib import Path
from typing import Annotated

from tunnelplane.config.errors import BadValue, ConfigError, quoted
from tunnelplane.config.text import read_secret
from tunnelplane.config.values import Section
from tunnelplane.wire.http.headers import frames_message, is_token


def _parse_header(text: str) -> str:
    if not is_token(text.encode()):
        raise BadValue("is not a header's name", "write the name alone, such as Authorization")
    if frames_message(text.encode()):
        raise BadValue(f"{quoted(text)} cannot carry a credential", "name another header")
    return text


def _parse_scheme(text: str) -> str:
    if not is_token(text.encode()):
        raise BadValue("is not one word", "write one such as Bearer, without the secret")
    return text


class Credential(Section, frozen=True, kw_only=True):
    """A header for a backend, and where its secret value is read from."""

    header: Annotated[str, _parse_header]
    scheme: Annotated[str, _parse_scheme] = ""
    file: Path | None = None
    env: str = ""

    def __post_init__(self) -> None:
        if bool(self.file) == bool(self.env):
            raise BadValue("needs exactly one source", "give `file` or `env`")

    def read(self) -> tuple[bytes, bytes]:
        """The header, from its source as that is now. Raises ConfigError."""
        if self.file:
            secret = read_secret(self.file, "it must hold the secret alone")
        else:
            secret = os.environ.get(self.env, "").strip()
        if not secret or not secret.isprintable():
            # Unquoted, since the secret itself may have been written in place of a name.
            cause = "the variable that `env` names is unset, empty or not one line of text"
            raise ConfigError(cause, "set it for the sidecar")
        return self.header.encode(), f"{self.scheme} {secret}".lstrip().encode()
