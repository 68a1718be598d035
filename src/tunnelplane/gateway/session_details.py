"""What other gateways may learn of a session from the registry."""

from functools import lru_cache
from typing import Final, NamedTuple

import msgpack

_VERSION: Final = 1


class SessionDetails(NamedTuple):
    """What a session's record in the registry tells other gateways."""

    # As a terminator.
    extended: bool
    first_connected_ms: int
    reconnections: int

    def encode(self) -> bytes:
        encoded: bytes = msgpack.packb((_VERSION, *self))
        return encoded

    @staticmethod
    @lru_cache(maxsize=1024)
    def decode(encoded: bytes) -> "SessionDetails":
        """Later versions may only add fields at the end."""
        _, extended, first_connected_ms, reconnections, *_ = msgpack.unpackb(encoded)
        return SessionDetails(extended, first_connected_ms, reconnections)
