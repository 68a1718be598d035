"""What both sides know of a login: a token's form, and the refusals that a client acts on."""

import re
from typing import Final

from tunnelplane.wire.errors import DeniedError

TOKEN_CREDENTIAL: Final = "bearer_token"
MAX_TOKEN_BYTES: Final = 16 * 1024

# These are the first words of the status.
KEY_REVOKED: Final = "the API key has been revoked"
KEY_EXPIRED: Final = "the API key has expired"
TOKEN_EXPIRED: Final = "the token has expired"

# JSON's opening brace, in base64, starts with "e".
_TOKEN: Final = re.compile(r"e[\w-]+\.[\w-]+\.[\w-]*", re.ASCII)


def is_token(credential: str) -> bool:
    """Whether it has the form of a signed JWT."""
    return _TOKEN.fullmatch(credential) is not None


class KeyEndedError(DeniedError):
    """The gateway says that our key or token has been revoked or has expired."""


class JoinRefused(DeniedError):
    """An invitation cannot be traded for a key. `name` is set if the invitation is known."""

    def __init__(self, cause: str, remedy: str, name: str = "") -> None:
        super().__init__(cause, remedy)
        self.name = name
