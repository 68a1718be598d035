"""What was added to the extension after its first release.

Each side of a session announces its features at the login. Use one only if the peer has it.
"""

from enum import IntFlag
from typing import Final


class Feature(IntFlag):
    """The bits of `features` in InitConnection and ConnectionAck. A bit is never reused."""

    NONE = 0
    # The gateway knows `process_secret` and `every_gateway` in InitConnection.
    PROCESS_SECRET = 1 << 6
    # Catalogs, and the question of which services a caller may use.
    CATALOG = 1 << 11
    # Opening again at another instance, after a refusal.
    OPEN_AGAIN = 1 << 12
    # The gateway answers an init that holds a Join.
    JOIN = 1 << 17
    # The gateway answers a TokenRenewal.
    TOKEN_RENEWAL = 1 << 20
    # The gateway passes an echo only to a terminator that announces one, and counts its frames.
    ECHO = 1 << 25
    # The gateway keeps `backend_source` in an accept from the caller.
    BACKEND_SOURCE = 1 << 22
    # A Heartbeat is answered.
    HEARTBEAT = 1 << 29


OUR_FEATURES: Final = Feature(sum(Feature))


def shared_features(announced: int) -> Feature:
    return Feature(announced & OUR_FEATURES.value)
