"""Takes the requests that reach a service."""

from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Final

import trio

from tunnelplane.backends.http.origin import Origin, choose_origin
from tunnelplane.backends.http.relay import BackendRequest
from tunnelplane.backends.http.reply import Reply
from tunnelplane.backends.http.slots import RequestSlots
from tunnelplane.config.backend import Backend
from tunnelplane.core.context import Context
from tunnelplane.core.session import Session
from tunnelplane.logs import Throttle, get_logger
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.http.errors import Kind, ProxyError, failure, failure_from_close, unwritten
from tunnelplane.wire.http.identity import backend_fields
from tunnelplane.wire.http.messages import RequestHead
from tunnelplane.wire.http.paths import check_method, parse_target

if TYPE_CHECKING:
    from tunnelplane.middleware.runtime import Middlewares

log = get_logger(__name__)

MAX_REQUESTS: Final = 4096
# A key's further requests start one in each of Trio's turns, so that the link is read meanwhile.
UNPACED_REQUESTS: Final = 256

_STOPPED: Final = failure(Kind.SIDECAR_UNAVAILABLE, "the service stopped", "try again")
_FULL: Final = closes.unavailable(
    f"this instance already has {MAX_REQUESTS} requests in flight",
    "run more instances of the service",
)
_DISPLACED: Final = failure(
    Kind.SIDECAR_UNAVAILABLE,
    f"this instance has {MAX_REQUESTS} requests in flight, and this caller had the most",
    _FULL.remedy,
)


class HttpTerminator:
    """The part of a terminator that takes HTTP requests, and gives each a task."""

    def __init__(
        self,
        context: Context,
        nursery: trio.Nursery,
        middlewares: "Middlewares | None",
        on_idle: Callable[[], object],
    ) -> None:
        self._nursery = nursery
        self._on_idle = on_idle
        self.in_flight = 0
        self._slots = RequestSlots()
        self._pacing = trio.Lock()
        self._middlewares = middlewares
        self._context = context
        self._origins: Sequence[Origin] = ()
        self._tenant = ""
        self._warned_of_authorization = False
        self._throttle = Throttle(burst=10)

    def replace_backends(self, backends: Iterable[Backend], tenant: str = "") -> None:
        """Requests in flight finish on the old ones, whose connections then close.

        Raises ConfigError, with nothing changed, if a credential cannot be read.
        """
        origins = [Origin(backend, self._context) for backend in backends if backend.kind == "http"]
        for origin in self._origins:
            origin.close()
        self._origins, self._tenant = origins, tenant

    def take(
        self, session: Session, request: pb.ProxyHttpRequest, refusal: closes.Close | None
    ) -> None:
        caller = request.headers.get("X-Aether-Caller-Topic", "")
        full = self._context.why_full(session, caller, reserves=False)
        reply = Reply(self._context, session, request)
        if full:
            # This answer skips the caller's queue, which is what is full.
            reply.release(failure(Kind.SIDECAR_UNAVAILABLE, full.cause, full.remedy))
            return
        key = request.stamp.key_tag if session.extended else ""
        if refusal := refusal or self._make_room(key, caller):
            error = unwritten(failure(Kind.SIDECAR_UNAVAILABLE, refusal.cause, refusal.remedy))
            self._report(request, reply, error)
            reply.release(_STOPPED)
        else:
            self.in_flight += 1
            self._slots.add(reply, key, caller)
            paced = self._slots.held_by(key) > UNPACED_REQUESTS
            self._nursery.start_soon(self._serve, request, reply, paced)

    def _make_room(self, key: str, caller: str) -> closes.Close | None:
        if len(self._slots) < MAX_REQUESTS:
            return None
        if (displaced := self._slots.yielding_to(key, caller)) is None:
            return _FULL
        self._slots.discard(displaced)
        displaced.send_error(_DISPLACED)
        displaced.scope.cancel()
        return None

    async def _serve(self, request: pb.ProxyHttpRequest, reply: Reply, paced: bool) -> None:
        chain_run, kind = None, ""
        try:
            if paced:
                await self._pacing.acquire()
                self._pacing.release()
            origin, head = self._admit(request)
            body = reply if request.body_chunked else request.body
            if self._middlewares and self._middlewares.active:
                caller = request.headers.get("X-Aether-Caller-Topic", "")
                if reply.wants_websocket and (
                    close := self._middlewares.check_tunnel(
                        origin.backend.name, origin.address[0], caller, head
                    )
                ):
                    raise failure_from_close(close)
                if request.follow_redirects and self._middlewares.selects_requests(
                    origin.backend.name, origin.address[0]
                ):
                    # A redirect may lead to a path whose stages this request has not passed.
                    request.follow_redirects = False
                chain_run = self._middlewares.begin_at_backend(
                    origin.backend.name, origin.scheme, origin.address, caller, head, body
                )
            await BackendRequest(request, reply, origin, chain_run).run(head, body)
        except* ProxyError as errors:
            error = errors.exceptions[0]
            assert isinstance(error, ProxyError)
            # Otherwise the caller has left, and the error only follows from that.
            kind = "" if reply.failure else error.kind
            self._report(request, reply, error)
        except* Exception:
            log.exception("request crashed")
            reply.send_error(failure(Kind.UPSTREAM_RESET, "the terminator failed", "see its log"))
        finally:
            self.in_flight -= 1
            self._slots.discard(reply)
            if not self.in_flight:
                self._on_idle()
            reply.release(_STOPPED)
            if chain_run:
                chain_run.finish(kind)

    def _admit(self, request: pb.ProxyHttpRequest) -> tuple[Origin, RequestHead]:
        method, target = check_method(request.method), parse_target(request.path)
        scopes = request.stamp.scopes
        origin = choose_origin(self._origins, request.backend_name, scopes, method, target)
        fields = backend_fields(request, origin.backend.header_mode, self._tenant)
        if origin.backend.header_mode == "strict" and not self._warned_of_authorization:
            self._warn_of_authorization(request, origin.backend)
        return origin, RequestHead(method, target, fields)

    def _warn_of_authorization(self, request: pb.ProxyHttpRequest, backend: Backend) -> None:
        if "Authorization" in request.headers or "authorization" in request.headers:
            self._warned_of_authorization = True
            log.warning(
                "a caller's Authorization header is dropped",
                backend=backend.name,
                cause="the backend's header mode is strict",
                remedy="if it has its own login, use --header-mode both, or header_mode: both",
            )

    def _report(self, request: pb.ProxyHttpRequest, reply: Reply, error: ProxyError) -> None:
        if not reply.over:
            self._throttle(
                log.warning,
                "request failed",
                caller=request.headers.get("X-Aether-Caller-Topic"),
                kind=error.kind,
                cause=error.cause,
                remedy=error.remedy,
            )
            reply.send_error(error)
