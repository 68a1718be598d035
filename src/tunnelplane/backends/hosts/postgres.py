"""Asking PostgreSQL for its role. Only this module of the terminator needs psycopg."""

import math
import re
import selectors
import time
from collections.abc import Mapping
from contextlib import closing
from typing import Final

import psycopg
import trio
from psycopg.conninfo import make_conninfo

from tunnelplane.backends.hosts.table import DIAL_REMEDY, HostError, Role
from tunnelplane.config.addresses import Address

_IS_STANDBY: Final = b"SELECT pg_catalog.pg_is_in_recovery()"
_IS_READ_ONLY: Final = b"SELECT pg_catalog.current_setting('transaction_read_only')::bool"
_LOGIN_REMEDY: Final = (
    "see the service's log; its check takes the user and database from the URL,"
    " and the password from PGPASSWORD or ~/.pgpass"
)
# The system's words in libpq's message, which also gives the address.
_SYSTEM_ERROR: Final = re.compile(
    r"(?:failed|resolve host '.*'): (?:\[.*\] )?([A-Z][a-z ]+)$", re.M
)
_NOT_READY: Final = re.compile(r"the database system is [a-z ]+|too many clients")


class PostgresCheck:
    """A login and one query, in a thread: libpq reads files and resolves names as it connects."""

    def __init__(self, host: Address, options: Mapping[str, str], seconds: float) -> None:
        by_writes = options["target_session_attrs"].startswith("read-")
        self._query = _IS_READ_ONLY if by_writes else _IS_STANDBY
        self._seconds = seconds
        self._options = {
            "fallback_application_name": "tunnelplane check",
            **options,
            # These are all given, so that no PG variable can send the check to another server.
            "host": host.host,
            "hostaddr": "",
            "port": str(host.port),
            "target_session_attrs": "any",
            "connect_timeout": str(math.ceil(seconds)),
        }
        # An abandoned thread holds it until it ends, so threads cannot pile up.
        self._one_thread = trio.CapacityLimiter(1)

    async def ask(self) -> Role:
        return await trio.to_thread.run_sync(
            self._ask, abandon_on_cancel=True, limiter=self._one_thread
        )

    def _ask(self) -> Role:
        deadline = time.monotonic() + self._seconds
        try:
            with closing(psycopg.connect(make_conninfo("", **self._options))) as connection:
                return self._read_role(connection.pgconn, deadline)
        except psycopg.errors.ConnectionTimeout:
            raise self._silence() from None
        except psycopg.Error as error:
            raise _failure(str(error)) from None

    def _read_role(self, wire: psycopg.pq.abc.PGconn, deadline: float) -> Role:
        """Not by `execute`, which would wait for ever on a server that has frozen."""
        wire.send_query(self._query)
        with selectors.DefaultSelector() as selector:
            selector.register(wire.socket, selectors.EVENT_READ)
            while wire.is_busy():
                if not selector.select(deadline - time.monotonic()):
                    raise self._silence()
                wire.consume_input()
        result = wire.get_result()
        if not result or result.ntuples != 1:
            detail = wire.error_message.decode(errors="replace").strip()
            raise HostError("the check's query failed", "see the service's log", detail)
        return "replica" if result.get_value(0, 0) == b"t" else "primary"

    def _silence(self) -> HostError:
        return HostError(f"no answer within {self._seconds:g} s", DIAL_REMEDY)


def _failure(message: str) -> HostError:
    if found := _NOT_READY.search(message):
        return HostError(found[0], "try again")
    if "FATAL" not in message and (found := _SYSTEM_ERROR.search(message)):
        return HostError(found[1], DIAL_REMEDY)
    return HostError("the check cannot log in", _LOGIN_REMEDY, message.partition("\n")[0])
