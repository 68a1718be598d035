"""How a tunnel ended, and telling the metrics, the audit log and the status page."""

import time
from collections import deque
from enum import Enum
from typing import Final

import msgspec
import trio

from tunnelplane.config.keys import hide_keys
from tunnelplane.core.floods import Allowance
from tunnelplane.gateway.audit.log import AuditLog
from tunnelplane.gateway.metrics import GatewayMetrics
from tunnelplane.gateway.policy import Action, LoginRefused, Permit, Principal
from tunnelplane.gateway.policy.cache import Cache
from tunnelplane.gateway.session import Session
from tunnelplane.gateway.views import Denial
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


class Stage(Enum):
    """How far a tunnel got."""

    REFUSED_BY_GATEWAY = "nothing was passed on"
    REFUSED_BY_TERMINATOR = "the open was passed on, and answered with a close or an error"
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


class Reporter:
    """The reader of outcomes, which writes each to the metrics, the audit log and the log."""

    def __init__(self, metrics: GatewayMetrics, audit: AuditLog) -> None:
        self._metrics = metrics
        self._audit = audit
        self._denials: deque[Denial] = deque(maxlen=_RECENT_DENIALS)
        self._allowances = Cache[Allowance](_MAX_KEYS)
        self._refusal_throttle = Throttle(burst=20)
        self._login_throttle = Throttle(burst=20)

    def recent_denials(self) -> list[Denial]:
        return list(self._denials)

    def report(self, outcome: Outcome) -> None:
        action, close, permit = outcome.action, outcome.close, outcome.permit
        if outcome.stage is Stage.REFUSED_BY_GATEWAY or permit is None:
            self._report_refusal(outcome)
            return
        reason = "path_lost" if close.path_lost else close.reason_name.lower()
        self._metrics.closes[action.protocol, reason] += 1
        refused = outcome.stage is Stage.REFUSED_BY_TERMINATOR and action.kind == "tunnel"
        if refused:
            self._note_denial(outcome.caller.topic, str(permit.target), close.text, close.remedy)
        if refused or (action.kind == "request" and not close.is_normal):
            self._audit.failed(permit.caller, action, close, permit)
        if outcome.streamed:
            sent, received = outcome.bytes_from_caller, outcome.bytes_to_caller
            self._audit.closed(permit, close, sent, received, backend=outcome.backend)

    def _report_refusal(self, outcome: Outcome) -> None:
        caller, action, close = outcome.caller, outcome.action, outcome.close
        if action.kind != "message":
            other = "unavailable" if close.path_lost else "invalid"
            self._metrics.opens[action.protocol, _OPEN_RESULTS.get(close.kind, other)] += 1
        if self._may_audit(caller.principal.key_name, action):
            self._audit.failed(caller.principal, action, close, outcome.permit)
        else:
            self._metrics.unaudited_refusals += 1
        self._note_denial(caller.topic, action.target, close.text, close.remedy)
        self._refusal_throttle(
            log.warning,
            f"{action.kind} refused",
            caller=caller.topic,
            target=action.target,
            cause=close.text,
            remedy=close.remedy,
        )

    def report_login(
        self, refusal: LoginRefused, principal: Principal | None, peer: str, *, audited: bool
    ) -> None:
        self._metrics.count_login(principal, refusal.status.code.name.lower())
        if audited and (principal is None or self._may_audit(principal.key_name)):
            self._audit.login_refused(refusal, peer)
        else:
            self._metrics.unaudited_refusals += 1
        self._note_denial(peer, "", refusal.cause, refusal.remedy)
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

    def _note_denial(self, caller: str, target: str, cause: str, remedy: str) -> None:
        texts = (caller, target[:MAX_DETAIL_CHARS], cause, remedy)
        self._denials.append(Denial(time.time(), *(clipped(hide_keys(text)) for text in texts)))
