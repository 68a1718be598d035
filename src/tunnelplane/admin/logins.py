"""Checking the admin password, and stopping those who guess at it. No I/O."""

import hashlib
import hmac
import math
from collections.abc import Iterable
from typing import Final

from tunnelplane.admin.errors import ApiError
from tunnelplane.net.failed_logins import FailedLogins
from tunnelplane.net.listener import source_of

MAX_GUESSES: Final = 10
GUESS_WINDOW_SECONDS: Final = 60
_MAX_SOURCES: Final = 10_000


class Logins:
    """The check of each request's password, which shuts out a source that keeps guessing."""

    def __init__(self) -> None:
        self._failed = FailedLogins(MAX_GUESSES, GUESS_WINDOW_SECONDS, _MAX_SOURCES)

    def check(
        self, headers: Iterable[tuple[bytes, bytes]], password: str, client: str, now: float
    ) -> None:
        """Raises ApiError."""
        source = source_of(client)
        # The right one is refused too, or the answer would still tell a guesser which it is.
        if left := self._failed.seconds_over_limit(source, now):
            cause = f"{MAX_GUESSES} wrong passwords came from {source}"
            error = ApiError(429, "too_many_failures", cause, f"try again in {math.ceil(left)} s")
            raise error.with_header("retry-after", math.ceil(left))
        if not (given := _credential(dict(headers))):
            raise _unauthorized("no password was sent")
        guess = hashlib.sha256(given).digest()
        expected = hashlib.sha256(password.encode(errors="surrogateescape")).digest()
        if hmac.compare_digest(guess, expected):
            return
        # A client with an outdated password repeats one guess, which counts once.
        self._failed.add(source, now, guess)
        raise _unauthorized("that is not the admin password")


def _credential(headers: dict[bytes, bytes]) -> bytes:
    scheme, _, token = headers.get(b"authorization", b"").partition(b" ")
    return (token if scheme.lower() == b"bearer" else headers.get(b"x-api-key", b"")).strip()


def _unauthorized(cause: str) -> ApiError:
    remedy = "send `Authorization: Bearer PASSWORD`; a tunnel's key does not open this API"
    return ApiError(401, "unauthorized", cause, remedy).with_header("www-authenticate", "Bearer")
