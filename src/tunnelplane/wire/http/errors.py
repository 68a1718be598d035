"""Why a request has no response, or only part of one."""

from typing import Final

from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.closes import Close, CloseKind, split_detail
from tunnelplane.wire.errors import DeniedError, DialFailedError, TunnelplaneError, UnavailableError
from tunnelplane.wire.limits import MAX_DETAIL_CHARS

Kind = pb.ProxyError.Kind

_CLOSE_KINDS: Final = {
    "ACL_DENIED": CloseKind.DENIED,
    "SIDECAR_UNAVAILABLE": CloseKind.UNAVAILABLE,
    "DIAL_FAILED": CloseKind.REQUEST_DIAL_FAILED,
    "TIMEOUT": CloseKind.REQUEST_TIMEOUT,
    "UPSTREAM_RESET": CloseKind.REQUEST_RESET,
    "PAYLOAD_TOO_LARGE": CloseKind.REQUEST_TOO_LARGE,
    "DECODE_FAILED": CloseKind.REQUEST_MALFORMED,
}
_ERROR_KINDS: Final = {kind: Kind.Value(name) for name, kind in _CLOSE_KINDS.items()}
_NEAREST_KINDS: Final = {CloseKind.IDLE: Kind.TIMEOUT, CloseKind.QUOTA: Kind.PAYLOAD_TOO_LARGE}


class ProxyError(TunnelplaneError):
    """A request failed on its way. A status from the backend, even 500, is no such failure."""

    # The name of the wire's kind, such as `TIMEOUT`.
    kind = "UPSTREAM_RESET"
    # Set by a terminator that has written none of the request to a backend.
    _nothing_written = False

    def to_response(self, request_id: str) -> pb.ProxyHttpResponse:
        message = str(self)[:MAX_DETAIL_CHARS]
        error = pb.ProxyError(kind=Kind.Value(self.kind), message=message)
        error.nothing_written = self._nothing_written
        return pb.ProxyHttpResponse(request_id=request_id, error=error)

    def to_close(self) -> Close:
        return Close(_CLOSE_KINDS[self.kind], self.cause, self.remedy)


class _DeniedError(ProxyError, DeniedError):
    pass


class _UnavailableError(ProxyError, UnavailableError):
    pass


class _DialFailedError(ProxyError, DialFailedError):
    pass


# So that one `except` clause serves for tunnels and requests.
_TYPES: Final[dict[int, type[ProxyError]]] = {
    Kind.ACL_DENIED: _DeniedError,
    Kind.SIDECAR_UNAVAILABLE: _UnavailableError,
    Kind.DIAL_FAILED: _DialFailedError,
}


def failure(kind: Kind.ValueType, cause: str, remedy: str = "") -> ProxyError:
    error = _TYPES.get(kind, ProxyError)(cause, remedy)
    # Two SDKs take UNKNOWN for success, so it is never passed on.
    if kind != Kind.UNKNOWN and kind in Kind.values():
        error.kind = Kind.Name(kind)
    return error


def unwritten(error: ProxyError) -> ProxyError:
    """Mark a refusal after which the caller may send the request to another instance."""
    error._nothing_written = True
    return error


def failure_from_message(error: pb.ProxyError) -> ProxyError:
    cause, remedy = split_detail(error.message)
    return failure(error.kind, cause or "the far end gave no cause", remedy)


def failure_from_close(close: Close, default: Kind.ValueType = Kind.UPSTREAM_RESET) -> ProxyError:
    """The inverse of `to_close`, which gives every other close its nearest kind."""
    if kind := _ERROR_KINDS.get(close.kind):
        cause = close.cause
    elif close.path_lost:
        kind, cause = Kind.SIDECAR_UNAVAILABLE, close.text
    else:
        kind, cause = _NEAREST_KINDS.get(close.kind, default), close.text
    return failure(kind, cause or "the request ended early", close.remedy)
