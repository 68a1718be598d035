"""Where the admin API keeps its changes."""

from pathlib import Path

from tunnelplane.admin.store.sqlite import SqliteStore
from tunnelplane.admin.store.store import EMPTY, Rows, Snapshot, Store, StoreError
from tunnelplane.config.errors import ConfigError

__all__ = ["EMPTY", "Rows", "Snapshot", "Store", "StoreError", "make_store"]


def make_store(location: Path | str | None, tenant: str) -> Store:
    """Nothing is opened yet. Without a location, changes last until exit. Raises ConfigError."""
    if not isinstance(location, str):
        return SqliteStore(location)
    try:
        from tunnelplane.admin.store.postgres import PostgresStore
    except ImportError:
        remedy = "pip install 'tunnelplane[cluster]'"
        raise ConfigError("PostgreSQL needs psycopg", remedy, key="store") from None
    return PostgresStore(location, tenant)
