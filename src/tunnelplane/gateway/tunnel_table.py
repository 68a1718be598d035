"""A gateway's tunnels, from their start until they hold nothing."""

import math
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Final

import trio

from tunnelplane.bypass.leg_table import LegTable
from tunnelplane.core.faults import GATEWAY_FAILED
from tunnelplane.gateway.balancing.balancer import Balancer
from tunnelplane.gateway.in_force import InForce
from tunnelplane.gateway.memory import Memory
from tunnelplane.gateway.metrics import GatewayMetrics
from tunnelplane.gateway.outcomes import DIAL_FAILURES, Outcome, Reporter, Stage
from tunnelplane.gateway.policy import Action, Refused
from tunnelplane.gateway.session_table import SessionTable
from tunnelplane.gateway.slices import for_each
from tunnelplane.gateway.tallies import ECHO
from tunnelplane.gateway.translation.translator import Translator
from tunnelplane.gateway.tunnel import CallerSide, Tunnel
from tunnelplane.gateway.views import OTHER
from tunnelplane.wire.limits import MAX_HINT_BYTES, MAX_INSTANCES_TRIED

# The pump does not report that an outlet has emptied, so a drain has to look.
_FLUSH_POLL_SECONDS: Final = 0.02
# Flushed tunnels are freed once a second, or as soon as this many more have ended.
_SWEEP_AFTER: Final = 256
# Only a caller's own gateway knows its key, so the callers of the others count as one key here.
_OTHER_GATEWAYS: Final = "(other gateways)"


@dataclass(eq=False)
class TunnelTable:
    """The owner of a gateway's tunnels. It runs their timers, and acts on their outcomes."""

    _in_force: InForce
    legs: LegTable
    memory: Memory
    _balancer: Balancer
    _metrics: GatewayMetrics
    _reporter: Reporter
    _sessions: SessionTable

    def __post_init__(self) -> None:
        self._live: set[Tunnel] = set()
        # In the order of their starts.
        self._started: dict[str, Tunnel] = {}
        # Those with a deadline, or under a grant that expires.
        self._timed: set[Tunnel] = set()
        self._flushing: list[Tunnel] = []
        self._sweep_at = _SWEEP_AFTER
        self._waiting_for_none = trio.lowlevel.ParkingLot()

    def __len__(self) -> int:
        """The tunnels in any state but CLOSED."""
        return len(self._live) + len(self._flushing)

    @property
    def started(self) -> Mapping[str, Tunnel]:
        """Our callers' tunnels that are OPENING or OPEN, by wire id."""
        return self._started

    def newest_first(self) -> Iterator[Tunnel]:
        """Those of `started`. None may start or end while this is read."""
        return reversed(self._started.values())

    def add(self, wire_id: str, translator: Translator, side: CallerSide | None) -> Tunnel:
        if len(self._flushing) >= self._sweep_at:
            self._free_flushed()
        key = side.session.principal.key_name if side else _OTHER_GATEWAYS
        tunnel = Tunnel(self, wire_id, translator, side, key)
        self._live.add(tunnel)
        return tunnel

    def on_start(self, tunnel: Tunnel, side: CallerSide) -> None:
        assert side.pin is not None
        protocol = side.action.protocol
        self._metrics.opens[protocol, "resumed" if side.action.resumes else "opened"] += 1
        self._started[tunnel.wire_id] = tunnel
        if side.action.echo:
            backend = ECHO
        elif side.pin.offer.from_catalog:
            backend = side.pin.offer.backend.backend
        else:
            backend = self._sessions.backend_for(side.pin.instance, side.action.wanted)
        tunnel.count_in(self._metrics.tallies.get(protocol, _name_of(side.pin.instance), backend))

    def on_remote_open(self, tunnel: Tunnel, action: Action) -> None:
        instance = tunnel.translator.terminator.topic
        backend = ECHO if action.echo else self._sessions.backend_for(instance, action.wanted)
        tunnel.count_in(self._metrics.tallies.get(action.protocol, _name_of(instance), backend))

    def on_backend(self, tunnel: Tunnel, name: str) -> None:
        if (tally := tunnel.tally) and name and not tally.backend:
            name = name[:MAX_HINT_BYTES]
            tunnel.count_in(self._metrics.tallies.get(tally.protocol, tally.service, name))

    def watch_time(self, tunnel: Tunnel, side: CallerSide) -> None:
        expires = side.permit is not None and side.permit.expires_at < math.inf
        if expires or tunnel.translator.deadline is not None:
            self._timed.add(tunnel)

    def on_answer(self, tunnel: Tunnel, side: CallerSide, http_status: int) -> None:
        self._reporter.report_answer(side.action, tunnel.tally)
        self._metrics.open_seconds[side.action.protocol].observe(self.legs.now() - side.began)
        if http_status == 429 and self._in_force.config.compliance.cooldown_on_http_429:
            self._cool_down(side)

    def on_fault(self, tunnel: Tunnel) -> None:
        self._metrics.faults.contain(tunnel.reset, GATEWAY_FAILED)

    def may_open_again(self, side: CallerSide) -> bool:
        if side.tried is None or side.pin is None or side.pin.instance == side.action.target:
            return False
        tried = (*side.tried, side.pin.instance)
        local = self._sessions.instances_of(side.action.target)
        return len(tried) < MAX_INSTANCES_TRIED and self._balancer.may_have_other(
            side.action.wanted, tried, local
        )

    def on_end(self, tunnel: Tunnel, outcome: Outcome | None) -> None:
        self._live.remove(tunnel)
        self._flushing.append(tunnel)
        if not self._live and self._waiting_for_none:
            self._waiting_for_none.unpark_all()
        if outcome is None or (side := tunnel.caller_side) is None:
            return
        self._timed.discard(tunnel)
        started = self._started.pop(tunnel.wire_id, None) is not None
        if tally := tunnel.tally:
            tally.live -= 1
        if outcome.stage is Stage.REFUSED_BY_TERMINATOR and outcome.close.kind in DIAL_FAILURES:
            self._cool_down(side)
        if side.pin is not None:
            self._balancer.release(tunnel.wire_id, side.pin, used=started)
        self._reporter.report(outcome)

    def _cool_down(self, side: CallerSide) -> None:
        if (pin := side.pin) is not None:
            self._balancer.guards.cool_down(pin.instance, self.legs.now(), pin.offer.backend)

    async def recheck_all(self) -> None:
        """Reset the tunnels that the policy in force no longer allows."""
        await for_each(list(self._started.values()), lambda each: self._recheck(each, time.time()))

    def _recheck(self, tunnel: Tunnel, now: float) -> None:
        side, policy = tunnel.caller_side, self._in_force.policy
        if side is None or side.permit is None or tunnel.wire_id not in self._started:
            return
        try:
            side.permit = policy.recheck(side.permit, now, side.backend or None)
        except Refused as refusal:
            tunnel.reset(refusal.close)
        else:
            self.watch_time(tunnel, side)

    def tick(self) -> None:
        """Once a second: end what has expired, and free what has flushed."""
        unix_now, now = time.time(), self.legs.now()
        for tunnel in list(self._timed):
            try:
                self._check_time(tunnel, unix_now, now)
            except Exception:
                self.on_fault(tunnel)
        self._free_flushed()

    def _check_time(self, tunnel: Tunnel, unix_now: float, now: float) -> None:
        side, translator, leg = tunnel.caller_side, tunnel.translator, tunnel.first_leg
        if side and side.permit and side.permit.expires_at <= unix_now:
            self._recheck(tunnel, unix_now)
        is_due = translator.deadline is not None and translator.deadline <= now
        if is_due and not leg.ended and (ending := translator.on_deadline(leg)):
            tunnel.close(leg, *ending)

    def _free_flushed(self) -> None:
        self._flushing = [tunnel for tunnel in self._flushing if not tunnel.free_if_flushed()]
        self._sweep_at = _SWEEP_AFTER + 2 * len(self._flushing)

    async def wait_empty(self) -> None:
        self._free_flushed()
        while len(self):
            if self._live:
                await self._waiting_for_none.park()
            else:
                await trio.sleep(_FLUSH_POLL_SECONDS)
            self._free_flushed()


def _name_of(instance: str) -> str:
    prefix, name, *_ = instance.split("::")
    return name if prefix == "sv" else OTHER
