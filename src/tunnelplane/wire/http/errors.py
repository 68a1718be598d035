"""Why a request has no response, or only part of one."""

from typing import Final

from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.closes import Close, Reason
from tunnelplane.wire.errors import DeniedError, DialFailedError, TunnelplaneError, UnavailableError

Kind = pb.ProxyError.Kind


class ProxyError(TunnelplaneError):
    """A request failed on its way. A status from the backend, even 500, is no such failure."""

    # The name of the wire's kind, such as `TIMEOUT`.
    kind = "UPSTREAM_RESET"

    def to_response(self, request_id: str) -> pb.ProxyHttpResponse:
        message = Close(Reason.ERROR, self.cause, self.remedy).detail
        error = pb.ProxyError(kind=Kind.Value(self.kind), message=message)
        return pb.ProxyHttpResponse(request_id=request_id, error=error)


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


def failure_from_message(error: pb.ProxyError) -> ProxyError:
    close = Close.from_message(pb.TunnelClose(detail=error.message))
    return failure(error.kind, close.cause or "the far end gave no cause", close.remedy)
