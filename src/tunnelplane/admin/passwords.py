"""The admin password, which the store may replace. It is the one secret that the store holds."""

from collections.abc import Mapping
from typing import Final

from tunnelplane.admin.store import Rows, Store, encryption
from tunnelplane.config.errors import ConfigError
from tunnelplane.config.gateway import GatewayConfig
from tunnelplane.config.keys import hash_key

MIN_CHARACTERS: Final = 12

_SECRET: Final = "secret"
_PASSWORD: Final = (_SECRET, "admin.password")
# The file's password when the stored one was set. Changing the file's voids a lost stored one.
_REPLACES: Final = (_SECRET, "admin.password_replaces")


def password_in_force(configured: str, rows: Mapping[tuple[str, str], str], store: Store) -> str:
    """Empty while the API is off. Raises ConfigError."""
    if not configured or _PASSWORD not in rows:
        return configured
    key = encryption.current_key(shared=store.shared)
    if _REPLACES in rows and encryption.decrypt(rows[_REPLACES], key) != configured:
        return configured
    return encryption.decrypt(rows[_PASSWORD], key)


def refuse_if_a_key(password: str, config: GatewayConfig) -> None:
    """Every holder of that key would be an operator. Raises ConfigError."""
    digest = hash_key(password.encode(errors="replace").decode())
    if password and (key := next((key for key in config.keys if key.sha256 == digest), None)):
        cause = f"the admin password is also the key {key.name!r}"
        raise ConfigError(cause, "give each a secret of its own")


def set_password(password: str, configured: str, rows: Rows, store: Store) -> None:
    """Raises ConfigError."""
    key = encryption.current_key(shared=store.shared)
    rows[_PASSWORD] = encryption.encrypt(password, key)
    rows[_REPLACES] = encryption.encrypt(configured, key)


def reencrypt_secrets(store: Store, new_key: str) -> int:
    """Rewrite all of them or none, and count them. Raises ConfigError or StoreError."""

    def rewrite(rows: Rows) -> None:
        for name in _secrets(rows):
            old_key = encryption.current_key(shared=store.shared)
            rows[name] = encryption.encrypt(
                encryption.decrypt(rows[name], old_key), new_key or old_key
            )

    return len(_secrets(store.update(rewrite).rows)) if store.exists else 0


def _secrets(rows: Mapping[tuple[str, str], str]) -> list[tuple[str, str]]:
    return [name for name in rows if name[0] == _SECRET]
