"""The store of a lone gateway: one file, made at the first change."""

import os
import sqlite3
import threading
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Final

from tunnelplane.admin.store.store import Store, StoreError, Transaction

_LOCK_SECONDS: Final = 5


class SqliteStore(Store):
    """A store in one SQLite file, or in memory."""

    _LIST_TABLES = "SELECT name FROM sqlite_master"

    def __init__(self, path: Path | None) -> None:
        # No tenant: the file is one gateway's, and a new tenant_id must not undo its revocations.
        super().__init__(f"the store {path or 'in memory'}", "")
        self._path = path
        self._memory = b""
        self._lock = threading.Lock()

    @property
    def exists(self) -> bool:
        if self._path is None:
            return bool(self._memory)
        try:
            os.lstat(self._path)
        except OSError as error:
            # A file that we may not inspect counts as present, so that reading it reports why.
            return not isinstance(error, FileNotFoundError)
        return True

    @contextmanager
    def _transaction(self, *, write: bool) -> Iterator[Transaction]:
        try:
            with self._lock, closing(self._connect()) as connection:
                # FULL would leave the journal's removal, which is the commit, unsynced.
                connection.execute("PRAGMA synchronous = EXTRA")
                connection.execute("PRAGMA secure_delete = ON")
                connection.execute("BEGIN IMMEDIATE" if write else "BEGIN")
                yield lambda sql, *values: connection.execute(sql, values).fetchall()
                connection.execute("COMMIT")
                if self._path is None:
                    self._memory = connection.serialize()
        except (OSError, sqlite3.Error) as error:
            cause = getattr(error, "strerror", None) or str(error)
            raise StoreError(f"cannot use {self.name}: {cause}", _remedy(error)) from None

    def _connect(self) -> sqlite3.Connection:
        if self._path is not None and not self.exists:
            # SQLite itself would let everyone read it.
            os.close(os.open(self._path, os.O_WRONLY | os.O_CREAT, 0o600))
        connection = sqlite3.connect(self._path or ":memory:", _LOCK_SECONDS, isolation_level=None)
        if self._memory:
            connection.deserialize(self._memory)
        return connection


def _remedy(error: Exception) -> str:
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    if code in (sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_CORRUPT):
        return "check that `store` names the right file, or restore it from a backup"
    if code == sqlite3.SQLITE_BUSY:
        return "end the program that holds it locked, and try again"
    return "let the gateway's user write to it and to its directory, free space, or change `store`"
