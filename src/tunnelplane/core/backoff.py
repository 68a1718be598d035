"""How long to wait before trying again."""

import random
from typing import Final

_FIRST_SECONDS: Final = 0.25
_MAX_SECONDS: Final = 5.0


def backoff(failures: int) -> float:
    """A wait with full jitter, so that ends who failed together do not return together."""
    return random.uniform(0, min(_FIRST_SECONDS * 2 ** min(failures, 16), _MAX_SECONDS))
