"""Cutting a dial short while another instance is healthy."""

import time
from dataclasses import dataclass
from typing import Final

import trio

from tunnelplane.cluster.registries import RegistryUnavailable
from tunnelplane.gateway.balancing.balancer import Balancer, PinRequest
from tunnelplane.gateway.in_force import InForce
from tunnelplane.gateway.policy import Refused
from tunnelplane.gateway.session_table import SessionTable
from tunnelplane.gateway.tunnel import CallerSide, State, Tunnel
from tunnelplane.gateway.tunnel_table import TunnelTable
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.topics import parse_topic

# What a silent backend gets at the first instance, and at the second. Together they are under 3 s.
FIRST_DIAL_SECONDS: Final = 2.0
SECOND_DIAL_SECONDS: Final = 0.8
# Ticks are a second apart, so the first that sees an open this old comes before its time is up.
_SLOW_SECONDS: Final = 0.8
_OLDEST_SECONDS: Final = 3.0


@dataclass(eq=False)
class SlowOpens:
    """The part that tells a terminator to give up a slow dial, if its caller can go elsewhere.

    The terminator still decides: only its refusal shows that nothing reached a backend. An open
    that is answered at once costs nothing here.
    """

    _in_force: InForce
    _sessions: SessionTable
    _tunnels: TunnelTable
    _balancer: Balancer

    def tick(self) -> None:
        now = trio.current_time()
        for tunnel in self._tunnels.newest_first():
            side = tunnel.caller_side
            assert side and side.pin
            if (age := now - side.pin.made_at) > _OLDEST_SECONDS:
                return
            if age >= _SLOW_SECONDS:
                self.hurry(tunnel, side)

    def hurry(self, tunnel: Tunnel, side: CallerSide) -> None:
        # A terminator that sends a catalog knows the message.
        able = side.action.kind == "tunnel" and side.pin and side.pin.offer.from_catalog
        waits = tunnel.state is State.OPENING and not side.session.ended
        if waits and able and self._tunnels.may_open_again(side):
            side.session.start_soon(self._hurry, tunnel, side)

    async def _hurry(self, tunnel: Tunnel, side: CallerSide) -> None:
        assert side.pin
        action, caller = side.action, side.session.principal

        def allows(instance: str) -> bool:
            try:
                self._in_force.policy.permit(caller, action, parse_topic(instance), time.time())
            except Refused:
                return False
            return True

        tried = (*(side.tried or ()), side.pin.instance)
        request = PinRequest("", action.target, True, allows, None, 0, action.wanted, tried=tried)
        try:
            local = self._sessions.instances_of(action.target)
            has_healthy = await self._balancer.has_healthy(request, local)
        except RegistryUnavailable:
            return
        if has_healthy and tunnel.state is State.OPENING:
            seconds = SECOND_DIAL_SECONDS if side.tried else FIRST_DIAL_SECONDS
            message = pb.UpstreamMessage(give_up_dial=pb.GiveUpDial(after_ms=round(seconds * 1000)))
            tunnel.first_leg.pass_control(message, message.ByteSize())
