"""The connections of the proxy's clients, and their limits."""

import socket
from typing import Final

import trio

from tunnelplane.connect_proxy.metrics import Metrics
from tunnelplane.connect_proxy.requests import Client, Door
from tunnelplane.connect_proxy.streams import Watcher
from tunnelplane.connect_proxy.subjects import Subject, SubjectError, read_subject
from tunnelplane.core.keepalive import run_with_keepalive
from tunnelplane.core.pump import Link, LinkFault, Pump, Stream, TlsContext
from tunnelplane.logs import Throttle, get_logger
from tunnelplane.net.sockets import format_address
from tunnelplane.wire.grpc import Headers

log = get_logger(__name__)

HANDSHAKE_SECONDS: Final = 10.0
MAX_CONNECTIONS: Final = 10_000
# Anyone can finish a handshake, so a connection must earn its place with an allowed request.
MAX_UNPROVEN_CONNECTIONS: Final = 1024
UNPROVEN_SECONDS: Final = 60.0
_KEEPALIVE_SECONDS: Final = 30.0
_DRAIN_POLL_SECONDS: Final = 0.05


class Clients:
    def __init__(
        self,
        pump: Pump,
        tls: TlsContext,
        oid: str,
        door: Door,
        metrics: Metrics,
        nursery: trio.Nursery,
    ) -> None:
        self._pump = pump
        self._tls = tls
        self._oid = oid
        self._door = door
        self._nursery = nursery
        self._links: set[Link] = set()
        # The oldest comes first.
        self._unproven: dict[Link, None] = {}
        self._requests = 0
        self._throttle = Throttle(burst=10)
        metrics.links.set_function(lambda: len(self._links))

    def on_connection(self, sock: socket.socket) -> None:
        self._nursery.start_soon(self._serve, sock)

    async def drain(self, seconds: float) -> None:
        log.info("draining", in_flight=self._requests, seconds=seconds)
        for link in self._links:
            link.refuse_new_streams()
        with trio.move_on_after(seconds):
            while self._requests:
                await trio.sleep(_DRAIN_POLL_SECONDS)
            # The last stream's end may still be queued.
            await trio.sleep(_DRAIN_POLL_SECONDS)

    async def _serve(self, sock: socket.socket) -> None:
        with sock:
            try:
                address = format_address(sock.getpeername())
            except OSError:
                return
            if len(self._links) >= MAX_CONNECTIONS:
                self._report(address, f"{MAX_CONNECTIONS} are open", "run more proxies")
                return
            await self._run(sock, address)

    async def _run(self, sock: socket.socket, address: str) -> None:
        client = None

        def on_stream(stream: Stream, headers: Headers) -> Watcher:
            nonlocal client
            client = client or Client(
                address, self._subject(link), lambda: self._unproven.pop(link, None)
            )
            watcher = Watcher()
            self._requests += 1
            self._nursery.start_soon(self._answer, client, stream, headers, watcher)
            return watcher

        link = self._pump.server_link(sock, self._tls, on_stream, raw=True)
        if len(self._unproven) >= MAX_UNPROVEN_CONNECTIONS:
            oldest = next(iter(self._unproven))
            del self._unproven[oldest]
            oldest.close()
        self._links.add(link)
        self._unproven[link] = None
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._limit_time, link, address)
                end = await run_with_keepalive(
                    link, interval=_KEEPALIVE_SECONDS, timeout=_KEEPALIVE_SECONDS
                )
                nursery.cancel_scope.cancel()
                if end.fault not in (LinkFault.CLOSED, LinkFault.NETWORK):
                    remedy = "connect with TLS 1.2 or 1.3, ALPN h2 and a client certificate"
                    self._report(address, end.detail, remedy)
        finally:
            self._links.remove(link)
            self._unproven.pop(link, None)

    async def _limit_time(self, link: Link, address: str) -> None:
        await trio.sleep(HANDSHAKE_SECONDS)
        if link.peer_certificate() is None:
            self._report(address, f"no handshake within {HANDSHAKE_SECONDS:g} s", "speak TLS")
        else:
            await trio.sleep(UNPROVEN_SECONDS - HANDSHAKE_SECONDS)
        if link in self._unproven:
            link.close()

    async def _answer(
        self, client: Client, stream: Stream, headers: Headers, watcher: Watcher
    ) -> None:
        try:
            await self._door.answer(client, stream, headers, watcher)
        except Exception:
            log.exception("request failed unexpectedly", source_peer_addr=client.address)
            stream.reset()
        finally:
            self._requests -= 1

    def _subject(self, link: Link) -> Subject | SubjectError:
        try:
            return read_subject(link.peer_certificate() or b"", self._oid)
        except SubjectError as error:
            return error

    def _report(self, address: str, cause: str, remedy: str) -> None:
        self._throttle(
            log.warning, "connection refused", source_peer_addr=address, cause=cause, remedy=remedy
        )
