"""What a terminator remembers of tunnels that have finished here, but maybe not for their callers.

A caller finishes on our last ack. If that is lost with the path, its resume must still learn that
all arrived, or it would report a failure for a whole transfer.
"""

from collections import deque
from typing import Final

import trio

from tunnelplane.core.context import Context
from tunnelplane.core.session import Session
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb

# While its path lives, a receipt counts against the gateway's quota. This bounds the others.
MAX_LOST_RECEIPTS: Final = 16_384


class Receipt:
    """It holds the tunnel's id until the caller's close arrives. It carries no data."""

    __slots__ = ("_id", "_position", "_receipts", "_session", "_token", "caller", "expiry")
    resumable = True

    def __init__(
        self, receipts: "Receipts", token: str, caller: str, position: pb.TunnelAck
    ) -> None:
        self.caller = caller
        # None while it has a path.
        self.expiry: float | None = None
        self._receipts = receipts
        self._token = token
        self._position = position
        self._session: Session | None = None
        self._id = ""

    def await_close(self, session: Session | None, id: str) -> None:
        self._session, self._id, self.expiry = session, id, None
        if session:
            session.claim(id, self)
        else:
            self._receipts.lose(self)

    def resume(self, session: Session, id: str) -> None:
        if old := self._release():
            close = closes.path_lost("resumed on another path").to_message(self._id)
            old.send(pb.UpstreamMessage(tunnel_close=close))
        self.await_close(session, id)
        accept = pb.TunnelAccept(tunnel_id=id, position=self._position, extended=True)
        session.send(pb.UpstreamMessage(tunnel_accept=accept))

    def forget(self) -> None:
        self._receipts.by_token.pop(self._token, None)

    def on_message(self, message: pb.DownstreamMessage) -> None:
        if message.HasField("tunnel_close"):
            self.on_session_end(closes.Close.from_message(message.tunnel_close))

    def on_session_end(self, close: closes.Close) -> None:
        self._release()
        if close.path_lost:
            self._receipts.lose(self)
        else:
            self.forget()

    def _release(self) -> Session | None:
        session, self._session = self._session, None
        if session:
            session.release(self._id)
        return session


class Receipts:
    def __init__(self, context: Context) -> None:
        self.by_token: dict[str, Receipt] = {}
        self._context = context
        self._lost: deque[tuple[float, Receipt]] = deque()

    def add(self, token: str, caller: str, position: pb.TunnelAck) -> Receipt:
        receipt = self.by_token[token] = Receipt(self, token, caller, position)
        return receipt

    def lose(self, receipt: Receipt) -> None:
        receipt.expiry = trio.current_time() + self._context.resume_grace
        self._lost.append((receipt.expiry, receipt))
        self._expire()

    def answer(self, session: Session, request: pb.TunnelOpen) -> bool:
        """Answer a resume, if it is for a tunnel that this caller has finished here."""
        self._expire()
        receipt = self.by_token.get(request.session_token)
        if receipt is None or receipt.caller != request.stamp.caller_topic:
            return False
        receipt.resume(session, request.tunnel_id)
        return True

    def _expire(self) -> None:
        now = trio.current_time()
        while self._lost and (len(self._lost) > MAX_LOST_RECEIPTS or self._lost[0][0] <= now):
            expiry, receipt = self._lost.popleft()
            if receipt.expiry == expiry:
                receipt.forget()
