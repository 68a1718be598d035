"""What a terminator remembers of tunnels that have finished here, but maybe not for their callers.

A caller finishes on our last ack. If that is lost with the path, its resume must still learn that
all arrived, or it would report a failure for a whole transfer.
"""

from collections import OrderedDict
from dataclasses import dataclass
from typing import Final

import trio

from tunnelplane.core.context import Context
from tunnelplane.core.session import Session
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb

# One whose path lives counts against the gateway's quota. This bounds the others.
MAX_LOST_FINISHED: Final = 16_384
SUPERSEDED: Final = closes.path_lost("resumed on another path")


@dataclass(slots=True, eq=False)
class FinishedTunnel:
    """A finished tunnel's last position. It holds the id until the caller's close arrives."""

    table: "FinishedTunnels"
    token: str
    caller: str
    position: pb.TunnelAck
    session: Session | None = None
    id: str = ""

    def await_close(self, session: Session | None, id: str) -> None:
        self.session, self.id = session, id
        self.table.by_token[self.token] = self
        self.table.expiries.pop(self.token, None)
        if session:
            session.claim(id, self, resumable=True)
        else:
            self.table.expire_later(self.token)

    def on_message(self, message: pb.DownstreamMessage) -> None:
        if self.session and message.HasField("tunnel_close"):
            self.session.release(self.id)
            self.on_session_end(closes.Close.from_message(message.tunnel_close))

    def on_session_end(self, close: closes.Close) -> None:
        if close.path_lost:
            self.await_close(None, "")
        else:
            del self.table.by_token[self.token]


class FinishedTunnels:
    """The finished tunnels whose callers have not closed them yet, by their tokens."""

    def __init__(self, context: Context) -> None:
        self.by_token: dict[str, FinishedTunnel] = {}
        # When each of those that have lost their paths is forgotten, the soonest first.
        self.expiries: OrderedDict[str, float] = OrderedDict()
        self._context = context

    def expire_later(self, token: str) -> None:
        self.expiries[token] = trio.current_time() + self._context.resume_grace
        self._expire()

    def answer(self, session: Session, request: pb.TunnelOpen) -> bool:
        """Answer a resume, if it is for a tunnel that this caller has finished here."""
        self._expire()
        finished, id = self.by_token.get(request.session_token), request.tunnel_id
        if finished is None or finished.caller != request.stamp.caller_topic:
            return False
        if finished.session:
            finished.session.release(finished.id)
            finished.session.send_close(finished.id, SUPERSEDED)
        finished.await_close(session, id)
        accept = pb.TunnelAccept(tunnel_id=id, position=finished.position, extended=True)
        session.send(pb.UpstreamMessage(tunnel_accept=accept))
        return True

    def _expire(self) -> None:
        now, lost = trio.current_time(), self.expiries
        while lost and (len(lost) > MAX_LOST_FINISHED or next(iter(lost.values())) <= now):
            del self.by_token[lost.popitem(last=False)[0]]
