"""The refusals of a login that a client acts on. They are the first words of the status."""

from typing import Final

from tunnelplane.wire.errors import DeniedError

KEY_REVOKED: Final = "the API key has been revoked"
KEY_EXPIRED: Final = "the API key has expired"


class KeyEndedError(DeniedError):
    """The gateway says that our key has been revoked or has expired."""


class JoinRefused(DeniedError):
    """An invitation cannot be traded for a key. `name` is set if the invitation is known."""

    def __init__(self, cause: str, remedy: str, name: str = "") -> None:
        super().__init__(cause, remedy)
        self.name = name
