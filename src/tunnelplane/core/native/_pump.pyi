"""The C pump. Its budgets, outlets, routes, endpoints and pipes are those of core/pump.py."""

import socket
from collections.abc import Callable
from typing import Generic, Protocol, TypeAlias, TypeVar, final, type_check_only

import trio

from tunnelplane.core import pump

_Listener = TypeVar("_Listener")

@type_check_only
class Handle(Generic[_Listener]):
    """A reference to an object of the engine. While it has a listener, the engine keeps it."""

    listener: _Listener | None

@type_check_only
class EventListener(Protocol):
    def on_event(self, kind: int, number: int, data: bytes, new: Stream | None, /) -> None: ...

@type_check_only
class LinkListener(EventListener, Protocol):
    def abort(self, fault: pump.LinkFault, detail: str) -> None: ...

# Whom to call, if anyone still listens; with what; and the link to end if that call raises.
_Event: TypeAlias = tuple[Callable[..., object] | None, tuple[object, ...], LinkListener | None]

OPENSSL_VERSION: str
OPENSSL_IS_BUNDLED: int

def tls_trust(tls: pump.TlsContext, file: str | None, directory: str | None, /) -> None: ...
def tls_new(
    server: bool,
    any_client_certificate: bool,
    certificate: str | None,
    key: str | None,
    ca: str | None,
    /,
) -> pump.TlsContext:
    """Raises ValueError."""

@final
class Engine(trio.abc.Instrument):
    """The pump's thread. As Trio's instrument, it writes what a turn has queued when that ends."""

    def fileno(self) -> int:
        """A descriptor that is readable while events wait."""

    def next_event(self) -> _Event | None:
        """Calling this also says that the last event has been handled."""

    def take_moved_routes(self) -> list[Handle[Callable[[], None]]]:
        """The routes that have been offered a frame since the last call."""

    def new_link(
        self, tls: pump.TlsContext | None, server_name: str | None, raw: bool, records_per_key: int
    ) -> Link:
        """Only a client has a `server_name`."""

    def new_port(self, sock: socket.socket, /) -> Port: ...
    def open_budget(
        self, limit: int, on_exceeded: Callable[[], None], parent: pump.Budget = ...
    ) -> pump.Budget: ...
    def stop(self) -> None: ...

@final
class Link(Handle[LinkListener]):
    @property
    def pings(self) -> int: ...
    def start(self, sock: socket.socket, /) -> None: ...
    def ping(self) -> None: ...
    def take_round_trip(self) -> float | None: ...
    def silence(self) -> float: ...
    def peer_certificate(self) -> bytes | None: ...
    def refuse_new_streams(self) -> None: ...
    def can_open_stream(self) -> bool: ...
    def open_stream(self, headers: bytes, /) -> Stream: ...
    def close(self) -> None: ...
    def abort(self, fault: int, detail: str) -> None: ...
    def fail_hpack(self, detail: str) -> None: ...
    def next_event(self) -> _Event | None:
        """As `Engine.next_event`, for this link alone and out of turn."""

@final
class Stream(Handle[pump.StreamHandler]):
    @property
    def id(self) -> int: ...
    def send_headers(self, headers: bytes, /) -> None: ...
    def finish(self, trailers: bytes, response: bytes) -> None:
        """`response` stands in for `trailers` if no headers have been sent."""

    def offer(self, message: bytes, /) -> bool:
        """Says whether a route or an endpoint took it."""

    def reject(self) -> None:
        """Reset it for a malformed header block."""

    def expect(self, content_length: int) -> None: ...
    def admit(self) -> None: ...
    def decline(self, headers: bytes, body: bytes) -> None: ...
    def reset(self) -> None: ...
    def send(self, message: bytes, /) -> None: ...
    def charge_to(self, budget: pump.Budget, /) -> None: ...
    def silence(self) -> float: ...
    def arriving(self) -> tuple[int, int]: ...
    def open_outlet(
        self, id: str, framing: pump.Framing, budget: pump.Budget, split: bool = False
    ) -> pump.Outlet: ...
    def route(
        self, id: str, outlet: pump.Outlet, *, capacity: int = ..., max_bytes: int = ...
    ) -> pump.Route: ...
    def open_endpoint(
        self, id: str, options: pump.EndpointOptions, budget: pump.Budget, wake: Callable[[], None]
    ) -> pump.Endpoint: ...
    def open_pipe(self, sock: socket.socket, wake: Callable[[], None]) -> pump.Pipe: ...

@final
class Port(Handle[EventListener]):
    @property
    def dropped(self) -> int: ...
    def close(self) -> None: ...
