"""Telling the operator what stages did: in counts, log lines and events."""

from typing import Final

from tunnelplane.logs import Throttle, Unclipped, get_logger
from tunnelplane.middleware import ocsf
from tunnelplane.middleware.api import Exchange, Severity
from tunnelplane.middleware.capacity import BodyBudget, EvaluationSlots
from tunnelplane.middleware.counts import Counts
from tunnelplane.middleware.effects import Effect
from tunnelplane.middleware.errors import BodyUnavailable, BudgetSpent, Panic, StageError
from tunnelplane.middleware.events import EventLog
from tunnelplane.middleware.stages import Stage

log = get_logger("middleware")

_FINDING: Final = "openshell.middleware."
_REMEDIES: Final = {
    "timeout": "raise the entry's timeout, or make the middleware faster",
    "resolve_error": "see the log for why it is not available",
}


class SharedState:
    """The budgets, counts and event log that all chains share, and that outlast a reload."""

    def __init__(self) -> None:
        self.budget = BodyBudget()
        self.admission = EvaluationSlots()
        self.counts = Counts()
        self.events = EventLog()
        # The ended requests whose last stages have yet to run.
        self.observing = 0
        self._throttle = Throttle(burst=10)

    def answered(self, stage: Stage, exchange: Exchange, effect: Effect, denies: bool) -> None:
        counts, name = self.counts, stage.name
        for rule in effect.blocked:
            counts.blocked_headers[name, rule] += 1
        for reason in effect.rejected:
            counts.rejected_metadata[name, reason] += 1
        self._invoked(stage, exchange, denies, effect.transforms, failed=False)
        for found in effect.findings:
            counts.findings[name, found.severity] += found.count
            self._found(found.type, found.severity, stage, exchange, count=found.count)
        if denies and effect.denial:
            fields = {"caller": exchange.caller, "host": exchange.host, "code": effect.denial.code}
            self._throttle(log.info, "request denied", middleware=name, **fields)

    def failed(self, stage: Stage, exchange: Exchange, error: StageError, denies: bool) -> None:
        self.counts.errors[stage.name, error.kind] += 1
        self._invoked(stage, exchange, denies, transformed=False, failed=True)
        unavailable = isinstance(error, BodyUnavailable)
        kind = _FINDING + ("body_unavailable" if unavailable else "failure")
        self._found(kind, "high" if denies else "medium", stage, exchange, error_kind=error.kind)
        smaller = "send a smaller or plainer body, or raise the middleware's max_body_bytes"
        remedy = smaller if unavailable else "check the middleware"
        if isinstance(error, BudgetSpent):
            remedy = "lower the stages' max_body_bytes, or run more sidecars"
        fields: dict[str, object] = {"kind": error.kind, "denied": denies, "cause": error.cause}
        fields["remedy"] = _REMEDIES.get(error.kind, remedy)
        if isinstance(error, Panic):
            fields |= {"exception": error.type, "stack": Unclipped(error.stack)}
        self._throttle(log.warning, "middleware failed", middleware=stage.name, **fields)

    def not_admitted(self, stage: Stage, exchange: Exchange) -> None:
        self.counts.admission_refusals += 1
        self._found(_FINDING + "admission_exhausted", "medium", stage, exchange)
        cause, remedy = "too many wait for a whole-body stage", "run more sidecars"
        self._throttle(log.warning, "request refused", cause=cause, remedy=remedy)

    def uninspectable(self, stage: Stage, caller: str, host: str, refused: bool) -> None:
        self.counts.tunnel_refusals += refused
        kind = _FINDING + "traffic_uninspectable"
        self.events.write(ocsf.finding(kind, "high" if refused else "medium", stage, caller, host))

    def _invoked(
        self, stage: Stage, exchange: Exchange, denies: bool, transformed: bool, failed: bool
    ) -> None:
        if stage.slot == "on_request":
            outcome = "deny" if denies else "passthrough" if failed else "allow"
        else:
            outcome = "terminal" if stage.slot == "terminal" else "passthrough"
        self.counts.requests[stage.name, exchange.target, outcome] += 1
        if self.events.path:
            self.events.write(ocsf.http_activity(stage, exchange, outcome, transformed, failed))

    def _found(
        self, kind: str, severity: Severity, stage: Stage, exchange: Exchange, **more: object
    ) -> None:
        if self.events.path:
            caller, host = exchange.caller, exchange.host
            self.events.write(
                ocsf.finding(kind, severity, stage, caller, host, request_id=exchange.id, **more)
            )
