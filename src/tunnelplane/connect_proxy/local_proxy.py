"""A local HTTP/1.1 proxy that hands each connection to the CONNECT proxy."""

import socket
from collections.abc import Sequence
from contextlib import suppress
from http import HTTPStatus
from typing import Final, NamedTuple, NoReturn
from urllib.parse import urlsplit

import h11
import trio

from tunnelplane.config.addresses import Address
from tunnelplane.connect_proxy.destinations import parse_destination
from tunnelplane.connect_proxy.streams import Watcher
from tunnelplane.core.connection_attempt import CONNECT_SECONDS
from tunnelplane.core.connection_settings import DEFAULT_KEEPALIVE_SECONDS
from tunnelplane.core.keepalive import run_with_keepalive
from tunnelplane.core.pump import Link, Pump, TlsContext
from tunnelplane.logs import Throttle, get_logger
from tunnelplane.net.sockets import accept_forever, describe, dial
from tunnelplane.wire.limits import MAX_HEADER_BLOCK_BYTES

log = get_logger(__name__)

HEAD_SECONDS: Final = 10.0
# The proxy's own limits, on its database and on a dial, come first.
ANSWER_SECONDS: Final = 30.0
_OURS: Final = (b"connection", b"keep-alive", b"proxy-connection", b"proxy-authorization")
_CHECK_PROXY: Final = "check --proxy and --ca, and the proxy's log"
_REMEDIES: Final = {403: "run `tunnelplane connect explain`"}


class _ErrorAnswer(Exception):
    def __init__(self, status: int, cause: str, remedy: str) -> None:
        self.status, self.cause, self.remedy = status, cause, remedy


class _Request(NamedTuple):
    destination: Address
    is_connect: bool
    # What goes first to the destination.
    early_data: bytes
    trace_headers: list[tuple[bytes, bytes]]


class LocalProxy:
    """An HTTP/1.1 proxy that carries each connection as a stream to the CONNECT proxy."""

    def __init__(self, pump: Pump, tls: TlsContext, proxy: Address, nursery: trio.Nursery) -> None:
        self._pump = pump
        self._tls = tls
        self._proxy = proxy
        self._nursery = nursery
        self._links: list[Link] = []
        self._dialling = trio.Lock()
        self._throttle = Throttle(burst=20)

    async def serve(self, listeners: Sequence[socket.socket]) -> NoReturn:
        await accept_forever(listeners, lambda sock: self._nursery.start_soon(self._serve, sock))

    async def _serve(self, sock: socket.socket) -> None:
        # An answer is the first thing written, and is short, so the socket takes it whole.
        with sock, suppress(OSError):
            try:
                await self._forward(sock, await _read_request(sock))
            except _ErrorAnswer as failure:
                fields = {"status": failure.status, "cause": failure.cause}
                self._throttle(log.warning, "request failed", **fields, remedy=failure.remedy)
                sock.send(_error_response(failure))

    async def _forward(self, sock: socket.socket, request: _Request) -> None:
        link, watcher = await self._link(), Watcher()
        authority = str(request.destination).encode()
        headers = [(b":method", b"CONNECT"), (b":authority", authority), *request.trace_headers]
        stream = link.open_stream(headers, watcher)
        try:
            with watcher.scope:
                with trio.move_on_after(ANSWER_SECONDS):
                    await watcher.answered.wait()
                if watcher.status == b"200":
                    if request.is_connect:
                        sock.send(b"HTTP/1.1 200 Connection established\r\n\r\n")
                    if request.early_data:
                        stream.send(request.early_data)
                    await watcher.join(stream, sock)
        finally:
            if not watcher.pipe:
                stream.reset()
        if watcher.status in (b"400", b"403", b"502"):
            status = int(watcher.status)
            cause = f"the proxy answered {status} for {request.destination}"
            raise _ErrorAnswer(status, cause, _REMEDIES.get(status, "see the proxy's log"))
        if watcher.status != b"200":
            cause = f"no answer from the proxy at {self._proxy}: {watcher.detail or 'timed out'}"
            raise _ErrorAnswer(502, cause, _CHECK_PROXY)

    async def _link(self) -> Link:
        """A link with room for a stream, which the caller must open before it awaits anything."""
        try:
            with trio.fail_after(CONNECT_SECONDS):
                async with self._dialling:
                    if link := next((one for one in self._links if one.can_open_stream()), None):
                        return link
                    sock = await dial(*self._proxy)
                    link = self._pump.client_link(sock, self._tls, self._proxy.host, raw=True)
                    self._links.append(link)
                    self._nursery.start_soon(self._run, link, sock)
                    return link
        except (OSError, trio.TooSlowError) as error:
            cause = describe(error) if isinstance(error, OSError) else "timed out"
            raise _ErrorAnswer(502, f"cannot reach {self._proxy}: {cause}", _CHECK_PROXY) from None

    async def _run(self, link: Link, sock: socket.socket) -> None:
        seconds = DEFAULT_KEEPALIVE_SECONDS
        with sock:
            await run_with_keepalive(link, interval=seconds, timeout=seconds)
        self._links.remove(link)


async def _read_request(sock: socket.socket) -> _Request:
    parser = h11.Connection(h11.SERVER, max_incomplete_event_size=MAX_HEADER_BLOCK_BYTES)
    remedy = "use this address as an HTTP proxy, as in HTTPS_PROXY or curl -x"
    try:
        with trio.fail_after(HEAD_SECONDS):
            while (head := parser.next_event()) is h11.NEED_DATA:
                await trio.lowlevel.wait_readable(sock)
                with suppress(BlockingIOError):
                    parser.receive_data(sock.recv(4096))
        if not isinstance(head, h11.Request):
            raise ConnectionAbortedError
        return _interpret(head, parser.trailing_data[0])
    except trio.TooSlowError:
        raise _ErrorAnswer(408, f"no request within {HEAD_SECONDS:g} s", remedy) from None
    except h11.RemoteProtocolError as error:
        raise _ErrorAnswer(error.error_status_hint, "the request is malformed", remedy) from None
    except ValueError:
        raise _ErrorAnswer(400, "the request names no destination", remedy) from None


def _interpret(head: h11.Request, rest: bytes) -> _Request:
    trace = [(name, value) for name, value in head.headers if name == b"traceparent"][:1]
    if head.method == b"CONNECT":
        return _Request(parse_destination(head.target.decode()), True, rest, trace)
    url = urlsplit(head.target.decode())
    if url.scheme != "http":
        raise ValueError
    destination = parse_destination(url.netloc if url.port else f"{url.netloc}:80")
    path = (url.path or "/") + (f"?{url.query}" if url.query else "")
    # One request to a connection, since the next might be for another host.
    lines = [
        b"%s %s HTTP/%s" % (head.method, path.encode(), head.http_version),
        *(
            b"%s: %s" % header
            for header in head.headers.raw_items()
            if header[0].lower() not in _OURS
        ),
        b"Connection: close",
    ]
    return _Request(destination, False, b"\r\n".join([*lines, b"", rest]), trace)


def _error_response(failure: _ErrorAnswer) -> bytes:
    body = f"{failure.cause}; to fix: {failure.remedy}\n".encode()
    head = (
        f"HTTP/1.1 {failure.status} {HTTPStatus(failure.status).phrase}\r\n"
        f"Content-Type: text/plain\r\nContent-Length: {len(body)}\r\nConnection: close\r\n\r\n"
    )
    return head.encode() + body
