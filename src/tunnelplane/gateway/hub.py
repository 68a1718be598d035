"""What all of a gateway's sessions share."""

import itertools
import secrets
import time
from collections import deque
from pathlib import Path
from typing import Final

import trio

from tunnelplane.bypass.leg import Leg
from tunnelplane.bypass.switchboard import Switchboard, Terms
from tunnelplane.cluster.bindings import FileBindings
from tunnelplane.cluster.brokers import Broker, Envelope
from tunnelplane.cluster.registries import Registry
from tunnelplane.cluster.registries.registry import service_of
from tunnelplane.config.gateway import GatewayConfig
from tunnelplane.config.keys import hide_keys
from tunnelplane.core.budget import Budgets
from tunnelplane.core.pump import Pump
from tunnelplane.gateway.audit.log import AuditLog
from tunnelplane.gateway.balancing.balancer import Pins
from tunnelplane.gateway.balancing.guards import Guards
from tunnelplane.gateway.calls import Call
from tunnelplane.gateway.flows import Flow
from tunnelplane.gateway.metrics import GatewayMetrics
from tunnelplane.gateway.notes import Notes
from tunnelplane.gateway.openings import WIRE_PREFIX
from tunnelplane.gateway.policy import LoginRefused, Policy
from tunnelplane.gateway.requests import RequestFlow
from tunnelplane.gateway.sessions import Session
from tunnelplane.gateway.tunnels import TunnelFlow
from tunnelplane.gateway.views import Denial
from tunnelplane.logs import Throttle, clipped
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.closes import Close
from tunnelplane.wire.grpc import Code, Status
from tunnelplane.wire.limits import MAX_DETAIL_CHARS

_DRAINING: Final = closes.unavailable("the gateway is shutting down", "connect to another one")
_STOPPED: Final = closes.unavailable("an operator has stopped the gateway", "POST /api/proxy/start")
_RECENT_DENIALS: Final = 50
_TAKEN_OVER: Final = "another session has taken this identity over"


class Hub:
    def __init__(
        self,
        id: str,
        config: GatewayConfig,
        policy: Policy,
        pump: Pump,
        broker: Broker,
        registry: Registry,
        audit: AuditLog,
        nursery: trio.Nursery,
    ) -> None:
        self.id = id
        self.pump = pump
        self.registry = registry
        self.audit = audit
        self.nursery = nursery
        self.board = Switchboard(id, broker, self)
        self._file_bindings = FileBindings(_bindings_file(config))
        nursery.start_soon(self._file_bindings.run)
        bindings = registry.bindings or self._file_bindings
        self.pins = Pins(registry, bindings, Guards(config.compliance))
        self.notes = Notes(self)
        self.metrics = GatewayMetrics()
        self.budgets = Budgets(pump)
        self.refusal_throttle = Throttle(burst=20)
        self.denials: deque[Denial] = deque(maxlen=_RECENT_DENIALS)
        self.draining = self.stopped = False
        # Those that have been routed, by wire id.
        self.calls: dict[str, Call] = {}
        self.sessions: dict[str, Session] = {}
        # Identities whose claim is under way.
        self.claiming: set[str] = set()
        # The local instances that a bare `sv::NAME` may resolve to.
        self.services: dict[str, dict[str, Session]] = {}
        # Calls under a grant that expires, and flows with a deadline.
        self.expiring: set[Call] = set()
        self.timed: set[Flow] = set()
        self._retired: list[Flow] = []
        # Nothing rests on a wire id being secret: a session can name only its own flows.
        self._wire_prefix = f"{WIRE_PREFIX}{secrets.token_hex(6)}-"
        self._wire_numbers = itertools.count(1)
        self.apply(config, policy)

    def new_wire_id(self) -> str:
        return f"{self._wire_prefix}{next(self._wire_numbers):010x}"

    def why_unavailable(self, resumes: bool = False) -> Close | None:
        """Why nothing new can start now."""
        if self.draining:
            return _DRAINING
        if self.stopped and not resumes:
            return _STOPPED
        return self.board.broker.problem or self.registry.problem

    def note_denial(self, caller: str, target: str, cause: str, remedy: str) -> None:
        texts = (
            clipped(hide_keys(text)) for text in (caller, target[:MAX_DETAIL_CHARS], cause, remedy)
        )
        self.denials.append(Denial(time.time(), *texts))

    # Sessions

    def add_session(self, session: Session) -> None:
        self.sessions[session.id] = session
        if service := service_of(session.topic):
            self.services.setdefault(service, {})[session.topic] = session

    def remove_session(self, session: Session) -> None:
        del self.sessions[session.id]
        self._unlist(session)
        self.registry.release(session.topic, session.id)

    def withdraw(self, session: Session) -> None:
        """Resolve no more wildcards to a session. It keeps its identity and its flows."""
        session.draining = True
        if self._unlist(session):
            self.registry.withdraw(session.topic, session.id)

    def _unlist(self, session: Session) -> bool:
        service = service_of(session.topic)
        instances = self.services.get(service, {})
        if instances.get(session.topic) is not session:
            return False
        del instances[session.topic]
        if not instances:
            del self.services[service]
        return True

    def lock_lost(self, topic: str, session_id: str) -> None:
        if (session := self.sessions.get(session_id)) is not None:
            session.send_signal(pb.Signal.FORCE_DISCONNECT, _TAKEN_OVER)
            session.end(Status(Code.ABORTED, _TAKEN_OVER))

    def _check_session(self, session: Session) -> None:
        """End a session and its flows if its key no longer covers it."""
        try:
            self.policy.recheck_session(session.principal)
        except LoginRefused as refusal:
            session.abort(closes.denied(refusal.cause, refusal.remedy), refusal.status)

    def apply(self, config: GatewayConfig, policy: Policy) -> None:
        """Decide by a new file from now on, and end all that it no longer allows."""
        self.config, self.quotas, self.policy = config, config.quotas.proxy, policy
        self.board.set_bypass(self.quotas.local_bypass_enabled)
        self.pins.services, self.pins.scheduling = config.services, config.scheduling
        self.pins.guards.configure(config.compliance)
        self._file_bindings.use(_bindings_file(config))
        now = time.time()
        for session in list(self.sessions.values()):
            self._check_session(session)
            for flow in list(session.flows.values()):
                if flow.call is not None:
                    flow.call.recheck(now)

    # For the switchboard and the registry

    def answer(self, wire_id: str, terms: Terms) -> Leg | Close:
        session = self.sessions.get(terms.session_id)
        if session is None:
            cause = "the instance has just disconnected"
            return Close(closes.CloseKind.UNAVAILABLE, cause, "try again", path_lost=True)
        sdk = None if session.extended and not session.relays_inbound else ""
        flow = (
            RequestFlow(session, wire_id, wire_id, terms.caller, sdk)
            if terms.protocol == "http"
            else TunnelFlow(session, wire_id, wire_id, terms.caller, sdk, terms.protocol)
        )
        flow.far_extended = terms.caller_extended
        return flow

    def note_received(self, sender: str, note: Envelope) -> None:
        self.notes.receive(sender, note)

    def gateway_gone(self, gateway_id: str) -> None:
        self.board.gateway_gone(gateway_id)

    # Flows that have ended, or are due to

    def retire(self, flow: Flow) -> None:
        """An ended flow counts against its caller's memory until its last message has left."""
        self.timed.discard(flow)
        if flow.queued:
            self._retired.append(flow)
            flow.session.closing[flow.id] = flow
        else:
            self.budgets.remove(flow.caller, flow)

    def tick(self) -> None:
        """Once a second."""
        now = time.time()
        for call in [call for call in self.expiring if call.has_expired(now)]:
            call.recheck(now)
        now = trio.current_time()
        self.pins.guards.prune(now)
        for flow in [flow for flow in self.timed if flow.deadline <= now]:
            if not flow.ended:
                flow.on_deadline()
        retired, self._retired = self._retired, []
        for flow in retired:
            if flow.queued:
                self._retired.append(flow)
                continue
            self.budgets.remove(flow.caller, flow)
            if flow.session.closing.get(flow.id) is flow:
                del flow.session.closing[flow.id]

    def queued_bytes(self) -> int:
        live = (flow for session in self.sessions.values() for flow in session.flows.values())
        return sum(flow.queued for flow in itertools.chain(live, self._retired))


def _bindings_file(config: GatewayConfig) -> Path | None:
    """A cluster keeps its bindings in the registry."""
    wanted = config.scheduling.persist_session_bindings and config.registry == "memory"
    return config.session_bindings_file if wanted else None
