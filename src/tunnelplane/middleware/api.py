"""What a plugin declares, what it is shown, and what it may answer."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from msgspec import Struct

from tunnelplane.wire.http.headers import Headers
from tunnelplane.wire.limits import MIB

Slot = Literal["on_request", "on_response", "terminal"]
BodyMode = Literal["none", "prefix", "whole", "tail", "stream"]
Severity = Literal["low", "medium", "high"]
Pairs = Mapping[str, str] | Sequence[tuple[str, str]]


class Exchange(Struct, frozen=True, kw_only=True):
    """A request, as earlier stages left it, and what is known of its response."""

    id: str
    caller: str
    # The backend's name in a terminator, and the service's topic in a caller.
    target: str
    scheme: str
    host: str
    port: int
    method: str
    path: str
    query: str
    headers: Headers
    metadata: tuple[tuple[str, str], ...] = ()

    # The request's or the response's, by the slot, and decoded. None if it was not captured.
    body: bytes | None = None
    truncated: bool = False
    # Why a body that was asked for was not captured.
    bypass: str = ""

    # The rest is set once the exchange has ended. With no response, the status is 0.
    status: int = 0
    response_headers: Headers = Headers([])
    response_bytes: int = 0
    seconds: float = 0.0
    # `middleware_denied`, `middleware_failed`, a ProxyError's kind, or `CANCELLED`.
    error: str = ""

    # For a `stream` stage: `body` is the response's next piece, and another call will follow.
    more: bool = False

    def __repr__(self) -> str:
        # The rest may hold secrets.
        return f"<Exchange {self.id}>"


class Deny(Struct, frozen=True):
    code: str = "middleware.denied"
    message: str = ""
    status: int = 403
    details: Pairs = ()


class Finding(Struct, frozen=True):
    type: str
    count: int = 1
    severity: Severity = "medium"


class Rewrite(Struct, frozen=True, kw_only=True):
    """Where the request goes instead. What is left empty stays as it is."""

    scheme: Literal["", "http", "https"] = ""
    host: str = ""
    # In place of the path of the backend's URL, and so before the request's own.
    path: str = ""
    strip_path_prefix: str = ""
    auth_header: tuple[str, str] | None = None
    strip_headers: Sequence[str] = ()


class Result(Struct, frozen=True, kw_only=True):
    """A plugin's answer to one exchange.

    It is applied whole or not at all. Headers are removed, then set, then added.
    """

    deny: Deny | None = None
    remove_headers: Sequence[str] = ()
    set_headers: Pairs = ()
    add_headers: Pairs = ()
    body: bytes | None = None
    rewrite: Rewrite | None = None
    metadata: Pairs = ()
    findings: Sequence[Finding] = ()


class Middleware(ABC):
    """The base class of a plugin.

    One instance serves an entry, and several threads call it at once.
    """

    slot: Slot = "on_request"
    body: BodyMode = "none"
    max_body_bytes: int = MIB
    content_types: Sequence[str] = ("*/*",)
    metadata_keys: Sequence[str] = ()
    mutates: bool = False

    def __init__(self, config: Mapping[str, Any]) -> None:
        """To refuse the entry's `config`, raise a ValueError that says why."""
        self.config = config

    @abstractmethod
    def handle(self, exchange: Exchange) -> Result | None:
        """None lets the request go on as it is."""

    def close(self) -> None:  # noqa: B027 - most plugins hold nothing
        """Called when the sidecar stops, or after a reload, once its last request has ended."""
