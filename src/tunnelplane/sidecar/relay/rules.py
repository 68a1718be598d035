"""What a sandbox may send, and where. No I/O."""

import re
from typing import Final

from tunnelplane.config.relay import Relay
from tunnelplane.sidecar.relay.access import Access
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.globs import matches
from tunnelplane.wire.http.errors import Kind, failure_from_close
from tunnelplane.wire.limits import MAX_HINT_BYTES

# How long a request or tunnel that we took counts as a possible cause of what sandboxes send. For
# ever would let one deep request, or two sandboxes that call each other, block all later ones.
DEPTH_MEMORY_SECONDS: Final = 60.0
_MAX_DEPTH: Final = 255  # no gateway allows more

DENIALS: Final = tuple(f"RELAY_{what}_DENIED" for what in ("OP", "TARGET", "HINT", "PATH", "GRANT"))
_PASSING: Final = ("RELAY_UPSTREAM_UNAVAILABLE",)
_WILDCARD: Final = re.compile(r"[*?[]")


class RelayError(Exception):
    """A refusal by the relay. It takes each of the forms that a caller may be waiting for."""

    def __init__(self, code: str, cause: str, remedy: str) -> None:
        super().__init__(code, cause, remedy)
        self.code, self.cause, self.remedy = code, cause, remedy

    def to_error(self, request_id: str = "") -> pb.DownstreamMessage:
        error = pb.ErrorResponse(
            code=self.code,
            message=closes.error(self.cause, self.remedy).detail,
            retryable=self.code in _PASSING,
            request_id=request_id,
        )
        return pb.DownstreamMessage(error=error)

    def to_close(self) -> closes.Close:
        cause = f"{self.code}: {self.cause}"
        if self.code in DENIALS:
            return closes.denied(cause, self.remedy)
        return (closes.unavailable if self.code in _PASSING else closes.error)(cause, self.remedy)


def unavailable(cause: str, remedy: str) -> RelayError:
    return RelayError("RELAY_UPSTREAM_UNAVAILABLE", cause, remedy)


def failed_response(close: closes.Close, request_id: str) -> pb.ProxyHttpResponse:
    """A request's end, for a peer that takes no TunnelClose for one."""
    return failure_from_close(close, Kind.SIDECAR_UNAVAILABLE).to_response(request_id)


class Rules:
    """The operations, targets, hints, paths and grant that sandboxes may use."""

    def __init__(self, config: Relay) -> None:
        clamp = config.target_topic_clamp
        self.max_sessions = config.max_sessions
        self._operations = frozenset(config.allowed_ops)
        self._targets = clamp.allowed_targets
        self._hints, self._paths = config.allowed_hints, config.allowed_paths
        self.limits_paths = not {"*", "/*"} & set(self._paths)
        self.grant, self.subject = config.grant, config.subject
        concrete = (target for target in self._targets if not _WILDCARD.search(target))
        self._substitute = next(concrete, None) if clamp.mode == "rewrite_first_match" else None

    def allows(self, *operations: str) -> bool:
        return self._operations.issuperset(operations)

    def check_operation(self, name: str) -> None:
        if name not in self._operations:
            remedy = "choose a profile or a list with it under relay.allowed_ops"
            raise RelayError("RELAY_OP_DENIED", f"this relay does not allow {name}", remedy)

    def clamp(self, target: str) -> str:
        """The target to send in place of the sandbox's. Raises RelayError."""
        if target and self._substitute and not self._allows_target(target):
            return self._substitute
        self._check_target(target)
        return target

    def check_access(self, access: Access) -> None:
        """Raises RelayError."""
        self._check_target(access.target)
        # A backend's name would reach it without its hint, and is a request's hint.
        for hint in (access.hint, access.backend or None):
            if hint is not None and not self._allows_hint(hint):
                cause = f"this relay does not allow the hint or backend {hint[:120]!r}"
                remedy = "give one that relay.allowed_hints lists, or add it there"
                raise RelayError("RELAY_HINT_DENIED", cause, remedy)
        limited = self.limits_paths and access.has_path
        if limited and not (access.path and access.path.within_paths(self._paths)):
            remedy = "add it to relay.allowed_paths"
            raise RelayError("RELAY_PATH_DENIED", "this relay does not allow the path", remedy)

    def apply_grant(self, message: pb.TunnelOpen | pb.ProxyHttpRequest | pb.SendMessage) -> None:
        """The file's grant replaces whatever the sandbox gave."""
        if self.grant:
            kind, _, id = self.subject.partition(":")
            subject = pb.PrincipalRef(principal_type=kind, principal_id=id)
            message.authorization.CopyFrom(
                pb.AuthorizationContext(
                    authority_mode="on_behalf_of", subject=subject, grant_id=self.grant
                )
            )

    def _allows_hint(self, hint: str) -> bool:
        return "*" in self._hints or (
            len(hint) <= MAX_HINT_BYTES and any(matches(pattern, hint) for pattern in self._hints)
        )

    def _allows_target(self, target: str) -> bool:
        # No topic is longer, and matching takes time in proportion.
        return 0 < len(target) <= 512 and any(_admits(each, target) for each in self._targets)

    def _check_target(self, target: str) -> None:
        if self._allows_target(target):
            return
        remedy = "add it to relay.target_topic_clamp.allowed_targets"
        cause = f"this relay does not allow the target {target[:120]!r}"
        raise RelayError("RELAY_TARGET_DENIED", cause, remedy)


def _admits(pattern: str, target: str) -> bool:
    is_prefix = pattern.endswith(".*") and target.startswith(pattern[:-1])
    return pattern == "*" or is_prefix or matches(pattern, target)


class ChainDepth:
    """The depths of recent openings, so that a sandbox cannot hide a loop by claiming less."""

    def __init__(self) -> None:
        self._last_seen: dict[int, float] = {}

    def observe(self, depth: int, now: float) -> None:
        self._last_seen[min(depth, _MAX_DEPTH)] = now

    def for_opening(self, claimed: int, now: float) -> int:
        recent = (d for d, seen in self._last_seen.items() if now - seen < DEPTH_MEMORY_SECONDS)
        return max(claimed, max(recent, default=0) + 1)
