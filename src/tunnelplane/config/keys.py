"""API keys: how they are made, hashed and kept out of messages."""

import hashlib
import re
import secrets

# The prefix lets us, and secret scanners, know a key that was pasted in the wrong place.
_PREFIX = "tpk_"
TOKEN_PREFIX = "tpi_"
_KEY = re.compile(_PREFIX + "[0-9a-f]{16,}|" + TOKEN_PREFIX + "[a-z0-9]{16,}", re.IGNORECASE)
_SIGNED_TOKEN = re.compile(r"(?<![\w-])eyJ[\w-]{8,}\.[\w.-]*", re.ASCII)


def new_key() -> str:
    return _PREFIX + secrets.token_hex(32)


def hash_key(key: str) -> str:
    """What a gateway file holds under `sha256`. A random 256-bit key needs no slow hash."""
    return hashlib.sha256(key.encode()).hexdigest()


def hide_keys(text: str) -> str:
    if "eyJ" in text:
        text = _SIGNED_TOKEN.sub("<a token>", text)
    # The search is slow for a pattern that ignores case, and every audit record passes here.
    lower = text.lower()
    return _KEY.sub("<a key>", text) if _PREFIX in lower or TOKEN_PREFIX in lower else text


class Secret(str):
    """Text that the `repr` of a config does not show."""

    def __repr__(self) -> str:
        return "<secret>"
