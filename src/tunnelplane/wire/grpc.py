"""The HTTP/2 header blocks that open and end a gRPC stream."""

from dataclasses import dataclass
from enum import IntEnum
from urllib.parse import quote, unquote

from tunnelplane.wire.limits import MAX_DETAIL_CHARS, RPC_PATH

Headers = list[tuple[bytes, bytes]]

RESPONSE_HEADERS: Headers = [(b":status", b"200"), (b"content-type", b"application/grpc")]
# gRPC percent-encodes all but printable ASCII, and the percent sign itself.
_UNESCAPED = bytes(range(0x20, 0x7F)).replace(b"%", b"")


class Code(IntEnum):
    OK = 0
    CANCELLED = 1
    UNKNOWN = 2
    INVALID_ARGUMENT = 3
    DEADLINE_EXCEEDED = 4
    NOT_FOUND = 5
    ALREADY_EXISTS = 6
    PERMISSION_DENIED = 7
    RESOURCE_EXHAUSTED = 8
    FAILED_PRECONDITION = 9
    ABORTED = 10
    OUT_OF_RANGE = 11
    UNIMPLEMENTED = 12
    INTERNAL = 13
    UNAVAILABLE = 14
    DATA_LOSS = 15
    UNAUTHENTICATED = 16


_CODES = {b"%d" % code: code for code in Code}


@dataclass(frozen=True, slots=True)
class Status:
    """The code and message that end a gRPC stream."""

    code: Code
    message: str = ""

    @classmethod
    def from_trailers(cls, trailers: Headers) -> "Status":
        fields = dict(trailers)
        if b"grpc-status" not in fields:
            return cls(Code.UNKNOWN, "the server sent no gRPC status")
        message = unquote(fields.get(b"grpc-message", b""))[:MAX_DETAIL_CHARS]
        return cls(_CODES.get(fields[b"grpc-status"], Code.UNKNOWN), message)

    def to_trailers(self) -> Headers:
        trailers = [(b"grpc-status", b"%d" % self.code)]
        if message := self.message[:MAX_DETAIL_CHARS].strip():
            trailers.append((b"grpc-message", quote(message, safe=_UNESCAPED).encode()))
        return trailers


def request_headers(authority: str, *, tls: bool) -> Headers:
    return [
        (b":method", b"POST"),
        (b":scheme", b"https" if tls else b"http"),
        (b":path", RPC_PATH.encode()),
        (b":authority", authority.encode()),
        (b"content-type", b"application/grpc"),
        (b"te", b"trailers"),
    ]


_NOT_GRPC = Status(Code.INVALID_ARGUMENT, "this port speaks only gRPC")


def plain_answer(headers: Headers) -> tuple[Headers, bytes] | None:
    """The headers and body that answer a request which is not gRPC, and would take 200 for yes."""
    fields = dict(headers)
    method = fields.get(b":method")
    if not fields.get(b"content-type", b"").startswith(b"application/grpc"):
        answer = [(b":status", b"415")]
    elif method != b"POST":
        answer = [(b":status", b"405"), (b"allow", b"POST")]
    else:
        return None
    answer += [(b"content-type", b"text/plain"), *_NOT_GRPC.to_trailers()]
    return answer, b"" if method == b"HEAD" else f"{_NOT_GRPC.message}\n".encode()


def check_request(headers: Headers) -> Status | None:
    """The status with which to refuse a request, unless it is for our one RPC."""
    fields = dict(headers)
    if plain_answer(headers):
        return _NOT_GRPC
    if fields.get(b":path") != RPC_PATH.encode():
        return Status(Code.UNIMPLEMENTED, f"the only method here is {RPC_PATH}")
    return None
