"""The proxy's connections to the registry. Lookups wait in Trio, so a timeout always works."""

import itertools
from collections.abc import AsyncIterator
from contextlib import ExitStack, asynccontextmanager, suppress
from typing import Final

import psycopg
import trio
from psycopg.pq import ConnStatus, ExecStatus
from psycopg.pq.abc import PGconn, PGresult

from tunnelplane.connect_proxy import database
from tunnelplane.connect_proxy.config import PolicySection
from tunnelplane.connect_proxy.database import Database, DatabaseError
from tunnelplane.connect_proxy.permissions import Candidate
from tunnelplane.connect_proxy.subjects import CertificateHolder
from tunnelplane.core.backoff import backoff
from tunnelplane.logs import Throttle, get_logger
from tunnelplane.net.nurseries import open_background

log = get_logger(__name__)

# Keeps the waits between attempts to connect under 2 s.
_MAX_BACKOFF_STEPS: Final = 3
# What a pipeline holds up to its sync is one transaction.
_LIMIT_TRANSACTION: Final = b"SELECT set_config('statement_timeout', $1, true)"


class DatabasePool:
    """The proxy's connections to PostgreSQL, over which it looks up permissions."""

    def __init__(self, policy: PolicySection, nursery: trio.Nursery) -> None:
        self._policy = policy
        self._url = policy.url()
        self._nursery = nursery
        self._put, self._idle = trio.open_memory_channel[Database](policy.max_connections)
        self._open: set[Database] = set()
        self._error: DatabaseError | None = None
        self._throttle = Throttle(interval=10)

    async def start(self) -> None:
        """Raises if the database is away, not migrated or not readable."""
        await self._add()
        for _ in range(self._policy.max_connections - 1):
            self._nursery.start_soon(self._add_when_possible)

    def close(self) -> None:
        for connection in self._open:
            connection.close()

    def readiness(self) -> str | None:
        return self._error.cause if self._error else None

    async def lookup(self, subject: CertificateHolder, destination: str) -> list[Candidate]:
        """Raises DatabaseError."""
        policy = self._policy
        with trio.move_on_after(policy.query_timeout_ms / 1000):
            while connection := await self._acquire():
                try:
                    return await self._query(connection, subject, destination)
                except psycopg.Error as error:
                    # A connection that died while idle says nothing of the database now.
                    if connection in self._open or not isinstance(error, psycopg.OperationalError):
                        raise database.failure(error) from None
        raise DatabaseError(
            self.readiness() or "the registry's database did not answer in time",
            "check PostgreSQL, or raise policy.query_timeout_ms and policy.max_connections",
        )

    async def _acquire(self) -> Database | None:
        with trio.move_on_after(self._policy.pool_acquire_timeout_ms / 1000):
            return await self._idle.receive()
        return None

    async def _query(
        self, connection: Database, subject: CertificateHolder, destination: str
    ) -> list[Candidate]:
        wire = connection.pgconn
        deadline = trio.current_time() + self._policy.query_timeout_ms / 1000
        try:
            arguments = database.lookup_arguments(subject, destination)
            # A query that we have given up on must not stay behind in the server.
            wire.send_query_params(
                _LIMIT_TRANSACTION, [b"%d" % (2 * self._policy.query_timeout_ms)]
            )
            wire.send_query_params(database.LOOKUP, **arguments)
            wire.pipeline_sync()
            limited, *_, result = await _results(wire)
        except trio.Cancelled:
            # A client can leave at will, and a new connection costs far more than this answer.
            self._nursery.start_soon(self._await_unwanted_answer, connection, deadline)
            raise
        except BaseException:
            self._discard(connection)
            self._nursery.start_soon(self._add_when_possible)
            raise
        self._put.send_nowait(connection)
        database.check(limited)
        return database.read_candidates(result, subject, destination)

    async def _await_unwanted_answer(self, connection: Database, deadline: float) -> None:
        with trio.move_on_at(deadline), suppress(psycopg.Error):
            await _results(connection.pgconn)
            self._put.send_nowait(connection)
            return
        self._discard(connection)
        await self._add_when_possible()

    def _discard(self, connection: Database) -> None:
        self._open.remove(connection)
        connection.close()

    async def _add_when_possible(self) -> None:
        for failures in itertools.count():
            try:
                return await self._add()
            except DatabaseError as error:
                self._error = error
                self._throttle(log.error, "no registry", cause=error.cause, remedy=error.remedy)
            await trio.sleep(backoff(min(failures, _MAX_BACKOFF_STEPS)))

    async def _add(self) -> None:
        # psycopg resolves names and tries each address by blocking calls.
        with trio.move_on_after(2 * self._policy.connect_timeout_ms / 1000):
            connection = await trio.to_thread.run_sync(self._connect, abandon_on_cancel=True)
            self._error = None
            self._open.add(connection)
            self._put.send_nowait(connection)
            return
        raise DatabaseError("the registry's database does not answer", "check PostgreSQL")

    def _connect(self) -> Database:
        with ExitStack() as on_failure:
            connection = database.connect(self._url, self._policy.connect_timeout_ms)
            on_failure.callback(connection.close)
            try:
                database.check_schema(connection)
                # Only running the lookup shows whether the database role is allowed to.
                database.lookup(connection, CertificateHolder("", b""), "")
                connection.pgconn.enter_pipeline_mode()
            except psycopg.Error as error:
                raise database.failure(error) from None
            on_failure.pop_all()
        return connection


async def _results(wire: PGconn) -> list[PGresult]:
    while wire.flush():
        await trio.lowlevel.wait_writable(wire.socket)
    results: list[PGresult] = []
    while True:
        while wire.is_busy():
            await trio.lowlevel.wait_readable(wire.socket)
            wire.consume_input()
        if (result := wire.get_result()) is None:
            if wire.status == ConnStatus.BAD:
                raise psycopg.OperationalError(wire.error_message.decode(errors="replace"))
        elif result.status == ExecStatus.PIPELINE_SYNC:
            return results
        else:
            results.append(result)


@asynccontextmanager
async def open_pool(policy: PolicySection) -> AsyncIterator[DatabasePool]:
    async with open_background() as nursery:
        pool = DatabasePool(policy, nursery)
        try:
            await pool.start()
            yield pool
        finally:
            pool.close()
