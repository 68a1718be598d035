"""Why a tunnel or request was refused or has ended: a kind, a cause and a remedy.

The base protocol has five reasons, and tells the kinds of ERROR apart by marks in the text. Those
marks are written and read in this module alone.
"""

from enum import Enum
from typing import Final, NamedTuple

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

# A detail reads "CAUSE; to fix: REMEDY", so that the far end can log both.
_REMEDY_MARK: Final = "; to fix: "
_NONE_LEFT: Final = "no other instance can take it"
_SOCKET_ERROR: Final = "socket error: "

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


class CloseKind(Enum):
    """A kind of end: its reason on the wire, a caller's error, and the marks around its cause.

    A close from the wire gets the first kind that fits.
    """

    NORMAL = Reason.NORMAL, TunnelResetError
    RESET = Reason.PEER_RESET, TunnelResetError
    IDLE = Reason.IDLE_TIMEOUT, TunnelResetError
    QUOTA = Reason.QUOTA, QuotaError
    DENIED = Reason.ERROR, DeniedError, "ACL_DENIED: "
    NO_BACKEND = Reason.ERROR, DeniedError, "tunnel kind "
    OUT_OF_SCOPE = Reason.ERROR, DeniedError, "backend open failed: ", "tunnel_target_scope_denied"
    UNAVAILABLE = Reason.ERROR, UnavailableError, "SIDECAR_UNAVAILABLE: "
    DIAL_FAILED = Reason.ERROR, DialFailedError, "backend open failed: "
    # These five end requests only.
    REQUEST_DIAL_FAILED = Reason.ERROR, TunnelResetError, "DIAL_FAILED: "
    REQUEST_TIMEOUT = Reason.ERROR, TunnelResetError, "TIMEOUT: "
    REQUEST_RESET = Reason.ERROR, TunnelResetError, "UPSTREAM_RESET: "
    REQUEST_TOO_LARGE = Reason.ERROR, TunnelResetError, "PAYLOAD_TOO_LARGE: "
    REQUEST_MALFORMED = Reason.ERROR, TunnelResetError, "DECODE_FAILED: "
    ERROR = Reason.ERROR, TunnelResetError

    def __init__(
        self,
        reason: Reason.ValueType,
        error_type: type[TunnelplaneError],
        prefix: str = "",
        suffix: str = "",
    ) -> None:
        self.reason = reason
        self.reason_name: str = Reason.Name(reason)
        self.error_type = error_type
        self.prefix = prefix
        self.suffix = suffix


_KINDS_BY_REASON: Final = {
    reason: [kind for kind in CloseKind if kind.reason == reason] for reason in Reason.values()
}


def split_detail(detail: str) -> tuple[str, str]:
    cause, _, remedy = detail[:MAX_DETAIL_CHARS].partition(_REMEDY_MARK)
    return cause, remedy


class Close(NamedTuple):
    """The end or refusal of a tunnel or request."""

    kind: CloseKind
    cause: str = ""
    remedy: str = ""
    # A link, gateway or broker has failed, so the ends may resume.
    path_lost: bool = False
    # A terminator's refusal of an open, of which nothing was written to a backend.
    nothing_written: bool = False
    # The instance behind such a refusal, if the gateway may have another to try.
    refused_by: str = ""

    @classmethod
    def from_message(cls, message: pb.TunnelClose) -> "Close":
        text, remedy = split_detail(message.detail)
        kinds = _KINDS_BY_REASON.get(message.reason) or _KINDS_BY_REASON[Reason.ERROR]
        for kind in kinds:
            if text.startswith(kind.prefix) and text.endswith(kind.suffix):
                break
        cause = text.removeprefix(kind.prefix).removesuffix(kind.suffix)
        return cls(
            kind, cause, remedy, message.path_lost, message.nothing_written, message.refused_by
        )

    def to_message(self, tunnel_id: str) -> pb.TunnelClose:
        message = pb.TunnelClose(
            tunnel_id=tunnel_id,
            reason=self.kind.reason,
            detail=self.detail,
            path_lost=self.path_lost,
        )
        if self.nothing_written:
            message.nothing_written, message.refused_by = True, self.refused_by
        return message

    @property
    def text(self) -> str:
        """The cause with its kind's marks, as the wire, the logs and the audit log show it."""
        return self.kind.prefix + self.cause + self.kind.suffix

    @property
    def detail(self) -> str:
        return (self.text + (_REMEDY_MARK + self.remedy if self.remedy else ""))[:MAX_DETAIL_CHARS]

    @property
    def is_normal(self) -> bool:
        return self.kind is _NORMAL_KIND

    @property
    def is_refusal(self) -> bool:
        """Whether its kind is one that answers an open. A reset may follow a backend's work."""
        return self.kind.error_type is not TunnelResetError and not self.path_lost

    @property
    def is_none_left(self) -> bool:
        return self.kind is CloseKind.UNAVAILABLE and self.cause == _NONE_LEFT

    @property
    def is_socket_error(self) -> bool:
        """An end's own socket has failed, as when its program resets the connection."""
        return self.cause.startswith(_SOCKET_ERROR) and self.kind is CloseKind.RESET

    @property
    def reason_name(self) -> str:
        return self.kind.reason_name

    @property
    def result_name(self) -> str:
        """Why an open failed, as a metric's label."""
        return _RESULT_NAMES[self.kind.error_type]

    def to_error(self) -> TunnelplaneError:
        return self.kind.error_type(self.text or self.reason_name, self.remedy)


# Looking a member up on an enum is slow, and every tunnel asks for this one several times.
_NORMAL_KIND: Final = CloseKind.NORMAL
NORMAL: Final = Close(_NORMAL_KIND)


def denied(cause: str, remedy: str) -> Close:
    return Close(CloseKind.DENIED, cause, remedy)


def unavailable(cause: str, remedy: str) -> Close:
    return Close(CloseKind.UNAVAILABLE, cause, remedy)


def none_left() -> Close:
    """A gateway's answer to an open that the instances which offer it have all refused."""
    return Close(CloseKind.UNAVAILABLE, _NONE_LEFT, "see why the last one refused it")


def no_such_kind(kind: str) -> Close:
    remedy = f"expose a {kind}:// backend, or use another kind of tunnel"
    return Close(CloseKind.NO_BACKEND, f"{kind} has no backend here", remedy)


def outside_scope(operation: str) -> Close:
    remedy = "add it to tunnel_target in the ACL rule and the grant"
    return Close(CloseKind.OUT_OF_SCOPE, f"{operation!r} is outside the scope: ", remedy)


def dial_failed(cause: str, remedy: str) -> Close:
    return Close(CloseKind.DIAL_FAILED, cause, remedy)


def over_quota(cause: str, remedy: str) -> Close:
    return Close(CloseKind.QUOTA, cause, remedy)


def idle(cause: str, remedy: str) -> Close:
    return Close(CloseKind.IDLE, cause, remedy)


def reset(cause: str, remedy: str = "") -> Close:
    return Close(CloseKind.RESET, cause, remedy)


def socket_error(text: str) -> Close:
    return reset(_SOCKET_ERROR + text)


def path_lost(cause: str, remedy: str = "") -> Close:
    """A link, gateway or broker has failed, while both ends may well be alive."""
    return Close(CloseKind.RESET, cause, remedy, path_lost=True)


def error(cause: str, remedy: str = "") -> Close:
    return Close(CloseKind.ERROR, cause, remedy)
