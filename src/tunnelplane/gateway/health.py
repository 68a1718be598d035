"""`grpc.health.v1`, by which balancers ask whether a gateway is ready. It needs no login."""

from collections.abc import Callable
from typing import Final

from google.protobuf.message import DecodeError
from google.protobuf.wrappers_pb2 import Int32Value, StringValue

from tunnelplane.core.pump import Stream
from tunnelplane.wire.grpc import RESPONSE_HEADERS, Code, Headers, Status, plain_answer
from tunnelplane.wire.limits import RPC_PATH

_PATH: Final = b"/grpc.health.v1.Health/Check"
_SERVICES: Final = ("", RPC_PATH.split("/")[1])
_SERVING, _NOT_SERVING = 1, 2


def is_health_check(headers: Headers) -> bool:
    return (b":path", _PATH) in headers and not plain_answer(headers)


class HealthCheck:
    """The handler of one `Check`. Its two messages are encoded as protobuf's wrappers are."""

    def __init__(self, stream: Stream, why_not_ready: Callable[[], str | None]) -> None:
        self._stream = stream
        self._why_not_ready = why_not_ready
        self._request: bytes | None = None

    def on_headers(self, headers: Headers) -> None:
        """Only a client gets these."""

    def on_message(self, message: bytes) -> None:
        if self._request is None:
            self._request = message
        else:
            self._stream.reset()

    def on_end(self, trailers: Headers | None, detail: str) -> None:
        """An earlier answer would end with a reset, which some checkers take for a failure."""
        if trailers is not None:
            self._stream.finish(self._answer().to_trailers())

    def _answer(self) -> Status:
        try:
            service = StringValue.FromString(self._request or b"").value
        except DecodeError:
            return Status(Code.INVALID_ARGUMENT, "the request is malformed")
        if service not in _SERVICES:
            return Status(Code.NOT_FOUND, f"the only service here is {_SERVICES[1]}")
        state = _NOT_SERVING if self._why_not_ready() else _SERVING
        self._stream.send_headers(RESPONSE_HEADERS)
        self._stream.send(Int32Value(value=state).SerializeToString())
        return Status(Code.OK)
