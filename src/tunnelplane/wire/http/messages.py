"""A request or a response, as a head and a body."""

from typing import Protocol

import msgspec

from tunnelplane.wire.http.headers import Fields
from tunnelplane.wire.http.paths import Target


class RequestHead(msgspec.Struct, frozen=True):
    method: str
    target: Target
    fields: Fields


class ResponseHead(msgspec.Struct, frozen=True):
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
