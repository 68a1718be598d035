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

# One whose path lives counts against the gateway's quota. This bounds the others.
MAX_LOST_FINISHED: Final = 16_384
SUPERSEDED: Final = closes.path_lost("resumed on another path")


class FinishedTunnel:
    """A finished tunnel's last position. It holds the id until the caller's close arrives."""

    __slots__ = ("_id", "_position", "_session", "_table", "_token", "caller", "expiry")

    def __init__(
        self, table: "FinishedTunnels", token: str, caller: str, position: pb.TunnelAck
    ) -> None:
        self.caller = caller
        # None while it has a path.
        self.expiry: float | None = None
        self._table = table
        self._token = token
        self._position = position
        self._session: Session | None = None
        self._id = ""

    def await_close(self, session: Session | None, id: str) -> None:
        self._session, self._id, self.expiry = session, id, None
        if session:
            session.claim(id, self, resumable=True)
        else:
            self._table.lose(self)

    def resume(self, session: Session, id: str) -> None:
        if old := self._release():
            old.send(pb.UpstreamMessage(tunnel_close=SUPERSEDED.to_message(self._id)))
        self.await_close(session, id)
        accept = pb.TunnelAccept(tunnel_id=id, position=self._position, extended=True)
        session.send(pb.UpstreamMessage(tunnel_accept=accept))

    def forget(self) -> None:
        self._table.by_token.pop(self._token, None)

    def on_message(self, message: pb.DownstreamMessage) -> None:
        if message.HasField("tunnel_close"):
            self.on_session_end(closes.Close.from_message(message.tunnel_close))

    def on_session_end(self, close: closes.Close) -> None:
        self._release()
        if close.path_lost:
            self._table.lose(self)
        else:
            self.forget()

    def _release(self) -> Session | None:
        session, self._session = self._session, None
        if session:
            session.release(self._id)
        return session


class FinishedTunnels:
    """The finished tunnels whose callers have not closed them yet, by their tokens."""

    def __init__(self, context: Context) -> None:
        self.by_token: dict[str, FinishedTunnel] = {}
        self._context = context
        self._lost: deque[tuple[float, FinishedTunnel]] = deque()

    def add(self, token: str, caller: str, position: pb.TunnelAck) -> FinishedTunnel:
        finished = self.by_token[token] = FinishedTunnel(self, token, caller, position)
        return finished

    def lose(self, finished: FinishedTunnel) -> None:
        finished.expiry = trio.current_time() + self._context.resume_grace
        self._lost.append((finished.expiry, finished))
        self._expire()

    def answer(self, session: Session, request: pb.TunnelOpen) -> bool:
        """Answer a resume, if it is for a tunnel that this caller has finished here."""
        self._expire()
        finished = self.by_token.get(request.session_token)
        if finished is None or finished.caller != request.stamp.caller_topic:
            return False
        finished.resume(session, request.tunnel_id)
        return True

    def _expire(self) -> None:
        now = trio.current_time()
        while self._lost and (len(self._lost) > MAX_LOST_FINISHED or self._lost[0][0] <= now):
            expiry, finished = self._lost.popleft()
            if finished.expiry == expiry:
                finished.forget()
