"""Blocking connections to the registry, and the lookup that the proxy and the tools share."""

import math
from typing import Any, Final

import psycopg
from psycopg import pq
from psycopg.pq.abc import PGresult

from tunnelplane.config.errors import ConfigError
from tunnelplane.connect_proxy.permissions import Candidate, Permission
from tunnelplane.connect_proxy.schema import CANDIDATES, SCHEMA_VERSION
from tunnelplane.connect_proxy.subjects import CertificateHolder
from tunnelplane.wire.errors import TunnelplaneError

Database = psycopg.Connection[tuple[Any, ...]]

LOOKUP: Final = CANDIDATES.encode()
_TRUE: Final = b"\x01"


class DatabaseError(TunnelplaneError):
    """The registry cannot be reached or used."""


def failure(error: psycopg.Error) -> DatabaseError:
    cause = (error.diag.message_primary or str(error)).strip().partition("\n")[0]
    if isinstance(error, psycopg.errors.InsufficientPrivilege):
        remedy = "grant the role SELECT on the four tables to serve, and more to change them"
    else:
        remedy = "check that PostgreSQL runs, and the database's URL"
    return DatabaseError(f"the registry's database failed: {cause}", remedy)


def connect(url: str, timeout_ms: int) -> Database:
    try:
        psycopg.conninfo.conninfo_to_dict(url)
    except psycopg.Error:
        # libpq's own message quotes the URL, password and all.
        remedy = "write postgres://USER:PASSWORD@HOST:PORT/DATABASE"
        raise ConfigError("the database's URL is malformed", remedy) from None
    try:
        seconds = math.ceil(timeout_ms / 1000)
        # Behind PgBouncer a session is shared, so nothing may be prepared or set in it.
        return psycopg.connect(
            url,
            prepare_threshold=None,
            autocommit=True,
            connect_timeout=seconds,
            client_encoding="utf8",
        )
    except psycopg.Error as error:
        raise failure(error) from None


def schema_version(database: Database) -> int:
    """0 for an empty database."""
    table = "agent_gateway_schema_version"
    if database.execute(f"SELECT to_regclass('{table}')").fetchall() == [(None,)]:
        return 0
    return int(database.execute(f"SELECT max(version) FROM {table}").fetchall()[0][0] or 0)


def check_schema(database: Database) -> None:
    if (version := schema_version(database)) == 0:
        raise DatabaseError("the database has no registry", "run `tunnelplane connect migrate`")
    if version != SCHEMA_VERSION:
        cause = f"the registry has version {version}, and this program knows {SCHEMA_VERSION}"
        raise DatabaseError(cause, "upgrade tunnelplane")


def lookup_arguments(subject: CertificateHolder, destination: str) -> dict[str, Any]:
    values = [subject.identity.encode(), destination.encode(), subject.key]
    binary = pq.Format.BINARY
    return {"param_values": values, "param_formats": [binary] * 3, "result_format": binary}


def lookup(database: Database, subject: CertificateHolder, destination: str) -> list[Candidate]:
    result = database.pgconn.exec_params(LOOKUP, **lookup_arguments(subject, destination))
    return read_candidates(result, subject, destination)


def read_candidates(
    result: PGresult, subject: CertificateHolder, destination: str
) -> list[Candidate]:
    check(result)
    candidates = []
    for row in range(result.ntuples):
        values = [bytes(result.get_value(row, column) or b"") for column in range(result.nfields)]
        id, signer, not_before, not_after = (value.decode() for value in values[:4])
        signature, key, active, delegated = values[4:]
        permission = Permission(id, signer, subject, destination, not_before, not_after)
        candidates.append(
            Candidate(permission, signature, key, active == _TRUE, delegated == _TRUE)
        )
    return candidates


def check(result: PGresult) -> None:
    if result.status not in (pq.ExecStatus.COMMAND_OK, pq.ExecStatus.TUPLES_OK):
        raise psycopg.errors.error_from_result(result)
