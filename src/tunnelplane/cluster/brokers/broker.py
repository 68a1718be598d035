"""What a gateway may ask of a broker."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Final, Protocol

import trio
from prometheus_client import Metric

from tunnelplane.cluster.brokers.envelopes import Envelope
from tunnelplane.wire.closes import Close
from tunnelplane.wire.limits import CALLER_MEMORY_BYTES, MIB

# What may wait for one gateway. It is more than one caller's default budget, which bites first.
MAX_QUEUE_BYTES: Final = CALLER_MEMORY_BYTES + 64 * MIB


class BrokerListener(Protocol):
    """What a broker reports to, on the Trio thread and never inside `publish`. It may not raise."""

    def envelope_received(self, sender: str, envelope: Envelope) -> None:
        """One sender's envelopes come in order and at most once."""

    def envelopes_lost(self, gateway_id: str | None, cause: str) -> None:
        """Some to or from that gateway may never arrive. None means any, this one included."""


class Broker(ABC):
    """A carrier of envelopes between gateways, and from a gateway to itself."""

    # Why nothing moves now, or None: the broker is down or blocked.
    problem: Close | None = None

    @abstractmethod
    async def run(
        self, listener: BrokerListener, *, task_status: trio.TaskStatus[None] = ...
    ) -> None:
        """Serve, and reconnect, until cancelled. It has started once it has tried to connect."""

    @abstractmethod
    def publish(self, gateway_id: str, envelope: Envelope) -> bool:
        """Queue an envelope. While there is a `problem` it waits, and is sent afterwards.

        False means that more than MAX_QUEUE_BYTES would wait for that gateway, so it was dropped.
        """

    def begin_batch(self) -> None:  # noqa: B027 (only the embedded broker has batches)
        """Start gathering what this gateway sends itself while it handles one message."""

    def add_to_batch(self, envelope: Envelope, size: int) -> bool:
        """Queue an envelope for this gateway, unencoded. False if there is no batch to join."""
        return False

    def end_batch(self) -> None:  # noqa: B027
        """Deliver the batch, in order."""

    @abstractmethod
    def forget(self, gateway_id: str) -> None:
        """Drop all that is kept for a gateway that has gone."""

    @abstractmethod
    def collect(self) -> Iterable[Metric]:
        """The `tunnelplane_broker_*` metrics: a broker is a Prometheus collector."""
