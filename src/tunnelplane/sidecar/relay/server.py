"""The relay's listener, its sandboxes, and what the gateway sends for an id that nobody has."""

import itertools
import socket
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager, suppress
from pathlib import Path
from typing import Final

import trio

from tunnelplane.config.addresses import Address
from tunnelplane.config.relay import Relay
from tunnelplane.core.budget import CallerBudget
from tunnelplane.core.connection import Connection
from tunnelplane.core.keepalive import run_with_keepalive
from tunnelplane.core.pump import Stream
from tunnelplane.core.session import Opening, Session
from tunnelplane.logs import Throttle, get_logger
from tunnelplane.net.listener import Accepted, Excess, GuardedListener, ListenerLimits
from tunnelplane.net.nurseries import open_background
from tunnelplane.net.sockets import accept_forever, format_address, listen, listen_unix
from tunnelplane.sidecar.relay.exchanges import RelayedRequest, RelayedTunnel
from tunnelplane.sidecar.relay.rules import Rules, failed_response
from tunnelplane.sidecar.relay.sandbox import MAX_EXCHANGES, TAG_CHARACTERS, PendingSandbox, Sandbox
from tunnelplane.sidecar.relay.upstream import Upstream
from tunnelplane.wire import closes, operations
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.errors import TunnelplaneError
from tunnelplane.wire.grpc import (
    RESPONSE_HEADERS,
    Code,
    Headers,
    Status,
    check_request,
    plain_answer,
)
from tunnelplane.wire.limits import CALLER_MEMORY_BYTES

log = get_logger(__name__)

SOCKET_MODE: Final = 0o660
# How long a stream may go without its init, and a link without a stream.
INIT_SECONDS: Final = 30.0
# Links beyond `max_sessions`, so that a sandbox too many can be told why.
SPARE_LINKS: Final = 64
PING_SECONDS: Final = 30.0
PING_TIMEOUT_SECONDS: Final = 15.0

_NOBODY: Final = closes.unavailable(
    "no sandbox behind this relay can take it",
    "connect one, and allow its answers under relay.allowed_ops",
)


class RelayServer:
    """The relay: it admits sandboxes, and hands them what the gateway sends unasked."""

    def __init__(self, connection: Connection, config: Relay, address: str) -> None:
        self.address = address
        self.upstream = Upstream(connection, Rules(config))
        self.sandboxes: dict[str, Sandbox] = {}  # by tag, the oldest first
        self._connection = connection
        # Budgets are handed on, so that coming back does not clear what a sandbox left queued.
        self._spare_budgets: list[CallerBudget] = []
        self._sandbox_numbers = itertools.count(1)
        self._opening_numbers = itertools.count(1)
        self._throttle = Throttle(burst=20)

    def reconfigure(self, config: Relay) -> None:
        """Sandboxes keep their sessions, and what is still allowed goes on."""
        old = self.upstream.rules
        grant_changed = (config.grant, config.subject) != (old.grant, old.subject)
        self.upstream.rules = Rules(config)
        for sandbox in list(self.sandboxes.values()):
            sandbox.end_disallowed(grant_changed)

    def admit(self, stream: Stream, init: pb.InitConnection) -> Sandbox | Status:
        spare, limit = self._spare_budgets, self.upstream.rules.max_sessions
        if len(self.sandboxes) + len(spare) < limit:
            spare.append(CallerBudget(self._connection.context.pump, CALLER_MEMORY_BYTES))
        budget = min(spare, key=lambda budget: budget.budget.used, default=None)
        if len(self.sandboxes) >= limit or budget is None or budget.budget.used > budget.limit:
            full = closes.over_quota(
                f"all of the relay's {limit} sessions are in use",
                "close one, or raise relay.max_sessions",
            )
            self.upstream.report("", "RELAY_LIMIT_EXCEEDED", full.cause, full.remedy)
            return Status(Code.RESOURCE_EXHAUSTED, full.detail)
        spare.remove(budget)
        name = f"mux-sub-{next(self._sandbox_numbers)}"
        sandbox = Sandbox(self.upstream, name, stream, init, budget, self.remove)
        budget.add(sandbox)
        self.sandboxes[sandbox.tag] = sandbox
        log.info("sandbox connected", sandbox=sandbox.name)
        return sandbox

    def remove(self, sandbox: Sandbox) -> None:
        if self.sandboxes.pop(sandbox.tag, None):
            sandbox.budget.remove(sandbox)
            self._spare_budgets.append(sandbox.budget)
            log.info("sandbox disconnected", sandbox=sandbox.name)

    def on_operation(self, message: pb.DownstreamMessage) -> None:
        operation = operations.read_downstream(message.SerializeToString())
        if operation.number and not operation.id_number:
            # Nobody asked for it. It is for the identity that all sandboxes share.
            for sandbox in self.sandboxes.values():
                sandbox.stream.send(operation.encode())
            return
        id = operation.request_id
        if owner := self.sandboxes.get(id[:TAG_CHARACTERS]):
            owner.stream.send(operation.encode(id[TAG_CHARACTERS:]))
        elif operation.name == "ErrorResponse" and not id:
            error = pb.ErrorResponse.FromString(operation.body)
            self._throttle(log.warning, "gateway error", code=error.code, cause=error.message)

    def on_opening(self, session: Session, head: Opening) -> None:
        is_tunnel = isinstance(head, pb.TunnelOpen)
        able = self.upstream.rules.allows("TunnelData" if is_tunnel else "ProxyHttpResponse")
        takers = (
            sandbox for sandbox in self.sandboxes.values() if len(sandbox.exchanges) < MAX_EXCHANGES
        )
        sandbox = min(takers, key=lambda sandbox: not sandbox.claims_service, default=None)
        if sandbox and able and not self.upstream.draining:
            while (local_id := f"_relay/{next(self._opening_numbers)}") in sandbox.exchanges:
                pass
            _hand_over(sandbox, local_id, session, head, self.upstream.rules)
        elif isinstance(head, pb.TunnelOpen):
            session.send_close(head.tunnel_id, _NOBODY)
        else:
            response = failed_response(_NOBODY, head.request_id)
            session.send(pb.UpstreamMessage(proxy_http_response=response))

    async def serve(self, listeners: list[socket.socket]) -> None:
        # A sandbox that starts with us waits in the backlog, and is spared a refusal.
        with suppress(TunnelplaneError):
            await self._connection.first_session()

        def accept(sock: socket.socket) -> None:
            listener.limits = self._limits()  # A reload may have changed them.
            listener.accept(sock)

        async with trio.open_nursery() as nursery:
            listener = GuardedListener(nursery, self._serve_link, self._limits(), self._on_excess)
            await accept_forever(listeners, accept)

    def _limits(self) -> ListenerLimits:
        # A link outlasts its silent stream by a little, so that the stream is told why it ends.
        return ListenerLimits(
            self.upstream.rules.max_sessions + SPARE_LINKS, unproven_seconds=INIT_SECONDS + 2
        )

    def _on_excess(self, excess: Excess, accepted: Accepted) -> None:
        if excess is Excess.CONNECTIONS:
            cause = f"{self._limits().connections} links are open"
            self.upstream.report("", "RELAY_LIMIT_EXCEEDED", cause, "raise relay.max_sessions")

    async def _serve_link(self, accepted: Accepted) -> None:
        def on_stream(stream: Stream, headers: Headers) -> PendingSandbox:
            if answer := plain_answer(headers):
                stream.decline(*answer)
            stream.send_headers(RESPONSE_HEADERS)
            pending = PendingSandbox(self.admit, stream, accepted)
            if status := check_request(headers):
                pending.end(status)
            nursery.start_soon(pending.await_init, INIT_SECONDS)
            return pending

        with accepted.guard():
            async with open_background() as nursery:
                link = self._connection.context.pump.server_link(accepted.socket, None, on_stream)
                await run_with_keepalive(link, interval=PING_SECONDS, timeout=PING_TIMEOUT_SECONDS)


def _hand_over(
    sandbox: Sandbox, local_id: str, session: Session, head: Opening, rules: Rules
) -> None:
    head.ClearField("stamp")
    if isinstance(head, pb.TunnelOpen):
        tunnel = RelayedTunnel(sandbox, local_id, session, head.tunnel_id, head.protocol, rules)
        head.tunnel_id = local_id
        frame = pb.TunnelData(tunnel_id=local_id, data=head.SerializeToString())
        tunnel.send_down(pb.DownstreamMessage(tunnel_data=frame))
    else:
        request = RelayedRequest(sandbox, local_id, session, head.request_id, to_sandbox=True)
        head.request_id = local_id
        if sandbox.sdk == "python":  # its terminator refuses a request that may stream
            head.stream_response_indefinitely = False
        request.send_down(pb.DownstreamMessage(proxy_http_request=head))


@contextmanager
def _listen(where: Address | Path) -> Iterator[list[socket.socket]]:
    if isinstance(where, Path):
        with listen_unix(where, SOCKET_MODE) as sock:
            yield [sock]
        return
    if not where.is_loopback:
        cause = f"whoever can reach {where} acts with this sidecar's identity"
        log.warning("the relay is exposed", cause=cause, remedy="use unix://, or a firewall")
    with listen(*where) as sockets:
        yield sockets


@asynccontextmanager
async def open_relay(connection: Connection, config: Relay) -> AsyncIterator[RelayServer]:
    """Serve during the block. Raises ListenError."""
    assert config.listen is not None, "the loader demands it"
    with _listen(config.listen) as listeners:
        relay = RelayServer(connection, config, format_address(listeners[0].getsockname()))
        receivers = connection.receivers
        receivers.depths, receivers.operations = relay.upstream.on_depth, relay.on_operation
        if connection.settings.relays_inbound:
            receivers.openings = relay.on_opening
        log.info("relay listening", address=relay.address)
        async with open_background() as nursery:
            nursery.start_soon(relay.serve, listeners)
            yield relay
