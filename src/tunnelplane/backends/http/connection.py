"""One HTTP/1.1 connection to a backend. A response can be read while its request is sent."""

import ssl
from contextlib import suppress
from typing import Final

import h11
import trio

from tunnelplane.net.socket_stream import EagerStream
from tunnelplane.net.sockets import describe
from tunnelplane.wire.http.errors import Kind, ProxyError, failure
from tunnelplane.wire.http.headers import MAX_HEADER_BYTES, Fields, check_fields, end_to_end
from tunnelplane.wire.http.messages import ResponseHead
from tunnelplane.wire.limits import KIB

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
        self._http = h11.Connection(h11.CLIENT, MAX_HEADER_BYTES + 4 * KIB)
        self._broken = False

    async def shake_hands(self) -> None:
        if isinstance(self._stream, trio.SSLStream):
            await self._stream.do_handshake()

    @property
    def is_quiet(self) -> bool:
        """False if the backend has closed this idle connection, or has spoken out of turn."""
        return self._transport.is_quiet

    @property
    def response_ended(self) -> bool:
        return self._http.their_state in (h11.DONE, h11.MUST_CLOSE, h11.CLOSED)

    def recycle(self) -> bool:
        """Get ready for another request, if both sides have finished this one in order."""
        http = self._http
        finished = http.our_state is h11.DONE and http.their_state is h11.DONE
        if self._broken or not finished or http.trailing_data[0]:
            return False
        http.start_next_cycle()
        return True

    def close(self) -> None:
        self._transport.close()

    async def send(self, *events: h11.Event) -> bool:
        """False if the backend takes no more. Its response may say why."""
        try:
            data = b"".join([self._http.send(event) or b"" for event in events])
        except h11.LocalProtocolError as error:
            raise failure(
                Kind.DECODE_FAILED,
                f"the request is not valid HTTP: {error}",
                "make Content-Length match the body, or leave it out",
            ) from None
        self._broken = True  # It stays so if this is cancelled.
        with suppress(trio.BrokenResourceError):
            if data:
                await self._stream.send_all(data)
            self._broken = False
        return not self._broken

    async def receive_head(self) -> ResponseHead:
        for _ in range(_MAX_INFORMATIONAL):
            while (event := self._next_event()) is h11.NEED_DATA:
                await self._fill()
            if isinstance(event, h11.Response):
                return ResponseHead(event.status_code, _fields(event))
        raise failure(Kind.UPSTREAM_RESET, "the backend sent only 1xx responses", _REMEDY)

    def receive_nowait(self) -> bytes:
        """What has been read of the body, maybe nothing."""
        pieces: list[bytes] = []
        while not self.response_ended:
            try:
                event = self._next_event()
            except ProxyError:
                # What came before the fault goes first. The parser will raise again.
                if pieces:
                    break
                raise
            if isinstance(event, h11.Data):
                pieces.append(event.data)
            elif isinstance(event, h11.EndOfMessage):
                self.trailers = _fields(event) if event.headers else []
            else:
                break
        return b"".join(pieces)

    async def receive(self) -> bytes:
        while not (data := self.receive_nowait()) and not self.response_ended:
            await self._fill()
        return data

    async def _fill(self) -> None:
        try:
            data = await self._stream.receive_some()
        except trio.BrokenResourceError as error:
            raise failure(
                Kind.UPSTREAM_RESET, f"the backend's connection broke: {explain(error)}", _REMEDY
            ) from None
        self._http.receive_data(bytes(data))

    def _next_event(self) -> h11.Event | type[h11.NEED_DATA] | type[h11.PAUSED]:
        try:
            return self._http.next_event()
        except h11.RemoteProtocolError as error:
            # The parser's own text can quote the backend's headers, which may hold secrets.
            if self._http.trailing_data[1]:
                cause = "the backend closed the connection before its response was complete"
            elif error.error_status_hint == 431:
                cause = f"the backend's headers exceed {MAX_HEADER_BYTES} bytes"
            else:
                cause = "the backend's response is not valid HTTP/1.1"
            raise failure(Kind.UPSTREAM_RESET, cause, _REMEDY) from None


def explain(error: Exception) -> str:
    """A connection's failure in a few words."""
    cause = error.__cause__ if isinstance(error, trio.BrokenResourceError) else error
    if isinstance(cause, ssl.SSLCertVerificationError):
        return f"its certificate is not trusted: {cause.verify_message}"
    if isinstance(cause, ssl.SSLError):
        return f"TLS failed: {cause.reason or 'the connection was cut'}"
    return describe(cause) if isinstance(cause, OSError) else "it was closed"


def _fields(event: h11.Response | h11.EndOfMessage) -> Fields:
    try:
        return end_to_end(check_fields(event.headers.raw_items()))
    except ProxyError as error:
        cause = f"in the backend's response, {error.cause}"
        raise failure(Kind.UPSTREAM_RESET, cause, _REMEDY) from None
