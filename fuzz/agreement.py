"""Both pumps are given the same bytes, and must make the same of them."""

import socket
from dataclasses import dataclass, field
from typing import Any

import trio

from fuzz import seeds
from testbed import raw
from tunnelplane.core.pump import EndpointOptions, Framing, LinkFault, Pump, Stream
from tunnelplane.core.pump_choice import open_pump
from tunnelplane.wire.grpc import Headers
from tunnelplane.wire.limits import MIB

# What the input is: HTTP/2 frames, the content of a stream, or one message.
FRAMES, CONTENT, MESSAGE = LAYERS = range(3)


@dataclass
class Outcome:
    fault: LinkFault | None = None
    requests: list[Headers] = field(default_factory=list)
    calls: list[tuple[Any, ...]] = field(default_factory=list)
    received: list[bytes] = field(default_factory=list)
    counts: tuple[Any, ...] = ()


class Observer:
    """The handler of the first stream, on which it has an endpoint and a route."""

    def __init__(self, pump: Pump, stream: Stream, framing: Framing, outcome: Outcome) -> None:
        budget = pump.open_budget(MIB, lambda: None)
        options = EndpointOptions(framing, max_datagram_bytes=100)
        self._outcome = outcome
        self._endpoint = stream.open_endpoint("e", options, budget, lambda: None)
        self._route = stream.route("r", stream.open_outlet("out", framing, budget))

    def on_headers(self, headers: Headers) -> None:
        self._outcome.calls.append(("headers", headers))

    def on_message(self, message: bytes) -> None:
        self._outcome.calls.append(("message", message))

    def on_end(self, trailers: Headers | None, detail: str) -> None:
        if trailers is not None:
            self._outcome.calls.append(("end", trailers))

    def close(self) -> None:
        while data := self._endpoint.read(MIB):
            self._outcome.received.append(data)
        self._outcome.counts = (
            *(data, self._endpoint.end, self._endpoint.position()),
            *(self._endpoint.counts(), self._route.counts()),
        )
        self._endpoint.close()


def _check_request(request: Headers) -> None:
    """RFC 9113's rules, stated apart from the pumps' own, since both could be wrong alike."""
    names = [name for name, _ in request]
    pseudo = [name for name in names if name.startswith(b":")]
    assert names[: len(pseudo)] == pseudo and len(set(pseudo)) == len(pseudo), request
    assert set(pseudo) <= {b":method", b":scheme", b":path", b":authority"}, request
    assert b":scheme" in pseudo or (b":method", b"CONNECT") in request, request
    assert all(name == name.lower() != b"connection" for name in names), request


async def observe(pump: Pump, framing: Framing, sent: bytes) -> Outcome:
    outcome = Outcome()
    observers: list[Observer] = []

    def on_stream(stream: Stream, headers: Headers) -> Observer:
        outcome.requests.append(headers)
        observers.append(Observer(pump, stream, framing, Outcome() if observers else outcome))
        return observers[-1]

    ours, theirs = socket.socketpair()
    with ours, theirs:
        theirs.sendall(sent)
        theirs.shutdown(socket.SHUT_WR)
        ours.setblocking(False)
        outcome.fault = (await pump.server_link(ours, None, on_stream).run()).fault
    for observer in observers:
        observer.close()
    return outcome


async def compare(native: Pump, portable: Pump, data: bytes) -> None:
    setup, data = int.from_bytes(data[:1]), data[1:]
    layer, framing = setup % len(LAYERS), Framing(setup % len(Framing))
    if layer == MESSAGE:
        data = seeds.prefixed(data)
    if layer != FRAMES:
        data = raw.frame(raw.DATA, 0, 1, data)
    one, other = [
        await observe(pump, framing, raw.PREFACE + seeds.OPENING + data)
        for pump in (native, portable)
    ]
    for request in one.requests + other.requests:
        _check_request(request)
    assert LinkFault.INTERNAL not in (one.fault, other.fault), (one, other)
    if layer == FRAMES and not (one.fault == other.fault == LinkFault.CLOSED and _is_whole(data)):
        # HTTP/2 leaves open how soon an error is noticed, and the native pump does not wait for a
        # frame's end. One may have gone further than the other, but not elsewhere.
        shared = min(len(one.calls), len(other.calls))
        assert one.calls[:shared] == other.calls[:shared], (one, other)
    else:
        assert one == other, (one, other)


def _is_whole(frames: bytes) -> bool:
    at = 0
    while at < len(frames):
        at += 9 + int.from_bytes(frames[at : at + 3])
    return at == len(frames)


async def compare_all(inputs: list[bytes]) -> None:
    async with open_pump("native") as native, open_pump("portable") as portable:
        for data in inputs:
            await compare(native, portable, data)


def check(data: bytes) -> None:
    trio.run(compare_all, [data])
