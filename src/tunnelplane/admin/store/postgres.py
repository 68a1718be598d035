"""The store of a cluster. Each use has its own connection, so a failover needs no repair."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any, Final

import psycopg
from psycopg.conninfo import conninfo_to_dict

from tunnelplane.admin.store.store import Store, StoreError, Transaction
from tunnelplane.config.errors import ConfigError

# The URL may replace any of these.
_DEFAULTS: Final = {
    "application_name": "tunnelplane",
    "client_encoding": "UTF8",
    "connect_timeout": 5,
    "tcp_user_timeout": 10_000,
}
_LIMITS: Final = (
    "SET LOCAL statement_timeout = '5s'; SET LOCAL idle_in_transaction_session_timeout = '10s';"
    " SET LOCAL synchronous_commit = on"
)
_WRITER_LOCK: Final = int.from_bytes(b"tunnelpl")


class PostgresStore(Store):
    """A store in PostgreSQL, which the gateways of a cluster share."""

    shared = True
    _LIST_TABLES = (
        "SELECT relname::text FROM pg_class"
        " WHERE relname = 'tunnelplane_version' AND pg_table_is_visible(oid)"
    )

    def __init__(self, url: str, tenant: str) -> None:
        super().__init__("the PostgreSQL store", tenant)
        self._parameters: dict[str, Any] = _DEFAULTS | _parse(url)

    @contextmanager
    def _transaction(self, *, write: bool) -> Iterator[Transaction]:
        def run(sql: str, *values: object) -> list[tuple[Any, ...]]:
            cursor = connection.execute(sql.replace("?", "%s").encode(), values or None)
            return cursor.fetchall() if cursor.description else []

        try:
            opened = psycopg.connect(autocommit=True, prepare_threshold=None, **self._parameters)
            with closing(opened) as connection:
                # A writer must see what was committed while it waited for the lock.
                run(f"BEGIN ISOLATION LEVEL {'READ COMMITTED' if write else 'REPEATABLE READ'}")
                run(_LIMITS)
                if write:
                    run("SELECT pg_advisory_xact_lock(?)", _WRITER_LOCK)
                yield run
                run("COMMIT")
        except psycopg.Error as error:
            cause = str(error).partition("\n")[0]
            remedy = "check that the server is up, and that `store` has a user who may make tables"
            raise StoreError(f"cannot use {self.name}: {cause}", remedy) from None


def _parse(url: str) -> dict[str, Any]:
    """libpq's errors quote the URL, and it would take part of an unescaped password for a host."""
    try:
        parameters = conninfo_to_dict(url)
        if not any("@" in str(parameters.get(key)) for key in ("host", "port", "dbname")):
            return parameters
    except (psycopg.Error, UnicodeError):
        pass
    remedy = "write postgresql://USER:PASSWORD@HOST:PORT/DATABASE, with %40 for @ and %2F for /"
    raise ConfigError("is not a valid URL", remedy, key="store")
