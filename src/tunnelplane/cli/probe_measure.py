"""Measuring a tunnel to a terminator's echo."""

import math
import os
from array import array
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Final, NamedTuple

import trio

from tunnelplane.core.tunnel import Tunnel
from tunnelplane.forwards.tunnels import Caller
from tunnelplane.net.nurseries import open_background
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.errors import TunnelplaneError, TunnelResetError, UnavailableError
from tunnelplane.wire.limits import KIB

ANSWER_SECONDS: Final = 10.0
_PING_BYTES: Final = 64
_CHUNK_BYTES: Final = 64 * KIB
# Datagrams have no back-pressure, so only so many are under way, each within an Ethernet frame.
_DATAGRAM_BYTES: Final = 1200
_DATAGRAMS_UNDER_WAY: Final = 64

# For each result but a hit: what would turn it into one.
_ADVICE: Final = {
    "rmq_fallback": (
        "the instance is on another gateway: connect to that one, or give `expose` every gateway"
        " and --every-gateway"
    ),
    "full_buffer": "an end reads more slowly than the other sends: check its link and its load",
    "disabled": "the bypass is off: set quotas.proxy.local_bypass_enabled at the gateway",
}


class Figures(NamedTuple):
    """What a probe has measured, under the names of its JSON."""

    open_ms: float
    round_trips: int
    round_trip_p50_ms: float
    round_trip_p99_ms: float
    bytes_per_second: int
    hit_rate: float
    frames: dict[str, int]
    advice: list[str]


class EchoCaller(Caller):
    """The caller's role in an echo, which also takes the gateway's counts of its frames."""

    counts: pb.BypassCounts | None = None

    def on_message(self, tunnel: Tunnel, message: pb.DownstreamMessage) -> None:
        if message.HasField("bypass_counts"):
            self.counts = message.bypass_counts
            tunnel.wake()
        else:
            super().on_message(tunnel, message)


async def measure(
    caller: EchoCaller, tunnel: Tunnel, open_seconds: float, seconds: float
) -> Figures:
    """Half of the time is for round trips, and half for throughput. It closes the tunnel.

    Raises a TunnelplaneError.
    """
    trips = sorted(await _round_trips(tunnel, seconds / 2))
    fill = _fill_with_datagrams if tunnel.carries_datagrams else _fill_with_bytes
    start = trio.current_time()
    speed = await fill(tunnel, start + seconds / 2) / (trio.current_time() - start)
    frames = await _frames(caller, tunnel)
    tunnel.close()

    def percentile_ms(share: float) -> float:
        return round(trips[math.ceil(share * len(trips)) - 1] * 1000, 3)

    return Figures(
        open_ms=round(open_seconds * 1000, 3),
        round_trips=len(trips),
        round_trip_p50_ms=percentile_ms(0.5),
        round_trip_p99_ms=percentile_ms(0.99),
        bytes_per_second=round(speed),
        hit_rate=frames["hit"] / sum(frames.values()),
        frames=frames,
        advice=[advice for result, advice in _ADVICE.items() if frames[result]],
    )


async def _round_trips(tunnel: Tunnel, seconds: float) -> "array[float]":
    trips, ping = array("d"), bytes(_PING_BYTES)
    deadline = trio.current_time() + seconds
    while (start := trio.current_time()) < deadline or not trips:
        with _answer_limit():
            await tunnel.send_all(ping)
        received = 0
        while received < len(ping):
            received += await _receive(tunnel)
        trips.append(trio.current_time() - start)
    return trips


async def _fill_with_bytes(tunnel: Tunnel, deadline: float) -> int:
    """Send until the deadline. Returns the size once all has come back."""
    # Random, so that nothing on the way can compress it.
    chunk = os.urandom(_CHUNK_BYTES)
    sent, received = len(chunk), 0

    async def send() -> None:
        nonlocal sent
        with suppress(TunnelplaneError):  # The reader meets it too.
            # One chunk is always counted ahead, so the reader never stops early.
            while trio.current_time() < deadline:
                sent += len(chunk)
                await tunnel.send_all(chunk)
            await tunnel.send_all(chunk)

    async with open_background() as nursery:
        nursery.start_soon(send)
        while received < sent:
            received += await _receive(tunnel)
    return received


async def _fill_with_datagrams(tunnel: Tunnel, deadline: float) -> int:
    """Each that comes back sends the next. Returns the size of those that came back in time."""
    datagram = os.urandom(_DATAGRAM_BYTES)
    for _ in range(_DATAGRAMS_UNDER_WAY):
        tunnel.endpoint.write(datagram)
    received = 0
    while trio.current_time() < deadline or not received:
        received += await _receive(tunnel)
        tunnel.endpoint.write(datagram)
    return received


async def _frames(caller: EchoCaller, tunnel: Tunnel) -> dict[str, int]:
    question = pb.UpstreamMessage(bypass_counts=pb.BypassCounts(tunnel_id=tunnel.id))
    tunnel.endpoint.send(question.SerializeToString())
    with _answer_limit():
        while (counts := caller.counts) is None:
            tunnel.check_sendable()
            await tunnel.wait_wake()
    frames = {result: getattr(counts, result) for result in ("hit", *_ADVICE)}
    if not any(frames.values()):
        raise TunnelplaneError("the gateway has counted no frames", "check the gateway's log")
    return frames


async def _receive(tunnel: Tunnel) -> int:
    with _answer_limit():
        data = await tunnel.receive()
    if not data:
        raise TunnelResetError("the instance has closed the echo", "check the service's log")
    return len(data)


@contextmanager
def _answer_limit() -> Iterator[None]:
    try:
        with trio.fail_after(ANSWER_SECONDS):
            yield
    except trio.TooSlowError:
        cause = f"no answer within {ANSWER_SECONDS:g} s"
        raise UnavailableError(cause, "check the service, its link and the broker") from None
