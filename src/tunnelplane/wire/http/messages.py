"""A request or a response, as a head and a body."""

from dataclasses import dataclass
from typing import Protocol

from tunnelplane.wire.http.headers import Fields
from tunnelplane.wire.http.paths import Target


@dataclass(frozen=True, slots=True)
class RequestHead:
    method: str
    target: Target
    fields: Fields


@dataclass(frozen=True, slots=True)
class ResponseHead:
    status: int
    fields: Fields


class BodyStream(Protocol):
    async def receive(self) -> bytes:
        """Some bytes, or b"" at the end. If the body is cut short, it raises ProxyError."""


# Bytes, if all of it has arrived.
Body = bytes | BodyStream


def has_body(method: str, status: int) -> bool:
    """Whether a response has one. If not, its Content-Length describes another response."""
    return method != "HEAD" and status not in (204, 304)
