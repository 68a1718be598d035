"""The relay's listener, its sandboxes, and what the gateway sends that no flow has claimed."""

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
from tunnelplane.sidecar.relay.flows import RequestFlow, TunnelFlow
from tunnelplane.sidecar.relay.rules import ChainDepth, Rules, failed_response, unavailable
from tunnelplane.sidecar.relay.sandbox import MAX_FLOWS, TAG_CHARACTERS, Sandbox, Visitor
from tunnelplane.wire import closes, operations
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.errors import TunnelplaneError
from tunnelplane.wire.grpc import RESPONSE_HEADERS, Code, Headers, Status, check_request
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
    def __init__(self, connection: Connection, config: Relay, address: str) -> None:
        self.address = address
        self.rules = Rules(config)
        self.depth = ChainDepth()
        self.draining = False
        self.numbers = itertools.count(1)
        self.sandboxes: dict[str, Sandbox] = {}  # by tag, the oldest first
        self._connection = connection
        # Budgets are handed on, so that coming back does not clear what a sandbox left queued.
        self._spare_memories: list[CallerBudget] = []
        self._inbound_numbers = itertools.count(1)
        self._throttle = Throttle(burst=20)

    def reconfigure(self, config: Relay) -> None:
        """Flows in flight keep their targets, and sandboxes their sessions."""
        self.rules = Rules(config)

    def report(self, sandbox: str, cause: str, remedy: str) -> None:
        self._throttle(log.warning, "relay refused", sandbox=sandbox, cause=cause, remedy=remedy)

    def upstream(self, *, for_new_flow: bool = False) -> Session:
        """Raises Refusal."""
        session = self._connection.session
        if for_new_flow and self.draining:
            raise unavailable("the relay is shutting down", "try again")
        if session is None:
            raise unavailable("the relay has no link to its gateway", "try again")
        return session

    def admit(self, stream: Stream, init: pb.InitConnection) -> Sandbox | Status:
        spare, limit = self._spare_memories, self.rules.max_sessions
        if len(self.sandboxes) + len(spare) < limit:
            spare.append(CallerBudget(self._connection.context.pump, CALLER_MEMORY_BYTES))
        memory = min(spare, key=lambda memory: memory.budget.used, default=None)
        if len(self.sandboxes) >= limit or memory is None or memory.budget.used > memory.limit:
            full = closes.over_quota(
                f"all of the relay's {limit} sessions are in use",
                "close one, or raise relay.max_sessions",
            )
            self.report("", full.cause, full.remedy)
            return Status(Code.RESOURCE_EXHAUSTED, full.detail)
        spare.remove(memory)
        sandbox = Sandbox(self, stream, init, memory)
        memory.add(sandbox)
        self.sandboxes[sandbox.tag] = sandbox
        log.info("sandbox connected", sandbox=sandbox.name)
        return sandbox

    def remove(self, sandbox: Sandbox) -> None:
        if self.sandboxes.pop(sandbox.tag, None):
            sandbox.memory.remove(sandbox)
            self._spare_memories.append(sandbox.memory)
            log.info("sandbox disconnected", sandbox=sandbox.name)

    def on_depth(self, depth: int) -> None:
        self.depth.observe(depth, trio.current_time())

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
        able = self.rules.allows("TunnelData" if is_tunnel else "ProxyHttpResponse")
        takers = (sandbox for sandbox in self.sandboxes.values() if len(sandbox.flows) < MAX_FLOWS)
        sandbox = min(takers, key=lambda sandbox: not sandbox.claims_service, default=None)
        if sandbox and able and not self.draining:
            while (local_id := f"_relay/{next(self._inbound_numbers)}") in sandbox.flows:
                pass
            _hand_over(sandbox, local_id, session, head)
        elif isinstance(head, pb.TunnelOpen):
            session.send(pb.UpstreamMessage(tunnel_close=_NOBODY.to_message(head.tunnel_id)))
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
            self.rules.max_sessions + SPARE_LINKS, unproven_seconds=INIT_SECONDS + 2
        )

    def _on_excess(self, excess: Excess, accepted: Accepted) -> None:
        if excess is Excess.CONNECTIONS:
            cause = f"{self._limits().connections} links are open"
            self.report("", cause, "raise relay.max_sessions")

    async def _serve_link(self, accepted: Accepted) -> None:
        def on_stream(stream: Stream, headers: Headers) -> Visitor:
            stream.send_headers(RESPONSE_HEADERS)
            visitor = Visitor(self, stream, accepted)
            if status := check_request(headers):
                visitor.end(status)
            nursery.start_soon(visitor.await_init, INIT_SECONDS)
            return visitor

        with accepted.guard():
            async with open_background() as nursery:
                link = self._connection.context.pump.server_link(accepted.socket, None, on_stream)
                await run_with_keepalive(link, interval=PING_SECONDS, timeout=PING_TIMEOUT_SECONDS)


def _hand_over(sandbox: Sandbox, local_id: str, session: Session, head: Opening) -> None:
    head.ClearField("stamp")
    if isinstance(head, pb.TunnelOpen):
        tunnel = TunnelFlow(sandbox, local_id, session, head.tunnel_id, head.protocol)
        head.tunnel_id = local_id
        frame = pb.TunnelData(tunnel_id=local_id, data=head.SerializeToString())
        tunnel.send_down(pb.DownstreamMessage(tunnel_data=frame))
    else:
        request = RequestFlow(sandbox, local_id, session, head.request_id, inbound=True)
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
        receivers.depths, receivers.operations = relay.on_depth, relay.on_operation
        if connection.settings.relays_inbound:
            receivers.openings = relay.on_opening
        log.info("relay listening", address=relay.address)
        async with open_background() as nursery:
            nursery.start_soon(relay.serve, listeners)
            yield relay
