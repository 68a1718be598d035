"""Budgets, outlets, routes, endpoints and pipes of the C pump."""

import socket
from collections.abc import Callable
from typing import TYPE_CHECKING, Final, cast

from tunnelplane.core.native import _pump
from tunnelplane.core.native.events import Engine, call_logged
from tunnelplane.core.native.port import NativePort
from tunnelplane.core.pump import (
    DatagramPort,
    Ending,
    EndpointCounts,
    EndpointEnd,
    EndpointOptions,
    Frame,
    RouteCounts,
    SourceAddress,
    Stream,
)
from tunnelplane.wire import tunnelplane_pb2 as pb

if TYPE_CHECKING:
    from tunnelplane.core.native.link import NativeStream

_ENDINGS: Final = tuple(Ending)


def _fields(ack: pb.TunnelAck) -> tuple[int, int, int, int, bool]:
    return ack.ack_seq, ack.credits, ack.limit, ack.delivered, ack.fin


def _end_of(end: tuple[int, int] | None) -> EndpointEnd | None:
    return None if end is None else EndpointEnd(_ENDINGS[end[0]], end[1])


class NativeBudget:
    def __init__(self, engine: Engine, limit: int, on_exceeded: Callable[[], None]) -> None:
        self.handle = _pump.budget_new(engine.handle, limit)
        self._on_exceeded = on_exceeded
        engine.budgets[_pump.key(self.handle)] = self

    @property
    def used(self) -> int:
        return _pump.budget_charge(self.handle, 0)

    def charge(self, amount: int) -> None:
        _pump.budget_charge(self.handle, amount)

    def on_event(self, *_: object) -> None:
        call_logged(self._on_exceeded)


class NativeOutlet:
    __slots__ = ("_budget", "handle")

    def __init__(self, handle: "_pump.Outlet", budget: NativeBudget) -> None:
        self.handle = handle
        self._budget = budget

    @property
    def queued(self) -> int:
        return _pump.outlet_queued(self.handle)

    def send(self, message: bytes) -> None:
        _pump.outlet_send(self.handle, message)

    def send_frame(self, frame: Frame) -> None:
        if isinstance(frame, pb.TunnelAck):
            _pump.outlet_send_ack(self.handle, _fields(frame))
        else:
            has_offset = frame.HasField("offset")
            _pump.outlet_send_data(self.handle, frame.data, frame.fin, has_offset, frame.offset)

    def discard(self) -> None:
        _pump.outlet_discard(self.handle)


class NativeRoute:
    __slots__ = ("_engine", "_handle", "_key", "_outlet")

    def __init__(self, engine: Engine, handle: "_pump.Route", outlet: NativeOutlet) -> None:
        self._engine = engine
        self._key = _pump.key(handle)
        self._handle = handle
        self._outlet = outlet

    def counts(self) -> RouteCounts:
        return tuple.__new__(RouteCounts, _pump.route_counts(self._handle))

    def watch(self, on_moved: Callable[[], None]) -> None:
        self._engine.route_watchers[self._key] = on_moved

    def remove(self) -> None:
        self._engine.route_watchers.pop(self._key, None)
        _pump.route_remove(self._handle)


class NativeEndpoint:
    __slots__ = ("_budget", "_handle", "_link", "_wake")

    def __init__(
        self,
        stream: "NativeStream",
        id: str,
        options: EndpointOptions,
        budget: NativeBudget,
        wake: Callable[[], None],
    ) -> None:
        self._handle = _pump.endpoint_new(
            stream.handle,
            id,
            budget.handle,
            options.framing,
            options.wait_for_credit,
            options.retain,
            options.max_bytes,
            options.max_datagram_bytes,
        )
        self._budget = budget
        self._link = stream.link
        self._wake: Callable[[], None] | None = wake
        self._link.engine.owners[_pump.key(self._handle)] = self

    @property
    def end(self) -> EndpointEnd | None:
        return _end_of(_pump.endpoint_end(self._handle))

    @property
    def queued(self) -> int:
        return _pump.endpoint_queued(self._handle)

    def counts(self) -> EndpointCounts:
        return EndpointCounts(*_pump.endpoint_counts(self._handle))

    def attach(self, sock: socket.socket) -> None:
        _pump.endpoint_attach(self._handle, sock.fileno())

    def attach_source(self, port: DatagramPort, source: SourceAddress) -> None:
        assert isinstance(port, NativePort)
        _pump.endpoint_attach_source(self._handle, port.handle, port.pack(source))

    def read(self, max_bytes: int) -> bytes | None:
        return _pump.endpoint_read(self._handle, max_bytes)

    def write(self, data: bytes | memoryview) -> int:
        return _pump.endpoint_write(self._handle, data)

    def write_eof(self) -> None:
        _pump.endpoint_write_eof(self._handle)

    def send(self, message: bytes) -> None:
        _pump.endpoint_send(self._handle, message)

    def stop_retaining(self) -> None:
        _pump.endpoint_stop_retaining(self._handle)

    def suspend(self) -> None:
        _pump.endpoint_suspend(self._handle)

    def position(self) -> pb.TunnelAck:
        seq, _, limit, delivered, fin = _pump.endpoint_position(self._handle)
        return pb.TunnelAck(ack_seq=seq, limit=limit, delivered=delivered, fin=fin)

    def resume(self, stream: Stream, id: str, peer: pb.TunnelAck) -> None:
        native = cast("NativeStream", stream)
        _pump.endpoint_resume(self._handle, native.handle, id, _fields(peer))
        self._link = native.link

    def drain(self) -> None:
        _pump.endpoint_drain(self._handle)

    def close(self, *, discard: bool = False) -> None:
        _pump.endpoint_close(self._handle, discard)
        self._link.engine.owners.pop(_pump.key(self._handle), None)
        # Its owner and it would otherwise wait for the cycle collector.
        self._wake = None

    def on_event(self, *_: object) -> None:
        if self._wake:
            self._link.call(self._wake)


class NativePipe:
    __slots__ = ("_handle", "_link", "_wake")

    def __init__(
        self, stream: "NativeStream", sock: socket.socket, wake: Callable[[], None]
    ) -> None:
        self._handle = _pump.pipe_new(stream.handle, sock.fileno())
        self._link = stream.link
        self._wake = wake
        self._link.engine.owners[_pump.key(self._handle)] = self

    @property
    def end(self) -> EndpointEnd | None:
        return _end_of(_pump.pipe_state(self._handle)[0])

    def counts(self) -> tuple[int, int]:
        return _pump.pipe_state(self._handle)[1:]

    def close(self) -> None:
        _pump.pipe_close(self._handle)
        self._link.engine.owners.pop(_pump.key(self._handle), None)

    def on_event(self, *_: object) -> None:
        self._link.call(self._wake)
