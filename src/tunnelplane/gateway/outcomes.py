"""How a tunnel ended, and telling the metrics, the audit log and the status page."""

import time
from enum import Enum
from typing import Final

import msgspec
import trio

from tunnelplane.config.keys import hide_keys
from tunnelplane.core.floods import Allowance
from tunnelplane.gateway.audit.log import AuditLog
from tunnelplane.gateway.audit.records import shown, timestamp
from tunnelplane.gateway.lifetimes import Lifetime, lifelong_id
from tunnelplane.gateway.metrics import GatewayMetrics
from tunnelplane.gateway.policy import Action, LoginRefused, Permit, Principal
from tunnelplane.gateway.policy.cache import Cache
from tunnelplane.gateway.session import Session
from tunnelplane.gateway.tallies import Tally
from tunnelplane.gateway.views import REFUSALS, Denial
from tunnelplane.logs import Throttle, clipped, get_logger
from tunnelplane.wire.closes import Close, CloseKind
from tunnelplane.wire.limits import KIB, MAX_DETAIL_CHARS

log = get_logger(__name__)

# Every refusal is answered. Past this rate for one key they are counted, and not audited.
AUDITED_REFUSAL_BURST: Final = 2000
AUDITED_REFUSALS_PER_SECOND: Final = 100
_MAX_KEYS: Final = 16_384
_RECENT_DENIALS: Final = 50
_OPEN_RESULTS: Final = {
    CloseKind.QUOTA: "quota",
    CloseKind.DENIED: "denied",
    CloseKind.UNAVAILABLE: "unavailable",
}
DIAL_FAILURES: Final = (CloseKind.DIAL_FAILED, CloseKind.REQUEST_DIAL_FAILED)
_NO_RESPONSE: Final = (CloseKind.REQUEST_TIMEOUT, CloseKind.REQUEST_RESET)

# The outcomes of an open that get a row among the denials.


class Stage(Enum):
    """How far a tunnel got."""

    REFUSED_BY_GATEWAY = "nothing was passed on"
    REFUSED_BY_TERMINATOR = "the open was passed on, and answered with a close or an error"
    UNANSWERED = "it was passed on, and has ended while it waited for its answer"
    ENDED = "it was passed on, and has ended in any other way"


class Outcome(msgspec.Struct):
    """The one record of how a tunnel or request ended, or of why a message was refused."""

    caller: Session
    action: Action
    stage: Stage
    close: Close
    permit: Permit | None = None
    backend: str = ""
    bytes_from_caller: int = 0
    bytes_to_caller: int = 0
    # False for a request whose bodies were inline, of which its first record says all.
    streamed: bool = True
    lifetime: Lifetime | None = None
    tally: Tally | None = None
    # Its accept or its response's head has counted its open already.
    counted: bool = False
    # A program reset its socket once the conversation was over, as psql does under TLS.
    after_last_byte: bool = False

    @property
    def open_name(self) -> str:
        """How its open ended."""
        stage, close = self.stage, self.close
        if stage is Stage.ENDED:
            return "resumed" if self.action.resumes else "opened"
        if self.action.resumes:
            return "resume_deferred" if close.path_lost else "resume_failed"
        if stage is Stage.REFUSED_BY_GATEWAY:
            return self.decision_name
        if stage is Stage.UNANSWERED or close.path_lost or close.kind in _NO_RESPONSE:
            return "unanswered"
        return "dial_failed" if close.kind in DIAL_FAILURES else "refused"

    @property
    def decision_name(self) -> str:
        """Why the gateway refused it."""
        other = "unavailable" if self.close.path_lost else "invalid"
        return _OPEN_RESULTS.get(self.close.kind, other)

    @property
    def reason_name(self) -> str:
        return "path_lost" if self.close.path_lost else self.close.reason_name.lower()

    @property
    def end_name(self) -> str:
        """How it ended once it was open, or the empty text."""
        if self.stage is not Stage.ENDED:
            return ""
        return "reset_after_last_byte" if self.after_last_byte else self.reason_name

    def audit_fields(self) -> dict[str, object]:
        fields: dict[str, object] = {"peer": self.caller.peer, "outcome": self.open_name}
        if self.lifetime:
            fields["lifelong_id"] = self.lifetime.id
        return fields

    def closing_fields(self) -> dict[str, object]:
        fields, life = self.audit_fields(), self.lifetime
        assert life is not None
        fields["end"] = self.end_name
        fields["started"] = timestamp(life.started_unix)
        fields["duration_ms"] = max(round((time.time() - life.started_unix) * 1000), 0)
        fields["total_bytes_from_caller"] = life.earlier_from_caller + self.bytes_from_caller
        fields["total_bytes_to_caller"] = life.earlier_to_caller + self.bytes_to_caller
        fields["backend_source"] = shown(life.backend_source)
        if life.plain_token and self.close.path_lost:
            fields["resumes_as"] = lifelong_id(self.caller.principal.key_name, life.plain_token)
        return fields


class Reporter:
    """The reader of outcomes, which writes each to the metrics, the audit log and the log."""

    def __init__(self, metrics: GatewayMetrics, audit: AuditLog) -> None:
        self._metrics = metrics
        self._audit = audit
        # By who was refused what and why, the latest last.
        self._denials: dict[tuple[str, str, str], Denial] = {}
        self._allowances = Cache[Allowance](_MAX_KEYS)
        self._refusal_throttle = Throttle(burst=20)
        self._login_throttle = Throttle(burst=20)

    def recent_denials(self) -> list[Denial]:
        return list(self._denials.values())

    def report_answer(self, action: Action, tally: Tally | None) -> None:
        """The terminator has accepted, or has begun its response."""
        self._count_open("resumed" if action.resumes else "opened", tally)

    def _count_open(self, name: str, tally: Tally | None) -> None:
        self._metrics.outcomes[name] += 1
        if tally:
            tally.outcomes[name] += 1

    def report(self, outcome: Outcome) -> None:
        action, close, permit = outcome.action, outcome.close, outcome.permit
        if outcome.stage is Stage.REFUSED_BY_GATEWAY or permit is None:
            self._report_refusal(outcome)
            return
        reason = outcome.reason_name
        self._metrics.closes[action.protocol, reason] += 1
        if not outcome.counted:
            self._count_open(name := outcome.open_name, outcome.tally)
            if name in REFUSALS:
                self._note_callers_denial(outcome.caller, str(permit.target), close)
        if outcome.stage is Stage.ENDED and outcome.tally:
            outcome.tally.ends[outcome.end_name] += 1
        refused = outcome.stage is Stage.REFUSED_BY_TERMINATOR and action.kind == "tunnel"
        if refused or (action.kind == "request" and not close.is_normal):
            self._audit.failed(permit.caller, action, close, permit, outcome.audit_fields)
        if outcome.streamed:
            sent, received = outcome.bytes_from_caller, outcome.bytes_to_caller
            more, whole = outcome.closing_fields, outcome.after_last_byte
            self._audit.closed(permit, close, sent, received, more, whole, backend=outcome.backend)

    def _report_refusal(self, outcome: Outcome) -> None:
        caller, action, close = outcome.caller, outcome.action, outcome.close
        if action.kind != "message":
            self._metrics.opens[action.protocol, outcome.decision_name] += 1
            self._count_open(outcome.open_name, self._tally_for_refusal(action))
        if self._may_audit(caller.principal.key_name, action):
            self._audit.failed(
                caller.principal, action, close, outcome.permit, outcome.audit_fields
            )
        else:
            self._metrics.unaudited_refusals += 1
        if action.resumes and close.path_lost:
            return  # The caller asks again by itself, so there is nothing to remedy.
        self._note_callers_denial(caller, action.target, close)
        self._refusal_throttle(
            log.warning,
            f"{action.kind} refused",
            caller=caller.topic,
            target=action.target,
            cause=close.text,
            remedy=close.remedy,
        )

    def _tally_for_refusal(self, action: Action) -> Tally | None:
        tallies, (prefix, _, rest) = self._metrics.tallies, action.target.partition("::")
        service = rest.partition("::")[0]
        if prefix == "sv" and service in tallies.services and action.protocol != "unknown":
            return tallies.get(action.protocol, service, "")
        return None

    def report_session(self, session: Session) -> None:
        self._metrics.count_login(session.principal, "success")
        self._audit.logged_in(session.principal, session.peer, session.sdk)

    def report_login(
        self, refusal: LoginRefused, principal: Principal | None, peer: str, *, audited: bool
    ) -> None:
        self._metrics.count_login(principal, refusal.status.code.name.lower())
        if audited and (principal is None or self._may_audit(principal.key_name)):
            self._audit.login_refused(refusal, peer)
        else:
            self._metrics.unaudited_refusals += 1
        # Each attempt comes from another port.
        self._note_denial(peer, "", refusal.cause, refusal.remedy, peer.rpartition(":")[0])
        self._login_throttle(
            log.warning, "login refused", peer=peer, cause=refusal.cause, remedy=refusal.remedy
        )

    def _may_audit(self, key: str, action: Action | None = None) -> bool:
        if (allowance := self._allowances.get(key)) is None:
            fresh = Allowance(AUDITED_REFUSAL_BURST, AUDITED_REFUSALS_PER_SECOND)
            allowance = self._allowances.put(key, fresh)
        if not allowance.take(trio.current_time()):
            # A flood leaves no debt, which would keep the key's later refusals out of the log.
            allowance.earn(1)
            return False
        # A long record counts as several.
        allowance.earn(-(len(repr(action)) // KIB))
        return True

    def _note_callers_denial(self, caller: Session, target: str, close: Close) -> None:
        # An assigned identity is new in each process, so its key is what stays the same.
        key = caller.principal.key_name if caller.principal.assigned else ""
        self._note_denial(caller.topic, target, close.text, close.remedy, key)

    def _note_denial(
        self, caller: str, target: str, cause: str, remedy: str, host: str = ""
    ) -> None:
        texts = (caller, target[:MAX_DETAIL_CHARS], cause, remedy)
        caller, target, cause, remedy = (clipped(hide_keys(text)) for text in texts)
        now, key = time.time(), (host or caller, target, cause.replace(caller, ""))
        denial = Denial(now, caller, target, cause, remedy, first_unix=now)
        if earlier := self._denials.pop(key, None):
            denial.count, denial.first_unix = earlier.count + 1, earlier.first_unix
        self._denials[key] = denial
        if len(self._denials) > _RECENT_DENIALS:
            del self._denials[next(iter(self._denials))]
