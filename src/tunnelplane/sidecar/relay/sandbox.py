"""One sandbox's stream: its handshake, and the checks on all that it sends."""

import secrets
from collections.abc import Callable
from typing import Final

import trio
from google.protobuf.message import DecodeError

from tunnelplane.core.budget import CallerBudget
from tunnelplane.core.pump import Framing, Outlet, Stream
from tunnelplane.core.session import Opening, Session
from tunnelplane.net.listener import Accepted
from tunnelplane.sidecar.relay.access import Access
from tunnelplane.sidecar.relay.exchanges import (
    OVER_BUDGET,
    Relayed,
    RelayedRequest,
    RelayedTunnel,
    check_size,
)
from tunnelplane.sidecar.relay.rules import RelayError, failed_response
from tunnelplane.sidecar.relay.upstream import Upstream
from tunnelplane.version import VERSION
from tunnelplane.wire import closes, operations
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.grpc import Code, Headers, Status
from tunnelplane.wire.ids import message_id
from tunnelplane.wire.limits import MAX_ID_BYTES
from tunnelplane.wire.message_limits import OverLimit, parse_upstream

# Sixteen times a gateway's default quota of tunnels.
MAX_EXCHANGES: Final = 4096
# What an id's prefix takes: the sandbox's tag and a dot.
TAG_CHARACTERS: Final = 17

# The payloads that belong to a tunnel or request, with their names in `allowed_ops`.
_PARTS: Final = {
    "tunnel_open": "TunnelOpen",
    "tunnel_data": "TunnelData",
    "tunnel_ack": "TunnelAck",
    "tunnel_close": "TunnelClose",
    "proxy_http_request": "ProxyHttpRequest",
    "proxy_http_response": "ProxyHttpResponse",
    "proxy_http_body_chunk": "ProxyHttpBodyChunk",
}
_LEFT: Final = closes.reset("the sandbox has disconnected from its relay")


class Sandbox:
    """A sandbox whose init has been accepted. It is also a `core.budget.Holder`."""

    def __init__(
        self,
        upstream: Upstream,
        name: str,
        stream: Stream,
        init: pb.InitConnection,
        budget: CallerBudget,
        on_left: Callable[["Sandbox"], None],
    ) -> None:
        self.name = name
        self.stream = stream
        self.budget = budget
        self._upstream = upstream
        self._on_left = on_left
        # Starts the ids of its other operations, so that their answers find it with no table.
        self.tag = secrets.token_hex(TAG_CHARACTERS // 2) + "."
        self.claims_service = init.HasField("service")
        self.exchanges: dict[str, Relayed] = {}
        self.sdk = init.client_sdk[:MAX_ID_BYTES]
        self._outlet: tuple[Session, Outlet] | None = None
        declined = [pb.NegotiatedExtension(uri=extension.uri) for extension in init.extensions]
        ack = pb.ConnectionAck(
            session_id=self.name, server_version=VERSION, negotiated_extensions=declined
        )
        self.send(pb.DownstreamMessage(connection_ack=ack))

    @property
    def queued(self) -> int:
        """What no live exchange accounts for: messages, and the last parts of ended ones."""
        return self.budget.budget.used - sum(
            exchange.queued for exchange in self.exchanges.values()
        )

    def reset(self, close: closes.Close) -> None:
        self._upstream.report(
            self.name, "RELAY_LIMIT_EXCEEDED", OVER_BUDGET.cause, OVER_BUDGET.remedy
        )
        self.stream.reset()
        self.leave()

    def leave(self) -> None:
        for exchange in list(self.exchanges.values()):
            exchange.close(_LEFT)
        self._on_left(self)

    def end_disallowed(self, grant_changed: bool) -> None:
        """After a reload, end what the new rules would not have let begin."""
        rules = self._upstream.rules
        for id, exchange in list(self.exchanges.items()):
            try:
                for operation in exchange.operations():
                    rules.check_operation(operation)
                if exchange.access:
                    rules.check_access(exchange.access)
                    if grant_changed:
                        raise RelayError(
                            "RELAY_GRANT_DENIED", "relay.grant has changed", "open again"
                        )
            except RelayError as refusal:
                self._report(exchange.operations()[0], id, refusal, exchange.access, by_reload=True)
                exchange.close(refusal.to_close())

    def send(self, message: pb.DownstreamMessage) -> None:
        self.stream.send(message.SerializeToString())

    def take(self, encoded: bytes) -> None:
        """Only the payload that was checked goes on, in a new envelope. Raises DecodeError."""
        try:
            self._take(parse_upstream(encoded), encoded)
        except OverLimit as error:
            kind = error.stub.WhichOneof("payload") or ""
            refusal = RelayError("RELAY_LIMIT_EXCEEDED", error.cause, error.remedy)
            self._report(_PARTS.get(kind, kind), id := message_id(error.stub, kind), refusal, None)
            self._refuse(kind, id, refusal)

    def _take(self, message: pb.UpstreamMessage, encoded: bytes) -> None:
        kind, id = message.WhichOneof("payload") or "", ""
        name, access = _PARTS.get(kind, kind), None
        try:
            if kind in _PARTS:
                id = message_id(message, kind)
                if kind in ("tunnel_open", "proxy_http_request"):
                    access = Access.of(getattr(message, kind))
                self._take_part(kind, id, message, access)
            elif kind == "send":
                name, access = "SendMessage", Access(message.send.target_topic)
                self._send_message(message.send)
            elif kind == "init":
                raise RelayError("RELAY_DOUBLE_INIT", "a second init was sent", "send only one")
            else:
                operation = operations.read_upstream(encoded)
                name, id = operation.name, operation.request_id
                self._send_operation(operation)
        except RelayError as refusal:
            self._report(name, id, refusal, access)
            self._refuse(kind, id, refusal)

    def _report(
        self,
        operation: str,
        id: str,
        refusal: RelayError,
        access: Access | None,
        by_reload: bool = False,
    ) -> None:
        asked = {"operation": operation, "id": id[:MAX_ID_BYTES], "by_reload": by_reload}
        fields = access.log_fields() if access else {}
        self._upstream.report(
            self.name, refusal.code, refusal.cause, refusal.remedy, **asked, **fields
        )

    def _refuse(self, kind: str, id: str, refusal: RelayError) -> None:
        """The SDKs wait on a tunnel's close or a request's response, and on nothing else."""
        self.send(refusal.to_error(id))
        close = refusal.to_close()
        if kind in _PARTS and (exchange := self.exchanges.get(id)):
            exchange.close(close)
        elif kind == "tunnel_open":
            self.send(pb.DownstreamMessage(tunnel_close=close.to_message(id)))
        elif kind == "proxy_http_request":
            self.send(pb.DownstreamMessage(proxy_http_response=failed_response(close, id)))

    def _take_part(
        self, kind: str, id: str, message: pb.UpstreamMessage, access: Access | None
    ) -> None:
        rules = self._upstream.rules
        rules.check_operation(_PARTS[kind])
        if access:
            access = access._replace(target=rules.clamp(access.target))
            rules.check_access(access)
        if kind == "tunnel_open":
            request = message.tunnel_open
            session = self._prepare(id, request)
            request.tunnel_id = session.new_id()
            request.ClearField("resume")
            tunnel = RelayedTunnel(self, id, session, request.tunnel_id, request.protocol, rules)
            tunnel.access = access
            tunnel.send_up(pb.UpstreamMessage(tunnel_open=request))
        elif kind == "proxy_http_request":
            head = message.proxy_http_request
            session = self._prepare(id, head)
            head.request_id = session.new_id()
            exchange = RelayedRequest(self, id, session, head.request_id, to_sandbox=False)
            exchange.access = access
            # The terminator would follow a redirect to a path that no rule of ours has seen.
            head.follow_redirects &= not rules.limits_paths
            exchange.send_up(pb.UpstreamMessage(proxy_http_request=head))
        elif id in self.exchanges:  # else it has just ended, and the sandbox is being told
            self.exchanges[id].from_sandbox(message)

    def _prepare(self, id: str, head: Opening) -> Session:
        head.target_topic = self._upstream.rules.clamp(head.target_topic)
        if id in self.exchanges or not 0 < len(id.encode()) <= MAX_ID_BYTES:
            remedy = f"give each tunnel and request its own id, of 1 to {MAX_ID_BYTES} bytes"
            raise RelayError("RELAY_INVALID_ID", "the id is empty, too long or in use", remedy)
        if len(self.exchanges) >= MAX_EXCHANGES:
            cause = f"the sandbox has {MAX_EXCHANGES} tunnels and requests in flight"
            raise RelayError("RELAY_LIMIT_EXCEEDED", cause, "let some end first")
        session = self._upstream.session(for_opening=True)
        depth = self._upstream.depth.for_opening(head.proxy_chain_depth, trio.current_time())
        head.proxy_chain_depth = depth
        head.relayed_sdk = self.sdk
        head.ClearField("stamp")
        self._upstream.rules.apply_grant(head)
        return session

    def _send_message(self, send: pb.SendMessage) -> None:
        self._upstream.rules.check_operation("SendMessage")
        send.target_topic = self._upstream.rules.clamp(send.target_topic)
        self._upstream.rules.apply_grant(send)
        send.request_id = self.tag
        self._send_up(self._upstream.session(), pb.UpstreamMessage(send=send).SerializeToString())

    def _send_operation(self, operation: operations.Operation) -> None:
        self._upstream.rules.check_operation(operation.name)
        if len(operation.request_id.encode()) > (limit := MAX_ID_BYTES - TAG_CHARACTERS):
            raise RelayError("RELAY_INVALID_ID", "the id is too long", f"use at most {limit} bytes")
        session = self._upstream.session()
        # Aether passes a report's id on to its readers. Our gateway only answers with it.
        keeps_id = operation.name == "ProgressReport" and not session.extended
        self._send_up(
            session, operation.encode(None if keeps_id else self.tag + operation.request_id)
        )

    def _send_up(self, session: Session, encoded: bytes) -> None:
        if self._outlet is None or self._outlet[0] is not session:
            outlet = session.stream.open_outlet(self.tag, Framing.STREAM, self.budget.budget)
            self._outlet = session, outlet
        self._outlet[1].send(check_size(session, encoded))


class PendingSandbox:
    """A stream to the relay, which becomes a sandbox once its init is admitted."""

    def __init__(
        self,
        admit: Callable[[Stream, pb.InitConnection], Sandbox | Status],
        stream: Stream,
        accepted: Accepted,
    ) -> None:
        self.sandbox: Sandbox | None = None
        self.ended = False
        self._admit = admit
        self._stream = stream
        self._accepted = accepted
        self._settled = trio.Event()

    async def await_init(self, seconds: float) -> None:
        with trio.move_on_after(seconds):
            await self._settled.wait()
        if not self._settled.is_set():
            self.end(Status(Code.DEADLINE_EXCEEDED, f"no init within {seconds:g} s"))

    def on_headers(self, headers: Headers) -> None:
        pass

    def on_message(self, message: bytes) -> None:
        if self.ended:
            return
        try:
            if self.sandbox:
                self.sandbox.take(message)
            else:
                self._greet(parse_upstream(message))
        except DecodeError:
            self.end(Status(Code.INVALID_ARGUMENT, "the message is malformed"))

    def on_end(self, trailers: Headers | None, detail: str) -> None:
        self.end(Status(Code.OK))

    def end(self, status: Status) -> None:
        if self.sandbox:
            self.sandbox.leave()
            self._accepted.remove_proof()
        self._settled.set()
        self.sandbox, self.ended = None, True
        self._stream.finish(status.to_trailers())

    def _greet(self, message: pb.UpstreamMessage) -> None:
        if not message.HasField("init"):
            refusal = RelayError(
                "RELAY_INVALID_INIT", "the first message is no init", "send it first"
            )
            self._stream.send(refusal.to_error().SerializeToString())
            self.end(Status(Code.INVALID_ARGUMENT, f"{refusal.code}: {refusal.cause}"))
        elif any(extension.required for extension in message.init.extensions):
            text = "ERR_EXTENSION_UNSUPPORTED: a relay has no extensions"
            self.end(Status(Code.FAILED_PRECONDITION, text))
        elif isinstance(admitted := self._admit(self._stream, message.init), Status):
            self.end(admitted)
        else:
            self.sandbox = admitted
            self._accepted.add_proof()
            self._stream.admit()
            self._settled.set()
