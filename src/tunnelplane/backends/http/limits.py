"""How long one request may take, and how large its bodies may be."""

import math

import trio

from tunnelplane.config.backend import Backend
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.http.errors import Kind, ProxyError, failure


def _limit(value: int) -> float:
    return value if value > 0 else math.inf


class Limits:
    """One request's limits on time and size.

    Moves the deadline of `scope` as the request makes progress.
    """

    def __init__(
        self, request: pb.ProxyHttpRequest, backend: Backend, scope: trio.CancelScope
    ) -> None:
        self._scope = scope
        self._name = backend.name
        self._end = math.inf
        self._timeout = _limit(request.timeout_ms) / 1000
        backend_idle = _limit(backend.idle_timeout_ms) / 1000, self._remedy("idle_timeout_ms")
        # The seconds of silence that are allowed, each with its remedy.
        self._head_patience = self._body_patience = backend_idle
        self.max_request_bytes = _limit(backend.max_body_bytes)
        self.max_response_bytes = _limit(request.max_response_body_bytes)
        self._response_remedy = "raise the request's max_response_body_bytes"
        if request.stream_response_indefinitely:
            if request.timeout_ms > 0:
                self._head_patience = self._timeout, "raise the request's timeout"
            if request.stream_idle_timeout_ms > 0:
                seconds = request.stream_idle_timeout_ms / 1000
                self._body_patience = seconds, "raise the request's idle timeout"
        else:
            self._end = trio.current_time() + self._timeout
            if self.max_request_bytes < self.max_response_bytes:
                self.max_response_bytes = self.max_request_bytes
                self._response_remedy = "stream it, or " + self._remedy("max_body_bytes")
        self._patience = self._head_patience
        self._paused = False
        self.note_progress()

    def note_progress(self) -> None:
        if not self._paused:
            deadline = min(self._end, trio.current_time() + self._patience[0])
            if deadline != self._scope.deadline:
                self._scope.deadline = deadline

    def note_head(self) -> None:
        self._patience = self._body_patience
        self.note_progress()

    def pause(self) -> None:
        """The caller is slow to read, which is no silence of the backend's."""
        self._paused = True
        if self._scope.deadline != self._end:
            self._scope.deadline = self._end

    def resume(self) -> None:
        self._paused = False
        self.note_progress()

    def timed_out(self) -> ProxyError:
        if trio.current_time() >= self._end:
            cause = f"the request did not finish within {self._timeout:g} s"
            return failure(Kind.TIMEOUT, cause, "raise the request's timeout")
        seconds, remedy = self._patience
        cause = f"nothing moved to or from backend {self._name} for {seconds:g} s"
        return failure(Kind.TIMEOUT, cause, remedy)

    def check_request(self, size: int) -> None:
        if size > self.max_request_bytes:
            cause = f"the request's body exceeds {self.max_request_bytes} bytes"
            raise failure(Kind.PAYLOAD_TOO_LARGE, cause, self._remedy("max_body_bytes"))

    def check_response(self, size: int) -> None:
        if size > self.max_response_bytes:
            cause = f"the response's body exceeds {self.max_response_bytes} bytes"
            raise failure(Kind.PAYLOAD_TOO_LARGE, cause, self._response_remedy)

    def _remedy(self, key: str) -> str:
        return f"raise {key} of backend {self._name}, or set it to -1"
