"""The connections of the proxy's clients, and their limits."""

from typing import Final

import trio

from tunnelplane.connect_proxy.metrics import ProxyMetrics
from tunnelplane.connect_proxy.requests import ProxyClient, RequestHandler
from tunnelplane.connect_proxy.streams import Watcher
from tunnelplane.connect_proxy.subjects import CertificateHolder, SubjectError, read_subject
from tunnelplane.core.keepalive import run_with_keepalive
from tunnelplane.core.pump import Link, LinkFault, Pump, Stream, TlsContext
from tunnelplane.logs import Throttle, get_logger
from tunnelplane.net.listener import Accepted, Excess, GuardedListener, ListenerLimits
from tunnelplane.net.nurseries import open_background
from tunnelplane.wire.grpc import Headers

log = get_logger(__name__)

HANDSHAKE_SECONDS: Final = 10.0
MAX_CONNECTIONS: Final = 10_000
# Anyone can finish a handshake, so a connection must earn its place with an allowed request.
MAX_UNPROVEN_CONNECTIONS: Final = 1024
UNPROVEN_SECONDS: Final = 60.0
_KEEPALIVE_SECONDS: Final = 30.0
# After a drain's last request, how long clients get to read what is queued and to close.
LINGER_SECONDS: Final = 1.0


class Clients:
    """The proxy's side of every client's link."""

    def __init__(
        self,
        pump: Pump,
        tls: TlsContext,
        oid: str,
        handler: RequestHandler,
        metrics: ProxyMetrics,
        nursery: trio.Nursery,
    ) -> None:
        self._pump = pump
        self.tls = tls
        self._oid = oid
        self._handler = handler
        self._nursery = nursery
        self._links: set[Link] = set()
        self._requests = 0
        # The drain waits here for a request or a link to end.
        self._endings = trio.lowlevel.ParkingLot()
        self._throttle = Throttle(burst=10)
        limits = ListenerLimits(MAX_CONNECTIONS, MAX_UNPROVEN_CONNECTIONS, UNPROVEN_SECONDS)
        self.listener = GuardedListener(nursery, self._serve, limits, self._on_excess)
        metrics.links.set_function(lambda: len(self._links))

    async def drain(self, seconds: float) -> None:
        log.info("draining", in_flight=self._requests, seconds=seconds)
        for link in self._links:
            link.refuse_new_streams()
        with trio.move_on_after(seconds):
            while self._requests:
                await self._endings.park()
            # A client that was sent a GOAWAY closes its link once it has read its last stream.
            with trio.move_on_after(LINGER_SECONDS):
                while self._links:
                    await self._endings.park()

    def _on_excess(self, excess: Excess, accepted: Accepted) -> None:
        if excess is Excess.CONNECTIONS:
            self._report(accepted.address, f"{MAX_CONNECTIONS} are open", "run more proxies")

    async def _serve(self, accepted: Accepted) -> None:
        with accepted.guard():
            await self._run_link(accepted)

    async def _run_link(self, accepted: Accepted) -> None:
        client = None

        def on_stream(stream: Stream, headers: Headers) -> Watcher:
            nonlocal client
            client = client or ProxyClient(
                accepted.address, self._subject(link), accepted.add_proof
            )
            watcher = Watcher()
            self._requests += 1
            self._nursery.start_soon(self._answer, client, stream, headers, watcher)
            return watcher

        link = self._pump.server_link(accepted.socket, self.tls, on_stream, raw=True)
        self._links.add(link)
        try:
            async with open_background() as nursery:
                nursery.start_soon(self._limit_handshake, link, accepted.address)
                end = await run_with_keepalive(
                    link, interval=_KEEPALIVE_SECONDS, timeout=_KEEPALIVE_SECONDS
                )
                if end.fault not in (LinkFault.CLOSED, LinkFault.NETWORK):
                    remedy = "connect with TLS 1.2 or 1.3, ALPN h2 and a client certificate"
                    self._report(accepted.address, end.detail, remedy)
        finally:
            self._links.remove(link)
            self._endings.unpark_all()

    async def _limit_handshake(self, link: Link, address: str) -> None:
        await trio.sleep(HANDSHAKE_SECONDS)
        if link.peer_certificate() is None:
            self._report(address, f"no handshake within {HANDSHAKE_SECONDS:g} s", "speak TLS")
            link.close()

    async def _answer(
        self, client: ProxyClient, stream: Stream, headers: Headers, watcher: Watcher
    ) -> None:
        try:
            await self._handler.answer(client, stream, headers, watcher)
        except Exception:
            log.exception("request failed unexpectedly", source_peer_addr=client.address)
            stream.reset()
        finally:
            self._requests -= 1
            self._endings.unpark_all()

    def _subject(self, link: Link) -> CertificateHolder | SubjectError:
        try:
            return read_subject(link.peer_certificate() or b"", self._oid)
        except SubjectError as error:
            return error

    def _report(self, address: str, cause: str, remedy: str) -> None:
        self._throttle(
            log.warning, "connection refused", source_peer_addr=address, cause=cause, remedy=remedy
        )
