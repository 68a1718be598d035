"""One side of a TCP, WebSocket or UDP tunnel."""

from typing import TYPE_CHECKING, Final

import trio

from tunnelplane.bypass.decision import ACK, DATA
from tunnelplane.core.pump import Framing
from tunnelplane.gateway.dialects import DatagramAcks, frame_credit_for
from tunnelplane.gateway.flows import Flow
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.closes import Close
from tunnelplane.wire.limits import INITIAL_WINDOW, MAX_FRAME_BYTES

if TYPE_CHECKING:
    from tunnelplane.gateway.sessions import Session

# A client that ends a tunnel at our fin, without a word, has this long to send what it had queued.
_SILENT_END_SECONDS: Final = 5


class TunnelFlow(Flow):
    DATA_TYPE = DATA

    __slots__ = (
        "_accepted",
        "_datagram_acks",
        "_frame_credit",
        "_has_spoken",
        "_sent_fin",
        "_translates",
        "max_bytes",
    )

    def __init__(
        self, session: "Session", id: str, wire_id: str, caller: str, sdk: str | None, protocol: str
    ) -> None:
        datagrams = protocol == "udp"
        framing = Framing.DATAGRAM if datagrams else Framing.STREAM
        super().__init__(session, id, wire_id, caller, framing, sdk)
        # Both directions together, counted on the caller's side. 0 is no limit.
        self.max_bytes = 0
        self._sent_fin = self._accepted = False
        base = not self.extended
        self._frame_credit = frame_credit_for(sdk) if sdk and self.is_caller else None
        self._datagram_acks = DatagramAcks() if base and datagrams and not self.is_caller else None
        self._translates = bool(self._frame_credit or self._datagram_acks)
        # Until a terminator has spoken, its open may still be queued, where an ack would pass it.
        self._has_spoken = self.is_caller

    def route_allowance(self) -> int | None:
        if self._translates or not self._has_spoken:
            return None
        if not self.max_bytes:
            return 0
        # Each direction's route gets half of what is left, so neither needs to see the other.
        half = (self.max_bytes - self.bytes_in - self.bytes_out) // 2
        return half if half >= MAX_FRAME_BYTES else None

    def count_routed(self, received: int, sent: int, fin: bool) -> None:
        self.count(received, sent)
        self._sent_fin |= fin

    def on_connected(self) -> None:
        if self.extended and not self.far_extended and self.call is not None:
            self._send_accept(pb.TunnelAccept(instance_topic=self.call.instance))

    # From this side's session

    def handle(self, kind: str, message: pb.UpstreamMessage, item: bytes) -> None:
        self._has_spoken = True
        if kind == DATA:
            self._take_data(message, item)
        elif kind == ACK:
            self._take_ack(message, item)
        elif kind == "tunnel_accept" and self.extended and not (self.is_caller or self._accepted):
            self._take_accept(message, item)
        else:
            self.refuse_unexpected(kind)

    def _take_data(self, message: pb.UpstreamMessage, item: bytes) -> None:
        frame = message.tunnel_data
        size = len(frame.data)
        if not (self.fits(size, item) and self._within_cap(size)):
            return
        self.count(size, 0)
        self._sent_fin |= frame.fin
        self.pass_frame(DATA, message, item)
        if (credit := self._frame_credit) is None or self.ended:
            return
        if frame.fin and credit.fin_ends_both_ways:
            self.close_both(closes.NORMAL)
        else:
            self._grant(credit.spend(size))

    def _take_ack(self, message: pb.UpstreamMessage, item: bytes) -> None:
        if self._frame_credit is not None:
            self._pass_credit(self._frame_credit.in_bytes(message.tunnel_ack.credits))
        elif self.fits(0, item):
            self.pass_frame(ACK, message, item)

    def _pass_credit(self, size: int) -> None:
        self.pass_frame(ACK, pb.UpstreamMessage(tunnel_ack=pb.TunnelAck(credits=size)), None)

    def _take_accept(self, message: pb.UpstreamMessage, item: bytes) -> None:
        if self.fits(0, item):
            self._accepted = True
            message.tunnel_accept.extended = True
            message.tunnel_accept.instance_topic = self.session.topic
            self.pass_control(message.SerializeToString())

    def _within_cap(self, size: int) -> bool:
        """Whether `size` more bytes may pass. If not, this ends the tunnel."""
        if not self.max_bytes:
            return True
        self.unroute_both()
        if self.bytes_in + self.bytes_out + size <= self.max_bytes:
            return True
        cause = f"per-tunnel byte cap {self.max_bytes} exceeded"
        self.close_both(closes.over_quota(cause, "raise quotas.proxy.max_tunnel_bytes"))
        return False

    # To this side's session

    def deliver(self, message: pb.UpstreamMessage) -> None:
        match message.WhichOneof("payload"):
            case "tunnel_data":
                self._deliver_data(message.tunnel_data)
            case "tunnel_ack" if self._frame_credit is not None:
                self._grant(self._frame_credit.earn(message.tunnel_ack.credits))
            case "tunnel_ack" if not self._has_spoken:
                message.tunnel_ack.tunnel_id = self.id
                early = pb.DownstreamMessage(tunnel_ack=message.tunnel_ack)
                self.outlet.send(early.SerializeToString())
            case "tunnel_ack":
                self.outlet.send_frame(message.tunnel_ack)
            case "tunnel_open":
                opening = pb.DownstreamMessage()
                frame = opening.tunnel_data
                frame.tunnel_id, frame.data = self.id, message.tunnel_open.SerializeToString()
                self.outlet.send(opening.SerializeToString())
            case "tunnel_accept" if self.call is not None:
                self.call.on_answer(backend=message.tunnel_accept.backend_name)
                if self.extended:
                    self._send_accept(message.tunnel_accept)
                # The caller's route had to wait while the terminator's leg took none.
                self.try_route()
            case "tunnel_close":
                close = Close.from_message(message.tunnel_close)
                if self.call is not None:
                    self.unroute_both()
                    self.call.on_far_close(close)
                self.finish(close)

    def _deliver_data(self, frame: pb.TunnelData) -> None:
        size = len(frame.data)
        if not self._within_cap(size):
            return
        self.count(0, size)
        if (acks := self._datagram_acks) is None:
            self.outlet.send_frame(frame)
        else:
            # These acks say nothing of the terminator's pace, so its queue needs its own bound.
            if self.outlet.queued < INITIAL_WINDOW or frame.fin:
                self.outlet.send_frame(frame)
            else:
                self.session.hub.metrics.dropped["no_room"] += 1
            if granted := acks.consume(size):
                self._pass_credit(granted)
        credit = self._frame_credit
        if frame.fin and credit is not None and credit.fin_ends_both_ways:
            self.set_deadline(trio.current_time() + _SILENT_END_SECONDS)

    def _send_accept(self, accept: pb.TunnelAccept) -> None:
        accept.tunnel_id = self.id
        # Not through the outlet, where the terminator's first ack would overtake it.
        self.session.send(pb.DownstreamMessage(tunnel_accept=accept))

    def _grant(self, frames: int) -> None:
        if frames:
            self.outlet.send_frame(pb.TunnelAck(credits=frames))

    def tell(self, close: Close) -> None:
        message = pb.DownstreamMessage(tunnel_close=close.to_message(self.id))
        self.outlet.send(message.SerializeToString())

    def on_deadline(self) -> None:
        if self.outlet.queued:
            self.set_deadline(trio.current_time() + _SILENT_END_SECONDS)
        else:
            self.close_both(closes.NORMAL)

    def close_for_lost_session(self) -> Close:
        session = self.session
        # A base caller may send its fin and leave without a close. Its upload is whole.
        if self.is_caller and self._sent_fin and session.left_in_order and not self.extended:
            return closes.NORMAL
        return closes.path_lost("tunnel peer disconnected")
