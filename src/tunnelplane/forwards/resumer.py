"""Asking for a suspended tunnel to be resumed."""

from typing import Final

from tunnelplane.core.connection import Connection
from tunnelplane.core.timers import Timer
from tunnelplane.core.tunnel import SUSPENDED, State, Tunnel
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb

_ATTEMPT_SECONDS: Final = 10.0
_NO_ANSWER: Final = closes.path_lost("no answer to a resume")


class Resumer:
    """A caller's attempts to resume one tunnel. The tunnel's own timer limits them all."""

    def __init__(self, connection: Connection, tunnel: Tunnel, request: pb.TunnelOpen) -> None:
        assert tunnel.accept
        self._instance = tunnel.accept.instance_topic
        self._connection = connection
        self._queues = connection.context.resume_queues
        self._tunnel = tunnel
        self._request = request
        self._epoch = 0
        # The acks that have overtaken the answer to this attempt, of which the latest is kept.
        self._position: pb.TunnelAck | None = None
        self._timer: Timer | None = None

    def on_move(self, previous: State) -> None:
        self._connection.awaiting_session.pop(self.ask, None)
        if self._timer:
            self._timer.cancel()
        if self._tunnel.state is not SUSPENDED:
            if previous is SUSPENDED:
                # A tunnel that ran out of time says nothing of the instance.
                failure = self._tunnel.failure
                answered = not (failure and failure.path_lost)
                self._queues.remove(self._instance, self, answered=answered)
        elif previous is SUSPENDED and self._connection.session:
            self._queues.put_off(self._instance, self)
        else:
            self.ask()

    def on_message(self, message: pb.DownstreamMessage) -> None:
        if message.HasField("tunnel_ack"):
            self._position = self._later(message.tunnel_ack)
        elif message.tunnel_accept.HasField("position"):
            self._tunnel.resume(self._later(message.tunnel_accept.position))
        elif message.HasField("tunnel_accept"):
            self._tunnel.close(closes.reset("another program has taken the service's name"))

    def ask(self) -> None:
        tunnel, session = self._tunnel, self._connection.session
        if tunnel.endpoint.end or tunnel.failure:
            return  # It has closed, or its wake is on the way and will close it.
        if session is None:
            self._connection.awaiting_session[self.ask] = None
            return
        if not session.extended:
            tunnel.close(closes.reset(f"{tunnel.loss.text}, and this one cannot resume"))
            return
        self._epoch += 1
        self._position = None
        tunnel.take_path(session, session.new_id())
        message = pb.UpstreamMessage(tunnel_open=self._request)
        request = message.tunnel_open
        request.tunnel_id, request.target_topic = tunnel.id, self._instance
        request.session_token = tunnel.token
        request.resume.CopyFrom(pb.Resume(epoch=self._epoch, position=tunnel.endpoint.position()))
        session.send(message)
        timers = self._connection.context.timers
        self._timer = timers.call_later(_ATTEMPT_SECONDS, lambda: tunnel.suspend(_NO_ANSWER))

    def _later(self, ack: pb.TunnelAck) -> pb.TunnelAck:
        if self._position is None:
            return ack
        return max(self._position, ack, key=lambda each: (each.delivered, each.fin, each.limit))
