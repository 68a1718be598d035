"""Connections to RabbitMQ that can always be closed. This runs on asyncio."""

import asyncio
import math
import time
from typing import Any, Final, Self, cast
from urllib.parse import quote

import aiormq
from aiormq.connection import TransportFactory
from yarl import URL

from tunnelplane.cluster.brokers import content
from tunnelplane.cluster.servers import ServerUrl

# The least that RabbitMQ advises. It drops a silent gateway, and its queue, within 15 s.
HEARTBEAT_SECONDS: Final = 5
_GOODBYE_SECONDS: Final = 0.5


class _SievedProtocol(asyncio.StreamReaderProtocol):
    def __init__(self, reader: asyncio.StreamReader, receiver: content.FrameListener) -> None:
        super().__init__(reader)
        self._pass_on = super().data_received
        self._sieve = content.FrameReader(receiver, self._pass_on)
        self.next_beat = math.inf

    def data_received(self, data: bytes) -> None:
        # A busy server sends no heartbeats, and aiormq would take the sieved stream for a dead one.
        if (now := time.monotonic()) >= self.next_beat:
            self._pass_on(content.HEARTBEAT)
            self.next_beat = now + 1
        self._sieve.feed(data)


class AmqpConnection(TransportFactory):
    """A connection whose messages and confirms go to `receiver`, and not to aiormq."""

    def __init__(self, server: ServerUrl, name: str, receiver: content.FrameListener) -> None:
        self._server = server
        self._reader = asyncio.StreamReader()
        self._protocol = _SievedProtocol(self._reader, receiver)
        self._transport: asyncio.Transport | None = None
        user, password = (quote(s or "guest", safe="") for s in (server.user, server.password))
        url = URL(f"amqp://{user}:{password}@{server}/{quote(server.path, safe='')}")
        self.connection = aiormq.Connection(
            url.with_query(heartbeat=HEARTBEAT_SECONDS, name=name), transport_factory=self
        )

    async def create(
        self, url: URL, **kwargs: Any
    ) -> tuple[asyncio.StreamReader, asyncio.StreamWriter]:
        loop, server = asyncio.get_running_loop(), self._server
        self._transport, _ = await loop.create_connection(
            lambda: self._protocol, server.host, server.port, ssl=server.tls
        )
        writer = asyncio.StreamWriter(self._transport, self._protocol, self._reader, loop)
        return self._reader, writer

    async def __aenter__(self) -> Self:
        try:
            await self.connection.connect()
        except BaseException as error:
            await self.__aexit__()
            if not isinstance(error, aiormq.InvalidFrameError):
                raise
            # aiormq drops the server's reason, and quotes an object's address instead.
            if "Connection.OpenOk" in str(error):
                raise ConnectionError(f"it refused the vhost {self.connection.vhost}") from None
            raise ConnectionError("it is not AMQP 0-9-1") from None
        # Not before, since the handshake expects no heartbeat.
        self._protocol.next_beat = 0
        return self

    async def __aexit__(self, *_: object) -> None:
        # A blocked or frozen server never answers a close.
        closing = asyncio.create_task(self.connection.close())
        try:
            await asyncio.wait([closing], timeout=_GOODBYE_SECONDS)
        finally:
            if self._transport:
                self._transport.abort()

    async def open_channel(self, confirms: bool = False) -> aiormq.Channel:
        return cast(aiormq.Channel, await self.connection.channel(publisher_confirms=confirms))

    async def is_blocked(self) -> bool:
        """Whether RabbitMQ has sent connection.blocked, which aiormq shows only by waiting."""
        try:
            async with asyncio.timeout(0):
                await self.connection.ready()
        except TimeoutError:
            return True
        return False

    def publish(self, channel: aiormq.Channel, queue: str, body: bytes) -> None:
        frame_max = self.connection.connection_tune.frame_max
        self._write(content.publish(channel.number, queue, body, frame_max))

    def ack_up_to(self, channel: aiormq.Channel, tag: int) -> None:
        self._write(content.ack_up_to(channel.number, tag))

    def _write(self, frames: bytes) -> None:
        """aiormq too writes only whole frames, so the two never mix."""
        if self._transport and not self._transport.is_closing():
            self._transport.write(memoryview(frames))
