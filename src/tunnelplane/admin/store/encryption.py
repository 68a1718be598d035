"""Secrets at rest: `v3:` and the base64 of a salt, a nonce, and AES-256-GCM's text and tag."""

import base64
import hashlib
import os
import secrets
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Final

from Cryptodome.Cipher import AES

from tunnelplane.config.errors import ConfigError
from tunnelplane.logs import get_logger

log = get_logger(__name__)

KEY_VARIABLE: Final = "ENCRYPTION_KEY"
NEW_KEY_VARIABLE: Final = "NEW_ENCRYPTION_KEY"
MACHINE_ID_FILES: Final = (Path("/etc/machine-id"), Path("/var/lib/dbus/machine-id"))

_ROUNDS: Final = 210_000
_SALT_BYTES: Final = 16
_NONCE_BYTES: Final = 12
_TAG_BYTES: Final = 16
_MAKE_ONE: Final = "set it to the output of `openssl rand -base64 32`"


def key_from(variable: str) -> str:
    """Empty if the variable is not set."""
    key = os.environ.get(variable, "").strip()
    if key:
        _warn_if_weak(variable, len(key) < 32 or len(set(key)) < 10)
    return key


@lru_cache
def _warn_if_weak(variable: str, weak: bool) -> None:
    """Cached, so that it warns once."""
    if weak:
        cause = f"{variable} has fewer than 32 characters, or fewer than 10 different ones"
        log.warning("weak encryption key", cause=cause, remedy=_MAKE_ONE)


def current_key(*, shared: bool) -> str:
    """The key to encrypt with. A store that is not `shared` may use the machine's id.

    Raises ConfigError."""
    if key := key_from(KEY_VARIABLE):
        return key
    for path in () if shared else MACHINE_ID_FILES:
        with suppress(OSError, UnicodeError):
            if machine_id := path.read_text().strip():
                return machine_id
    why = "the gateways of a cluster need the same one" if shared else "this machine has no id"
    raise ConfigError(f"is not set, and {why}", _MAKE_ONE, file=f"${KEY_VARIABLE}")


def encrypt(secret: str, key: str) -> str:
    salt, nonce = secrets.token_bytes(_SALT_BYTES), secrets.token_bytes(_NONCE_BYTES)
    cipher = AES.new(_derive(key, salt), AES.MODE_GCM, nonce=nonce)
    text, tag = cipher.encrypt_and_digest(secret.encode(errors="surrogateescape"))
    return "v3:" + base64.b64encode(salt + nonce + text + tag).decode()


def decrypt(stored: str, key: str) -> str:
    """Also reads `v2:`, which has no salt, and plain text. Raises ConfigError."""
    if not stored.startswith(("v2:", "v3:")):
        return stored
    try:
        data = base64.b64decode(stored[3:], validate=True)
        if stored.startswith("v3:"):
            derived, data = _derive(key, data[:_SALT_BYTES]), data[_SALT_BYTES:]
        else:
            derived = hashlib.sha256(os.fsencode(key)).digest()
        cipher = AES.new(derived, AES.MODE_GCM, nonce=data[:_NONCE_BYTES])
        text = cipher.decrypt_and_verify(data[_NONCE_BYTES:-_TAG_BYTES], data[-_TAG_BYTES:])
        return text.decode(errors="surrogateescape")
    except ValueError:
        cause = "cannot decrypt the store's secrets: the key is wrong, or they are damaged"
        remedy = f"set {KEY_VARIABLE} to the key that they were written with"
        raise ConfigError(cause, remedy) from None


@lru_cache(maxsize=16)
def _derive(key: str, salt: bytes) -> bytes:
    """Slow by design, and needed each time that the store is read."""
    return hashlib.pbkdf2_hmac("sha256", os.fsencode(key), salt, _ROUNDS)
