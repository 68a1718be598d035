"""What the gateway can tell about a scope, when only the terminator knows the backend."""

from collections.abc import Sequence
from dataclasses import dataclass

from tunnelplane.config.access import AclRule, ResourceScope
from tunnelplane.gateway.policy.actions import SCOPE_KEYS, Action, Kind
from tunnelplane.gateway.policy.refusals import Refused, denied, shown
from tunnelplane.wire.globs import matches, scope_admits


def patterns_for(kind: Kind, holder: AclRule | ResourceScope) -> tuple[str, ...] | None:
    """None if `holder` has no scope at all. With one, it denies the kinds that it omits."""
    if not (holder.tunnel_target or holder.proxy_path):
        return None
    return {"tunnel": holder.tunnel_target, "request": holder.proxy_path}.get(kind, ())


@dataclass(frozen=True, slots=True)
class Scope:
    """The patterns that a rule or grant narrows its access to."""

    patterns: tuple[str, ...]
    owner: str  # for refusals: "the ACL", or "the grant 'g1'"

    def may_admit(self, action: Action) -> bool:
        """False if the terminator is sure to refuse, whichever backend it picks."""
        if action.resumes:  # the original hint counts, which only the terminator knows
            return bool(self.patterns)
        return any(
            operations and all(map(self._backends, operations))
            for operations in (action.operations, action.fallback_operations)
        )

    def admits_on_any_backend(self, action: Action) -> bool:
        admitted = [scope_admits(self.patterns, None, operation) for operation in action.operations]
        return bool(admitted) and all(admitted)

    def still_admits(self, action: Action, backend: str | None, old: Sequence["Scope"]) -> bool:
        """Whether a tunnel that passed all of the `old` scopes is sure to pass this one."""
        if "*" in self.patterns or any(set(scope.patterns) <= set(self.patterns) for scope in old):
            return True
        return not action.resumes and all(
            scope_admits(self.patterns, backend, operation)
            or any(scope._backends(operation) <= self._backends(operation) for scope in old)
            for operation in action.operations + action.fallback_operations
        )

    def refusal(self, action: Action, remedy: str = "") -> Refused:
        if action.kind == "message":
            remedy = "messages need a rule, and grants, with no scope"
            return denied(f"{self.owner} allows no messages to {action.target}", remedy)
        key = SCOPE_KEYS[action.kind]
        what = f"{shown(f'{action.verb} {action.name}'.strip())} on {action.target}"
        cause = f"{key}_scope_denied: {self.owner} does not allow {what}"
        return denied(cause, remedy or f"add a pattern for it to `{key}` in the gateway's file")

    def _backends(self, operation: str) -> set[str]:
        """The backend parts of the patterns that admit `operation`."""
        parts = (pattern.partition("::") for pattern in self.patterns)
        return {backend for backend, mark, rest in parts if not mark or matches(rest, operation)}
