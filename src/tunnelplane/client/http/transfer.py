"""A request in steps, for adapters whose bodies are made and read outside our Trio tasks."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Final
from urllib.parse import unquote

import trio

from tunnelplane.client.http.requests import wire_limit
from tunnelplane.client.options import full_topic
from tunnelplane.client.portal import Portal
from tunnelplane.core.connection import Connection
from tunnelplane.forwards.http.request import CallerRequest, start_request, template_for
from tunnelplane.forwards.tunnels import Target
from tunnelplane.wire.http.errors import Kind, failure
from tunnelplane.wire.http.messages import RequestHead, ResponseHead
from tunnelplane.wire.limits import MAX_FRAME_BYTES

_ANY_SERVICE: Final = "sv::service"


@dataclass(frozen=True, slots=True)
class Destination:
    """Where an adapter's requests go.

    Without a topic, each URL's host names the service. Raises ValueError.
    """

    topic: str
    backend: str
    grant: str
    subject: str
    stream: bool

    def __post_init__(self) -> None:
        self._target(self.topic or _ANY_SERVICE)

    def for_host(self, host: str) -> Target:
        """`NAME--INSTANCE` or `NAME`, in which `%2D` is a hyphen."""
        return self._target(self.topic or "::".join(["sv", *map(unquote, host.split("--", 1))]))

    def _target(self, topic: str) -> Target:
        return Target(full_topic(topic), "", self.backend, self.grant, self.subject)


class Transfer:
    """One request of an adapter, taken step by step.

    Its async methods run in the connection's Trio thread. Each wait has its own timeout.
    """

    def __init__(
        self,
        connection: Connection,
        destination: Destination,
        host: str,
        read_timeout: float | None,
        write_timeout: float | None,
    ) -> None:
        # Set once the body is known to have no more than this.
        self.rest: bytes | None = None
        self._connection = connection
        self._template = template_for(destination.for_host(host))
        self._template.stream_response_indefinitely = destination.stream
        self._template.stream_idle_timeout_ms = wire_limit("timeout", read_timeout, 1000)
        self._read_timeout, self._write_timeout = read_timeout, write_timeout
        self._token: trio.lowlevel.TrioToken | None = None
        self._exchange: CallerRequest

    async def fetch(self, head: RequestHead, body: bytes) -> ResponseHead:
        """Send a request whose body is at hand, and wait for the response's head."""
        if len(body) > MAX_FRAME_BYTES:
            await self.start(head)
            for start in range(0, len(body), MAX_FRAME_BYTES):
                await self.upload(body[start : start + MAX_FRAME_BYTES])
            return await self.finish()
        if self._template.stream_response_indefinitely:
            self._template.timeout_ms = self._template.stream_idle_timeout_ms
        await self.start(head, body)
        return await self._response()

    async def start(self, head: RequestHead, body: bytes | None = None) -> None:
        self._exchange = await start_request(self._connection, self._template, head, body)
        self._token = trio.lowlevel.current_trio_token()

    async def upload(self, data: bytes) -> bool:
        with _within(self._write_timeout, "the service took none of the body"):
            return await self._exchange.upload(data)

    async def finish(self) -> ResponseHead:
        self._exchange.send_end()
        return await self._response()

    async def receive(self) -> bytes:
        with _within(self._read_timeout, "no more of the response came"):
            return await self._exchange.receive()

    def close(self) -> None:
        """From any thread, and without waiting, since a garbage collector may call it."""
        if token := self._token:
            self._token = None
            with suppress(trio.RunFinishedError):
                token.run_sync_soon(self._exchange.close)

    def send_blocking(
        self, portal: Portal, head: RequestHead, body: bytes | Iterable[bytes]
    ) -> ResponseHead:
        try:
            if isinstance(body, bytes):
                return portal.call(self.fetch, head, body)
            portal.call(self.start, head)
            for data in body:
                if not portal.call(self.upload, data):
                    break
            return portal.call(self.finish)
        except BaseException:
            self.close()
            raise

    def receive_blocking(self, portal: Portal) -> bytes:
        return portal.call(self.receive) if self.rest is None else self.take_rest()

    def take_rest(self) -> bytes:
        data, self.rest = self.rest or b"", b""
        return data

    async def _response(self) -> ResponseHead:
        with _within(self._read_timeout, "no response came"):
            head = await self._exchange.response()
        self.rest = self._exchange.inline
        if self.rest is not None:
            self._token = None
            self._exchange.close()
        return head


@contextmanager
def _within(seconds: float | None, silence: str) -> Iterator[None]:
    with trio.move_on_after(math.inf if seconds is None else seconds):
        yield
        return
    raise failure(Kind.TIMEOUT, f"{silence} for {seconds:g} s", "raise the request's timeout")
