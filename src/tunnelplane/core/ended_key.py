"""What a connection does once its key has been revoked or has expired."""

import random
from collections.abc import Callable
from contextlib import suppress
from typing import Final

import trio

from tunnelplane.config.errors import ConfigError
from tunnelplane.logs import get_logger
from tunnelplane.wire.logins import KeyEndedError

log = get_logger(__name__)

# Only an operator can mend it, and each try is audited.
RETRY_SECONDS: Final = 300
_LOOK_SECONDS: Final = 2


class EndedKey:
    """One connection's memory of the key that it sent last, and of having reported its end."""

    def __init__(self) -> None:
        self._sent: dict[str, str] = {}
        self._reported = False

    def on_sent(self, credentials: dict[str, str]) -> None:
        if credentials != self._sent:
            self._sent, self._reported = credentials, False

    def on_session(self) -> None:
        self._reported = False

    def report(self, error: KeyEndedError) -> None:
        if not self._reported:
            self._reported = True
            retry = f"about every {RETRY_SECONDS // 60} minutes, or when the key changes"
            log.warning("access has ended", cause=error.cause, remedy=error.remedy, retry=retry)

    async def wait(self, credentials: Callable[[], dict[str, str]]) -> None:
        """Wait a long while, or until there is another key to try."""
        with trio.move_on_after(RETRY_SECONDS * random.uniform(0.8, 1.2)):
            while True:
                await trio.sleep(_LOOK_SECONDS)
                with suppress(ConfigError):
                    if credentials() != self._sent:
                        return
