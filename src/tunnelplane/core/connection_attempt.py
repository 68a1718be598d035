"""One try at a gateway: the dial, the login, and the session to its end."""

import socket
from collections.abc import Callable
from typing import Final, Literal

import trio

from tunnelplane.config.addresses import Address, UnixAddress
from tunnelplane.config.errors import ConfigError
from tunnelplane.config.proxies import proxy_from_environment
from tunnelplane.core.connection_failures import explain, unreachable
from tunnelplane.core.context import Context
from tunnelplane.core.keepalive import run_with_keepalive
from tunnelplane.core.link_socket import open_link_socket
from tunnelplane.core.pump import Link, LinkFault, TlsContext
from tunnelplane.core.session import Receivers, Session
from tunnelplane.logs import get_logger
from tunnelplane.net.sockets import describe, shortage_behind
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.errors import DeniedError, TunnelplaneError, UnavailableError
from tunnelplane.wire.grpc import Code, request_headers

log = get_logger(__name__)

CONNECT_SECONDS: Final = 10.0
# How long the last messages get to reach the gateway.
FLUSH_SECONDS: Final = 3.0
# Aether's gateway drops a client that pings often.
BASE_KEEPALIVE_SECONDS: Final = 30.0


class Attempt:
    """One link to a gateway, and its session."""

    def __init__(self, gateway: Address) -> None:
        self.gateway = gateway
        self.credentials: dict[str, str] = {}
        self.session: Session | None = None
        # The login has its answer, or has failed; the link has ended, and `error` says why.
        self.answered = trio.Event()
        self.done = trio.Event()
        self.error = unreachable(gateway, "no answer yet")
        # The step at which it failed, if the gateway did not take us.
        self.step: Literal["name", "tcp", "tls", "login"] = "tcp"

    @property
    def served(self) -> bool:
        """Whether the gateway took us."""
        return bool(self.session and self.session.ack.session_id)

    @property
    def identity_is_taken(self) -> bool:
        status = self.session.status if self.session else None
        return status is not None and status.code == Code.ALREADY_EXISTS

    async def run(
        self,
        context: Context,
        prepare: Callable[[], tuple[TlsContext | None, pb.InitConnection]],
        receivers: Receivers,
        keepalive: float,
    ) -> None:
        """`prepare` may raise ConfigError."""
        try:
            self.error = await self._run(context, prepare, receivers, keepalive)
        except UnavailableError as error:
            self.error = error
            if isinstance(error.__cause__, socket.gaierror):
                self.step = "name"
        finally:
            self.answered.set()
            self.done.set()

    async def _run(
        self,
        context: Context,
        prepare: Callable[[], tuple[TlsContext | None, pb.InitConnection]],
        receivers: Receivers,
        keepalive: float,
    ) -> TunnelplaneError:
        gateway = self.gateway
        try:
            tls, init = prepare()
            proxy = None if isinstance(gateway, UnixAddress) else proxy_from_environment(gateway)
        except ConfigError as error:
            if shortage := shortage_behind(error):
                return unreachable(gateway, describe(shortage), shortage)
            return DeniedError(f"{error.file}: {error.cause}", error.remedy)
        self.credentials = dict(init.credentials)
        async with open_link_socket(gateway, proxy, CONNECT_SECONDS) as sock:
            if proxy:
                log.info("using a proxy", gateway=gateway, proxy=proxy)
            link = context.pump.client_link(sock, tls, gateway.host)
            headers = request_headers(str(Address(*gateway)), tls=tls is not None)
            self.session = session = Session(link, headers, init, receivers, context.stats.faults)

            def least_silence() -> float:
                return 0 if session.extended else BASE_KEEPALIVE_SECONDS

            async with trio.open_nursery() as nursery:
                nursery.start_soon(self._attend, link, session, init.HasField("service"))
                end = await run_with_keepalive(
                    link,
                    interval=keepalive,
                    timeout=keepalive,
                    least_silence=least_silence,
                    peer=session,
                )
        answered = session.status or session.ack.session_id
        broken = end.fault in (LinkFault.TLS, LinkFault.CERTIFICATE) or not answered
        self.step = "tls" if broken else "login"
        return explain(gateway, session, end, tls=tls is not None)

    async def _attend(self, link: Link, session: Session, is_service: bool) -> None:
        try:
            with trio.move_on_after(CONNECT_SECONDS):
                await session.greeted.wait()
            if session.ended.is_set() or not session.greeted.is_set():
                session.fail(f"no answer within {CONNECT_SECONDS:g} s")
                return
            self.answered.set()
            await session.leaving.wait()
            if is_service:
                with trio.move_on_after(session.crossing_seconds):
                    await session.ended.wait()
            await session.wait_can_leave()
            session.stream.finish()
            with trio.move_on_after(FLUSH_SECONDS):
                await session.ended.wait()
        finally:
            session.fail("the gateway asked us to leave")
            link.close()
