"""A connection to Redis that runs registry.lua."""

import contextlib
import re
from collections.abc import AsyncIterator
from importlib.resources import files
from typing import Any, Final

import anyio
import msgpack
import trio
from anyio.abc import ByteStream
from coredis.connection import TCPConnection, TCPLocation
from coredis.exceptions import ResponseError

from tunnelplane.cluster.servers import ServerUrl, silence

silence("coredis")

# The longest that an open waits for a Redis that has stopped answering.
ANSWER_SECONDS: Final = 3.0

_SOURCE: Final = files(__package__).joinpath("registry.lua").read_bytes()


class _Connection(TCPConnection):
    """Made once the dial has succeeded: coredis leaves its buffers unclosed if its own fails."""

    def __init__(self, server: ServerUrl, stream: ByteStream) -> None:
        super().__init__(
            TCPLocation(server.host, server.port),
            username=server.user or None,
            password=server.password or None,
            db=database_of(server),
            stream_timeout=ANSWER_SECONDS,
        )
        self._dialled = stream

    async def _connect(self) -> ByteStream:
        return self._dialled


async def _dial(server: ServerUrl) -> ByteStream:
    try:
        with anyio.fail_after(ANSWER_SECONDS):
            if server.tls is None:
                return await anyio.connect_tcp(server.host, server.port)
            return await anyio.connect_tcp(
                server.host, server.port, ssl_context=server.tls, tls_standard_compatible=False
            )
    except (anyio.BrokenResourceError, anyio.EndOfStream) as error:
        raise ConnectionError("it closed the connection during the TLS handshake") from error


class Script:
    """One connection and no retries: the registry must know of every failure, to repair it."""

    def __init__(self, connection: TCPConnection) -> None:
        self._connection = connection
        self._digest: Any = None
        self._may_ask = True

    async def load(self) -> None:
        self._digest = await self._connection.create_request(b"SCRIPT", b"LOAD", _SOURCE)

    async def __call__(self, prefix: str, *arguments: object) -> Any:
        # Redis's msgpack has no binary type.
        packed = msgpack.packb((prefix, *arguments), use_bin_type=False)
        # Some servers route a script by its first key, and refuse one that has none.
        key = prefix + "gateways"
        return await self._connection.create_request(b"EVALSHA", self._digest, 1, key, packed)

    async def evictions(self) -> int:
        """How many keys Redis has evicted, if it may evict any key and lets us ask."""
        if not self._may_ask:
            return 0
        try:
            if count := int(await self._info(b"stats", b"evicted_keys") or 0):
                policy = await self._info(b"memory", b"maxmemory_policy")
                return count if policy.startswith(b"allkeys") else 0
        except ResponseError:
            self._may_ask = False
        return 0

    async def _info(self, section: bytes, name: bytes) -> bytes:
        text: Any = await self._connection.create_request(b"INFO", section)
        found = re.search(rb"\n%b:(\S+)" % name, text.encode() if isinstance(text, str) else text)
        return found[1] if found else b""


def database_of(server: ServerUrl) -> int:
    if server.path and not (server.path.isdecimal() and len(server.path) < 10):
        raise server.error("has a path that is not a database's number", "end it with /0")
    return int(server.path or 0)


@contextlib.asynccontextmanager
async def open_script(server: ServerUrl) -> AsyncIterator[Script]:
    connection = _Connection(server, await _dial(server))
    # The connection outlasts a cancellation of the body, which may have a last word to say.
    shield = trio.CancelScope()

    async def run(task_status: trio.TaskStatus[None]) -> None:
        with shield:
            await connection.run(task_status=task_status)

    async with trio.open_nursery() as nursery:
        await nursery.start(run)
        shield.shield = True
        try:
            script = Script(connection)
            await script.load()
            yield script
        finally:
            shield.cancel()
