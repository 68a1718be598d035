"""The messages of a TCP, WebSocket or UDP tunnel."""

import math
from typing import Final

import trio

from tunnelplane.bypass.decision import ACK, DATA
from tunnelplane.bypass.leg import Leg
from tunnelplane.core.pump import Framing
from tunnelplane.gateway.metrics import GatewayMetrics
from tunnelplane.gateway.translation.dialects import DatagramAcks, frame_credit_for
from tunnelplane.gateway.translation.translator import (
    FRAME_TOO_LARGE,
    By,
    EndInfo,
    LegClose,
    Traffic,
    fits,
    unexpected,
)
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.closes import Close
from tunnelplane.wire.limits import INITIAL_WINDOW, MAX_FRAME_BYTES

# A caller that ends a tunnel at our fin, without a word, has this long to send what it had queued.
_SILENT_END_SECONDS: Final = 5


class TunnelTranslator:
    """The translator of a TCP, WebSocket or UDP tunnel: its byte cap, and credit for base peers."""

    __slots__ = (
        "_accepted",
        "_caller_sent_fin",
        "_datagram_acks",
        "_frame_credit",
        "_framing",
        "_max_bytes",
        "_metrics",
        "caller",
        "data_type",
        "deadline",
        "terminator",
        "traffic",
    )

    def __init__(
        self, caller: EndInfo, protocol: str, max_bytes: int, metrics: GatewayMetrics
    ) -> None:
        self.data_type = DATA
        self.caller = self.terminator = caller
        self.traffic = Traffic()
        self._framing = Framing.DATAGRAM if protocol == "udp" else Framing.STREAM
        # Both directions together, counted on the caller's leg. 0 is no limit.
        self._max_bytes = max_bytes
        self._metrics = metrics
        self._caller_sent_fin = self._accepted = False
        self._frame_credit = None if caller.extended else frame_credit_for(caller.sdk)
        self._datagram_acks: DatagramAcks | None = None
        self.deadline = math.inf if self._frame_credit else None

    def framing(self, *, to_caller: bool) -> Framing:
        return self._framing

    def set_terminator(self, terminator: EndInfo) -> None:
        self.terminator = terminator
        if not terminator.extended and self._framing is Framing.DATAGRAM:
            self._datagram_acks = DatagramAcks()

    def start(self, leg: Leg, opening: pb.UpstreamMessage) -> None:
        if self.caller.extended and not self.terminator.extended:
            _send_accept(leg, pb.TunnelAccept(instance_topic=self.terminator.topic))

    def route_allowance(self) -> int | None:
        if self._frame_credit or self._datagram_acks:
            return None
        if not self._max_bytes:
            return 0
        # Each direction's route gets half of what is left, so neither needs to see the other.
        half = (self._max_bytes - self.traffic.from_caller - self.traffic.to_caller) // 2
        return half if half >= MAX_FRAME_BYTES else None

    def on_routed_fin(self, leg: Leg) -> None:
        self._caller_sent_fin |= leg.is_caller

    # From a leg's session

    def take(
        self, leg: Leg, kind: str, message: pb.UpstreamMessage, item: bytes
    ) -> LegClose | None:
        if kind == DATA:
            return self._take_data(leg, message, item)
        if kind == "bypass_counts" and leg.is_caller and (results := leg.results()):
            counts = pb.BypassCounts(tunnel_id=leg.id, **results)
            leg.outlet.send(pb.DownstreamMessage(bypass_counts=counts).SerializeToString())
            return None
        may_accept = self.terminator.extended and not (leg.is_caller or self._accepted)
        if kind != ACK and not (kind == "tunnel_accept" and may_accept):
            return unexpected(kind)
        if not fits(0, item):
            return FRAME_TOO_LARGE
        if kind != ACK:
            self._accepted = message.tunnel_accept.extended = True
            message.tunnel_accept.instance_topic = self.terminator.topic
            leg.pass_control(message, len(item))
        elif leg.is_caller and self._frame_credit is not None:
            _pass_credit(leg, self._frame_credit.in_bytes(message.tunnel_ack.credits))
        else:
            leg.pass_frame(ACK, message, item)
        return None

    def _take_data(self, leg: Leg, message: pb.UpstreamMessage, item: bytes) -> LegClose | None:
        frame = message.tunnel_data
        size, fin = len(frame.data), frame.fin
        if not fits(size, item):
            return FRAME_TOO_LARGE
        if leg.is_caller:
            if ending := self._count(leg, size, from_caller=True):
                return ending
            self._caller_sent_fin |= fin
            self.traffic.note_frame(size, fin, from_caller=True)
        leg.pass_frame(DATA, message, item)
        if leg.is_caller and (credit := self._frame_credit) is not None and not leg.ended:
            if fin and credit.fin_ends_both_ways:
                return LegClose(closes.NORMAL)
            _grant_frames(leg, credit.spend(size))
        return None

    def _count(self, leg: Leg, size: int, *, from_caller: bool) -> LegClose | None:
        """Count a frame on the caller's leg, unless it would pass the byte cap."""
        if self._max_bytes:
            leg.unroute_both()
            if self.traffic.from_caller + self.traffic.to_caller + size > self._max_bytes:
                cause = f"per-tunnel byte cap {self._max_bytes} exceeded"
                return LegClose(closes.over_quota(cause, "raise quotas.proxy.max_tunnel_bytes"))
        self.traffic.add(size, from_caller=from_caller)
        return None

    # To a leg's session

    def deliver(self, leg: Leg, kind: str, message: pb.UpstreamMessage) -> LegClose | None:
        match kind:
            case "tunnel_open":
                # The base protocol hands an open to its terminator inside a data frame.
                opening = pb.DownstreamMessage()
                frame = opening.tunnel_data
                frame.tunnel_id, frame.data = leg.id, message.tunnel_open.SerializeToString()
                leg.outlet.send(opening.SerializeToString())
            case "tunnel_accept" if self.caller.extended:
                _send_accept(leg, message.tunnel_accept)
            case "give_up_dial":
                message.give_up_dial.tunnel_id = leg.id
                order = pb.DownstreamMessage(give_up_dial=message.give_up_dial)
                leg.outlet.send(order.SerializeToString())
            case "tunnel_close":
                return LegClose(Close.from_message(message.tunnel_close), By.FAR_SIDE)
            case "tunnel_data" if leg.is_caller:
                return self._deliver_to_caller(leg, message.tunnel_data)
            case "tunnel_data":
                self._deliver_to_terminator(leg, message.tunnel_data)
            case "tunnel_ack" if leg.is_caller and self._frame_credit is not None:
                _grant_frames(leg, self._frame_credit.earn(message.tunnel_ack.credits))
            case "tunnel_ack":
                leg.outlet.send_frame(message.tunnel_ack)
        return None

    def _deliver_to_caller(self, leg: Leg, frame: pb.TunnelData) -> LegClose | None:
        if ending := self._count(leg, len(frame.data), from_caller=False):
            return ending
        self.traffic.note_frame(len(frame.data), frame.fin, from_caller=False)
        leg.outlet.send_frame(frame)
        if frame.fin and self._frame_credit and self._frame_credit.fin_ends_both_ways:
            self.deadline = trio.current_time() + _SILENT_END_SECONDS
        return None

    def _deliver_to_terminator(self, leg: Leg, frame: pb.TunnelData) -> None:
        acks = self._datagram_acks
        # Our own acks say nothing of the terminator's pace, so its queue then needs a bound.
        if acks is None or leg.outlet.queued < INITIAL_WINDOW or frame.fin:
            leg.outlet.send_frame(frame)
        else:
            self._metrics.dropped["no_room"] += 1
        if acks is not None and (granted := acks.consume(len(frame.data))):
            _pass_credit(leg, granted)

    def tell(self, leg: Leg, close: Close) -> None:
        message = pb.DownstreamMessage(tunnel_close=close.to_message(leg.id))
        leg.outlet.send(message.SerializeToString())

    def on_deadline(self, leg: Leg) -> LegClose | None:
        if not leg.outlet.queued:
            return LegClose(closes.NORMAL)
        self.deadline = trio.current_time() + _SILENT_END_SECONDS
        return None

    def close_for_lost_session(self, leg: Leg, left_in_order: bool) -> Close:
        # A base caller may send its fin and leave without a close. Its upload is whole.
        if leg.is_caller and self._caller_sent_fin and left_in_order and not self.caller.extended:
            return closes.NORMAL
        return closes.path_lost("tunnel peer disconnected")


def _send_accept(leg: Leg, accept: pb.TunnelAccept) -> None:
    """An accept goes ahead of all data, so that no other tunnel's backlog delays it."""
    accept.tunnel_id = leg.id
    accept.ClearField("backend_source")
    leg.stream.send(pb.DownstreamMessage(tunnel_accept=accept).SerializeToString())


def _pass_credit(leg: Leg, size: int) -> None:
    leg.pass_frame(ACK, pb.UpstreamMessage(tunnel_ack=pb.TunnelAck(credits=size)), None)


def _grant_frames(leg: Leg, frames: int) -> None:
    if frames:
        leg.outlet.send_frame(pb.TunnelAck(credits=frames))
