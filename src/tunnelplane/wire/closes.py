"""Why a tunnel ended: the close on the wire, and the error that a caller sees."""

from dataclasses import dataclass
from typing import Final

from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.errors import (
    DeniedError,
    DialFailedError,
    QuotaError,
    TunnelplaneError,
    TunnelResetError,
    UnavailableError,
)
from tunnelplane.wire.limits import MAX_DETAIL_CHARS

Reason = pb.TunnelClose.Reason
# A look-up through `Reason` runs Python code, and these are made for every tunnel.
_REASON_NAMES: Final = {value: name for name, value in Reason.items()}

# The base protocol has one ERROR reason, and tells its kinds apart by these prefixes.
DENIED: Final = "ACL_DENIED: "
UNAVAILABLE: Final = "SIDECAR_UNAVAILABLE: "
DIAL_FAILED: Final = "backend open failed: "
_SCOPE_DENIED: Final = "tunnel_target_scope_denied"
_NO_SUCH_KIND: Final = "tunnel kind "
# A detail reads "CAUSE; to fix: REMEDY", so that the far end can log both.
_REMEDY_MARK: Final = "; to fix: "

PROTOCOL_NAMES: Final = {
    pb.TunnelOpen.TCP: "tcp",
    pb.TunnelOpen.UDP: "udp",
    pb.TunnelOpen.WEBSOCKET: "ws",
}
_RESULT_NAMES: Final = {
    DeniedError: "denied",
    UnavailableError: "unavailable",
    QuotaError: "quota",
    DialFailedError: "dial_failed",
    TunnelResetError: "reset",
}


def split_detail(detail: str) -> tuple[str, str]:
    cause, _, remedy = detail[:MAX_DETAIL_CHARS].partition(_REMEDY_MARK)
    return cause, remedy


@dataclass(frozen=True, slots=True)
class Close:
    reason: Reason.ValueType
    cause: str = ""
    remedy: str = ""
    path_lost: bool = False

    @classmethod
    def from_message(cls, message: pb.TunnelClose) -> "Close":
        cause, remedy = split_detail(message.detail)
        reason = message.reason if message.reason in _REASON_NAMES else Reason.ERROR
        return cls(reason, cause, remedy, message.path_lost)

    def to_message(self, tunnel_id: str) -> pb.TunnelClose:
        return pb.TunnelClose(
            tunnel_id=tunnel_id, reason=self.reason, detail=self.detail, path_lost=self.path_lost
        )

    @property
    def detail(self) -> str:
        detail = self.cause + (_REMEDY_MARK + self.remedy if self.remedy else "")
        return detail[:MAX_DETAIL_CHARS]

    @property
    def is_normal(self) -> bool:
        return self.reason == pb.TunnelClose.NORMAL

    @property
    def reason_name(self) -> str:
        return _REASON_NAMES[self.reason]

    @property
    def result_name(self) -> str:
        """Why an open failed, as a metric's label."""
        return _RESULT_NAMES[self._error_type()]

    def to_error(self) -> TunnelplaneError:
        return self._error_type()(self.cause or self.reason_name, self.remedy)

    def _error_type(self) -> type[TunnelplaneError]:
        if self.reason == Reason.QUOTA:
            return QuotaError
        if self.cause.startswith((DENIED, _NO_SUCH_KIND)) or self.cause.endswith(_SCOPE_DENIED):
            return DeniedError
        if self.cause.startswith(UNAVAILABLE):
            return UnavailableError
        if self.cause.startswith(DIAL_FAILED):
            return DialFailedError
        return TunnelResetError


NORMAL: Final = Close(Reason.NORMAL)


def denied(cause: str, remedy: str) -> Close:
    return Close(Reason.ERROR, DENIED + cause, remedy)


def unavailable(cause: str, remedy: str) -> Close:
    return Close(Reason.ERROR, UNAVAILABLE + cause, remedy)


def no_such_kind(kind: str) -> Close:
    cause = f"{_NO_SUCH_KIND}{kind} has no backend here"
    return Close(Reason.ERROR, cause, f"expose a {kind}:// backend, or use another kind of tunnel")


def outside_scope(operation: str) -> Close:
    cause = f"{DIAL_FAILED}{operation!r} is outside the scope: {_SCOPE_DENIED}"
    return Close(Reason.ERROR, cause, "add it to tunnel_target in the ACL rule and the grant")


def dial_failed(cause: str, remedy: str) -> Close:
    return Close(Reason.ERROR, DIAL_FAILED + cause, remedy)


def over_quota(cause: str, remedy: str) -> Close:
    return Close(Reason.QUOTA, cause, remedy)


def reset(cause: str, remedy: str = "") -> Close:
    return Close(Reason.PEER_RESET, cause, remedy)


def path_lost(cause: str, remedy: str = "") -> Close:
    """A link, gateway or broker has failed, while both ends may well be alive."""
    return Close(Reason.PEER_RESET, cause, remedy, path_lost=True)


def error(cause: str, remedy: str = "") -> Close:
    return Close(Reason.ERROR, cause, remedy)
