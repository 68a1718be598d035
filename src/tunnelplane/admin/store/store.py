"""A store's tables and transactions, in the SQL that SQLite and PostgreSQL share."""

import secrets
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import Any, Final, NamedTuple, Protocol

from tunnelplane.wire.errors import TunnelplaneError

# Each step takes the tables to the next version. A released step never changes.
MIGRATIONS: Final[list[tuple[str, ...]]] = [
    (
        "CREATE TABLE tunnelplane_revisions (tenant TEXT PRIMARY KEY, revision TEXT NOT NULL)",
        "CREATE TABLE tunnelplane_rows (tenant TEXT NOT NULL, kind TEXT NOT NULL,"
        " name TEXT NOT NULL, value TEXT NOT NULL, PRIMARY KEY (tenant, kind, name))",
    ),
]

# By kind and name.
Rows = dict[tuple[str, str], str]


class Snapshot(NamedTuple):
    revision: str  # random, so that no two states share one, even after a restore from backup
    rows: Mapping[tuple[str, str], str]


EMPTY: Final = Snapshot("", {})


class StoreError(TunnelplaneError):
    """The store cannot be read or written."""


class Transaction(Protocol):
    def __call__(self, sql: str, *values: object) -> list[tuple[Any, ...]]:
        """Run a statement that has a `?` for each value."""


class Store(ABC):
    """The database that keeps the API's changes. Its methods block, and raise StoreError."""

    # Whether gateways on several machines can use it together.
    shared = False
    _LIST_TABLES: str

    def __init__(self, name: str, tenant: str) -> None:
        self.name = name
        self._tenant = tenant

    @property
    def exists(self) -> bool:
        """False only where it is certain, at once, that nothing has been stored."""
        return True

    def load(self, known: Snapshot = EMPTY) -> Snapshot:
        """Returns `known` itself if nothing has changed since."""
        if not self.exists:
            return self._nothing(known)
        with self._transaction(write=False) as run:
            version = self._version(run)
            if version == len(MIGRATIONS):
                return self._read(run, known)
        return self.update(lambda rows: None, known) if version else self._nothing(known)

    def update(self, edit: Callable[[Rows], None], known: Snapshot = EMPTY) -> Snapshot:
        """Let `edit` change the newest rows while other writers wait. If it raises, none change.

        The result is on disk when this returns.
        """
        with self._transaction(write=True) as run:
            self._migrate(run)
            old = self._read(run, known)
            rows = dict(old.rows)
            edit(rows)
            return old if rows == old.rows else self._write(run, old, rows)

    @abstractmethod
    def _transaction(self, *, write: bool) -> AbstractContextManager[Transaction]:
        """It sees one state throughout, and with `write` it excludes other writers."""

    def _version(self, run: Transaction) -> int:
        if ("tunnelplane_version",) not in run(self._LIST_TABLES):
            return 0
        version = int(run("SELECT max(version) FROM tunnelplane_version")[0][0] or 0)
        if version > len(MIGRATIONS):
            cause = f"{self.name} has version {version}, and this gateway reads {len(MIGRATIONS)}"
            raise StoreError(cause, "upgrade tunnelplane, or restore a backup of the store")
        return version

    def _migrate(self, run: Transaction) -> None:
        version = self._version(run)
        if not version:
            run("CREATE TABLE IF NOT EXISTS tunnelplane_version (version INTEGER PRIMARY KEY)")
        for reached, step in enumerate(MIGRATIONS[version:], version + 1):
            for statement in step:
                run(statement)
            run("INSERT INTO tunnelplane_version VALUES (?)", reached)

    def _read(self, run: Transaction, known: Snapshot) -> Snapshot:
        found = run("SELECT revision FROM tunnelplane_revisions WHERE tenant = ?", self._tenant)
        if not found:
            return self._nothing(known)
        if (revision := found[0][0]) == known.revision:
            return known
        rows = run("SELECT kind, name, value FROM tunnelplane_rows WHERE tenant = ?", self._tenant)
        return Snapshot(revision, {(kind, name): value for kind, name, value in rows})

    def _nothing(self, known: Snapshot) -> Snapshot:
        """A store that is lost under a running gateway must not bring revoked keys back."""
        if known.revision:
            remedy = "restore it, or restart the gateway to go on with its file alone"
            raise StoreError(f"{self.name} has been removed or emptied", remedy)
        return EMPTY

    def _write(self, run: Transaction, old: Snapshot, rows: Rows) -> Snapshot:
        tenant, revision = self._tenant, secrets.token_hex(8)
        for key, _ in old.rows.items() - rows.items():
            statement = "DELETE FROM tunnelplane_rows WHERE tenant = ? AND kind = ? AND name = ?"
            run(statement, tenant, *key)
        for key, value in rows.items() - old.rows.items():
            statement = "INSERT INTO tunnelplane_rows (tenant, kind, name, value) VALUES (?,?,?,?)"
            run(statement, tenant, *key, value)
        run("DELETE FROM tunnelplane_revisions WHERE tenant = ?", tenant)
        run("INSERT INTO tunnelplane_revisions (tenant, revision) VALUES (?, ?)", tenant, revision)
        return Snapshot(revision, rows)
