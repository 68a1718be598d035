"""Answering one request: the checks in their order, then the tunnel."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Final, NoReturn

import trio

from tunnelplane.config.addresses import Address
from tunnelplane.connect_proxy.database import DatabaseError
from tunnelplane.connect_proxy.destinations import parse_destination
from tunnelplane.connect_proxy.metrics import ProxyMetrics
from tunnelplane.connect_proxy.permissions import DenyReason, Permission, decide
from tunnelplane.connect_proxy.pool import DatabasePool
from tunnelplane.connect_proxy.streams import Watcher
from tunnelplane.connect_proxy.subjects import CertificateHolder, SubjectError
from tunnelplane.connect_proxy.tracing import Fields, Tracer, trace_id
from tunnelplane.connect_proxy.upstream import Upstream
from tunnelplane.core.pump import Stream
from tunnelplane.logs import Throttle, get_logger
from tunnelplane.wire.errors import TunnelplaneError
from tunnelplane.wire.grpc import Headers

log = get_logger(__name__)

# One hiccup of the database should not end every tunnel.
MAX_FAILED_RECHECKS: Final = 3
_BODIES: Final = {
    400: b"bad request",
    403: b"forbidden",
    405: b"method not allowed",
    502: b"bad gateway",
}


@dataclass(frozen=True, slots=True)
class ProxyClient:
    """The peer of one link: its address, and whom its certificate names."""

    address: str
    subject: CertificateHolder | SubjectError
    on_allowed: Callable[[], None]


class _ErrorStatus(Exception):
    def __init__(self, status: int, **fields: str) -> None:
        self.status = status
        self.fields = fields


class RequestHandler:
    """The handler of CONNECT requests. It authorizes each, carries its tunnel and rechecks it."""

    def __init__(
        self, pool: DatabasePool, upstream: Upstream, tracer: Tracer, metrics: ProxyMetrics
    ) -> None:
        self._pool = pool
        self._upstream = upstream
        self._tracer = tracer
        self._metrics = metrics
        self._open: defaultdict[tuple[CertificateHolder, str], set[Watcher]] = defaultdict(set)
        self._throttle = Throttle(burst=100)

    async def answer(
        self, client: ProxyClient, stream: Stream, headers: Headers, watcher: Watcher
    ) -> None:
        values = {name: value.decode(errors="replace") for name, value in headers}
        fields: Fields = {"source_peer_addr": client.address}
        if isinstance(client.subject, CertificateHolder):
            fields["source_identity"] = client.subject.identity
        if trace := trace_id(values.get(b"traceparent", "")):
            fields["trace_id"] = trace
        with self._tracer(values.get(b"traceparent", ""), fields), watcher.scope:
            try:
                destination = _destination(values)
                fields["dest_authority"] = str(destination)
                subject = await self._authorize(client, destination, fields)
                await self._tunnel(subject, destination, stream, watcher, fields)
            except _ErrorStatus as refusal:
                fields.update(refusal.fields, status=refusal.status)
                self._refuse(stream, refusal.status, fields)

    async def recheck_forever(self, interval: float) -> NoReturn:
        """End the tunnels that would no longer be allowed."""
        failures: dict[tuple[CertificateHolder, str], int] = {}
        while True:
            await trio.sleep(interval)
            before, failures = failures, {}
            for key in list(self._open):
                try:
                    verdict = decide(await self._pool.lookup(*key))
                except DatabaseError:
                    failures[key] = before.get(key, 0) + 1
                    if failures[key] < MAX_FAILED_RECHECKS:
                        continue
                    verdict = DenyReason.DATABASE
                if isinstance(verdict, DenyReason):
                    self._revoke(key, verdict)

    def _revoke(self, key: tuple[CertificateHolder, str], reason: DenyReason) -> None:
        watchers = self._open.get(key, set())
        for watcher in watchers:
            watcher.scope.cancel()
        self._metrics.revoked.inc(len(watchers))
        fields = {"source_identity": key[0].identity, "dest_authority": key[1]}
        log.warning("tunnels revoked", **fields, deny_reason=reason, count=len(watchers))

    async def _authorize(
        self, client: ProxyClient, destination: Address, fields: Fields
    ) -> CertificateHolder:
        if isinstance(client.subject, SubjectError):
            remedy = "make its certificate with `tunnelplane connect cert`"
            raise _denial(DenyReason.NO_IDENTITY, str(client.subject), remedy)
        try:
            with self._metrics.decision_seconds.time():
                verdict = decide(await self._pool.lookup(client.subject, str(destination)))
        except DatabaseError as error:
            raise _denial(DenyReason.DATABASE, error.cause, error.remedy) from None
        if not isinstance(verdict, Permission):
            remedy = "run `tunnelplane connect explain`"
            raise _denial(verdict, "no permission allows this", remedy)
        fields.update(policy_decision="allow", permission_id=verdict.id)
        client.on_allowed()
        return client.subject

    async def _tunnel(
        self,
        subject: CertificateHolder,
        destination: Address,
        stream: Stream,
        watcher: Watcher,
        fields: Fields,
    ) -> None:
        key = subject, str(destination)
        self._open[key].add(watcher)
        try:
            async with self._upstream.reach(destination, watcher) as sock:
                stream.send_headers([(b":status", b"200")])
                fields["status"] = 200
                self._metrics.requests.labels(200, "").inc()
                self._metrics.tunnels.add(watcher)
                log.info("tunnel opened", **fields)
                await watcher.join(stream, sock)
        except TunnelplaneError as error:
            raise _ErrorStatus(502, cause=error.cause, remedy=error.remedy) from None
        except OSError as error:
            raise _ErrorStatus(502, cause=str(error), remedy="raise the descriptor limit") from None
        finally:
            self._open[key].remove(watcher)
            if not self._open[key]:
                del self._open[key]
            self._metrics.tunnels.discard(watcher)
            if watcher.pipe:
                self._metrics.add_ended(watcher.pipe)
                fields["bytes_dest_to_client"], fields["bytes_client_to_dest"] = (
                    watcher.pipe.counts()
                )
                log.info("tunnel closed", **fields, clean=watcher.finished)
            elif watcher.scope.cancel_called:
                stream.reset()

    def _refuse(self, stream: Stream, status: int, fields: Fields) -> None:
        allow = [(b"allow", b"CONNECT")] if status == 405 else []
        stream.send_headers(
            [(b":status", b"%d" % status), (b"content-type", b"text/plain"), *allow]
        )
        stream.send(_BODIES[status])
        stream.finish()
        self._metrics.requests.labels(status, fields.get("deny_reason", "")).inc()
        self._throttle(log.warning, "request refused", **fields)


def _denial(reason: DenyReason, cause: str, remedy: str) -> _ErrorStatus:
    return _ErrorStatus(
        403, policy_decision="deny", deny_reason=reason.value, cause=cause, remedy=remedy
    )


def _destination(values: dict[bytes, str]) -> Address:
    if values.get(b":method") != "CONNECT":
        raise _ErrorStatus(
            405, cause="the method is not CONNECT", remedy="use this as an HTTP/2 proxy"
        )
    try:
        return parse_destination(values.get(b":authority", ""))
    except ValueError:
        remedy = "send HOST:PORT as the authority"
        raise _ErrorStatus(
            400, cause="the authority is missing or invalid", remedy=remedy
        ) from None
