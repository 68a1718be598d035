"""One HTTP/1.1 connection to a backend. A response can be read while its request is sent."""

import ssl
from typing import Final

import trio

from tunnelplane.net.socket_stream import EagerStream
from tunnelplane.net.sockets import describe
from tunnelplane.wire.http.errors import Kind, ProxyError, failure
from tunnelplane.wire.http.headers import MAX_HEADER_BYTES, Fields, check_fields, end_to_end
from tunnelplane.wire.http.heads import MalformedError
from tunnelplane.wire.http.messages import ResponseHead
from tunnelplane.wire.http.reader import MessageReader

# A backend may send any number of 1xx heads, so they are counted.
_MAX_INFORMATIONAL: Final = 16
_REMEDY: Final = "check the backend's log"


class BackendConnection:
    """One HTTP/1.1 connection to a backend."""

    def __init__(self, transport: EagerStream, tls: ssl.SSLContext | None, host: str) -> None:
        self.trailers: Fields = []
        self._transport = transport
        self._stream: trio.abc.Stream = transport
        if tls:
            # A body that only the close delimits must end with TLS's own, or it may be cut.
            self._stream = trio.SSLStream(transport, tls, server_hostname=host)
        self._reader = MessageReader()
        self._at_eof = False
        # Whether all of the request has been sent, and whether its response has begun.
        self._sent = self._answered = False

    async def shake_hands(self) -> None:
        if isinstance(self._stream, trio.SSLStream):
            await self._stream.do_handshake()

    @property
    def is_quiet(self) -> bool:
        """False if the backend has closed this idle connection, or has spoken out of turn."""
        return self._transport.is_quiet

    @property
    def response_ended(self) -> bool:
        return self._answered and self._reader.ended

    def recycle(self) -> bool:
        """Get ready for another request, if both sides have finished this one in order."""
        reader = self._reader
        finished = self._sent and self._answered and reader.ended
        self._sent = self._answered = False
        return finished and reader.keep_alive and not reader.buffer

    def close(self) -> None:
        self._transport.close()

    async def send(self, data: bytes, *, last: bool = False) -> bool:
        """False if the backend takes no more. Its response may say why."""
        try:
            if data:
                await self._stream.send_all(data)
        except trio.BrokenResourceError:
            return False
        self._sent = last
        return True

    def send_eof(self) -> None:
        self._transport.send_eof()

    async def receive_head(self, method: str, websocket: bool) -> ResponseHead:
        """After the 101 that `websocket` allows, both bodies are the connection's own bytes."""
        reader = self._reader
        try:
            for _ in range(_MAX_INFORMATIONAL):
                while not reader.buffer or (head := reader.read_response(method)) is None:
                    await self._fill()
                if head.status == 101:
                    if not (websocket and head.lists(b"upgrade", b"websocket")):
                        raise MalformedError
                    reader.switch_protocol()
                elif head.status < 200:
                    continue
                self._answered = True
                return ResponseHead(head.status, _passing(head.fields))
        except MalformedError as error:
            raise _malformed(error) from None
        raise failure(Kind.UPSTREAM_RESET, "the backend sent only 1xx responses", _REMEDY)

    def receive_nowait(self) -> bytes:
        """What has been read of the body, maybe nothing."""
        reader = self._reader
        try:
            data = reader.read_body()
        except MalformedError as error:
            raise _malformed(error) from None
        self.trailers = _passing(reader.trailers) if reader.trailers else []
        return data

    async def receive(self) -> bytes:
        while not (data := self.receive_nowait()) and not self._reader.ended:
            await self._fill()
        return data

    async def _fill(self) -> None:
        if self._at_eof:
            cause = "the backend closed the connection before its response was complete"
            raise failure(Kind.UPSTREAM_RESET, cause, _REMEDY)
        try:
            data = await self._stream.receive_some()
        except trio.BrokenResourceError as error:
            raise failure(
                Kind.UPSTREAM_RESET, f"the backend's connection broke: {explain(error)}", _REMEDY
            ) from None
        self._at_eof = not data
        self._reader.feed(bytes(data))


def _malformed(error: MalformedError) -> ProxyError:
    cause = "the backend's response is not valid HTTP/1.1"
    if error.status == 431:
        cause = f"the backend's headers exceed {MAX_HEADER_BYTES} bytes"
    return failure(Kind.UPSTREAM_RESET, cause, _REMEDY)


def explain(error: Exception) -> str:
    """A connection's failure in a few words."""
    cause = error.__cause__ if isinstance(error, trio.BrokenResourceError) else error
    if isinstance(cause, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted: {cause.verify_message}"
    if isinstance(cause, ssl.SSLError):
        return f"TLS failed: {cause.reason or 'the connection was cut'}"
    return describe(cause) if isinstance(cause, OSError) else "it was closed"


def _passing(fields: Fields) -> Fields:
    try:
        return end_to_end(check_fields(fields))
    except ProxyError as error:
        cause = f"in the backend's response, {error.cause}"
        raise failure(Kind.UPSTREAM_RESET, cause, _REMEDY) from None
