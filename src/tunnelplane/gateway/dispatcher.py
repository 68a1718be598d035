"""Who gets each message that a session sends."""

from dataclasses import dataclass

from google.protobuf.message import DecodeError

from tunnelplane.bypass.decision import DATA, FRAME_TYPES
from tunnelplane.cluster.brokers import Broker
from tunnelplane.core.faults import GATEWAY_FAILED
from tunnelplane.gateway.catalogs import Catalogs
from tunnelplane.gateway.messages import Messages, send_error
from tunnelplane.gateway.metrics import GatewayMetrics
from tunnelplane.gateway.opener import Opener
from tunnelplane.gateway.policy import Action
from tunnelplane.gateway.session import Session
from tunnelplane.gateway.session_table import SessionTable
from tunnelplane.gateway.tokens.sessions import TokenSessions
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.closes import Close, CloseKind
from tunnelplane.wire.grpc import Code, Status
from tunnelplane.wire.ids import ID_FIELDS, message_id
from tunnelplane.wire.message_limits import OverLimit, parse_upstream


@dataclass(eq=False)
class Dispatcher:
    """The entry point for every message that no route in the pump has taken."""

    _broker: Broker
    _sessions: SessionTable
    _opener: Opener
    _messages: Messages
    _catalogs: Catalogs
    _metrics: GatewayMetrics
    _tokens: TokenSessions

    def on_message(self, session: Session, item: bytes) -> None:
        try:
            message = parse_upstream(item)
        except OverLimit as error:
            is_http = (error.stub.WhichOneof("payload") or "").startswith("proxy_http")
            close_kind = CloseKind.REQUEST_TOO_LARGE if is_http else CloseKind.ERROR
            self._refuse(session, error.stub, Close(close_kind, error.cause, error.remedy))
            return
        except DecodeError:
            session.end(Status(Code.INVALID_ARGUMENT, "a message is malformed"))
            return
        kind = message.WhichOneof("payload") or ""
        try:
            self._dispatch(session, kind, message, item)
        except Exception:
            self._metrics.faults.contain(self._refuse, session, message, GATEWAY_FAILED)

    def _dispatch(
        self, session: Session, kind: str, message: pb.UpstreamMessage, item: bytes
    ) -> None:
        self._broker.begin_batch()
        try:
            if field := ID_FIELDS.get(kind):
                id = getattr(getattr(message, kind), field)
                if (tunnel := session.find(id)) is not None:
                    tunnel.take(id, kind, message, item)
                elif kind in FRAME_TYPES:
                    self._metrics.dropped["unknown_id"] += 1
                    if kind == DATA:
                        session.answer_unknown_id(id)
            elif kind in ("tunnel_open", "proxy_http_request"):
                self._opener.open(session, kind, message, len(item))
            elif kind == "init":
                session.end(Status(Code.INVALID_ARGUMENT, "this stream has already sent its init"))
            elif kind == "heartbeat" and session.heartbeat:
                session.heartbeat.take(message.heartbeat)
            elif kind == "drain":
                self._sessions.withdraw(session)
            elif kind == "token_renewal":
                self._tokens.offer(session, message.token_renewal)
            elif kind == "catalog":
                self._catalogs.take(session, message.catalog)
            elif kind == "list_services_request":
                self._catalogs.answer(session, message.list_services_request, len(item))
            else:
                self._messages.take(session, kind, message, item)
        finally:
            self._broker.end_batch()

    def _refuse(self, session: Session, message: pb.UpstreamMessage, close: Close) -> None:
        """End only the tunnel or request that the message belongs to."""
        kind = message.WhichOneof("payload") or ""
        if (tunnel := session.find(message_id(message, kind))) is not None:
            tunnel.reset(close)
        elif kind == "tunnel_open":
            self._opener.refuse(session, Action.of_open(message.tunnel_open), close)
        elif kind == "proxy_http_request":
            self._opener.refuse(session, Action.of_request(message.proxy_http_request), close)
        else:
            request_id = getattr(getattr(message, kind), "request_id", "") if kind else ""
            code = "ERR_INTERNAL" if close is GATEWAY_FAILED else "ERR_INVALID_ARGUMENT"
            send_error(session, code, close.detail, request_id)
