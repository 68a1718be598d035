"""The embedded broker: a queue in this process."""

from collections import deque
from collections.abc import Iterable

import trio
from msgspec import Struct
from prometheus_client import Metric

from tunnelplane.cluster.brokers.broker import MAX_QUEUE_BYTES, Broker, BrokerListener
from tunnelplane.cluster.brokers.envelopes import Envelope, as_array
from tunnelplane.cluster.brokers.metrics import BrokerMetrics


class MemoryBroker(Broker):
    """The embedded broker, which encodes nothing. Those with the same `peers` reach each other."""

    def __init__(
        self,
        gateway_id: str,
        peers: "dict[str, MemoryBroker] | None" = None,
        max_queue_bytes: int = MAX_QUEUE_BYTES,
    ) -> None:
        self._gateway_id = gateway_id
        self._peers = {} if peers is None else peers
        self._max_queue_bytes = max_queue_bytes
        self._queue: deque[tuple[str, Envelope, int]] = deque()
        self._batch: list[Envelope] | None = None
        self._listener: BrokerListener | None = None
        self._queued_bytes = 0
        self._unreachable: set[str] = set()
        self._idle = trio.lowlevel.ParkingLot()
        self._metrics = BrokerMetrics()

    async def run(
        self,
        listener: BrokerListener,
        *,
        task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED,
    ) -> None:
        self._peers[self._gateway_id], self._listener = self, listener
        try:
            task_status.started()
            while True:
                if self._queue or self._unreachable:
                    await trio.lowlevel.checkpoint()
                else:
                    await self._idle.park()
                self._deliver(listener)
        finally:
            del self._peers[self._gateway_id]

    def _deliver(self, listener: BrokerListener) -> None:
        for _ in range(len(self._queue)):
            sender, envelope, size = self._queue.popleft()
            self._queued_bytes -= size
            listener.envelope_received(sender, envelope)
        unreachable, self._unreachable = self._unreachable, set()
        for gateway_id in unreachable:
            self._metrics.errors.labels("unroutable").inc()
            listener.envelopes_lost(gateway_id, f"gateway {gateway_id} has gone")

    def publish(self, gateway_id: str, envelope: Envelope) -> bool:
        peer = self._peers.get(gateway_id)
        if peer is None:
            self._unreachable.add(gateway_id)
            self._idle.unpark()
            return True
        size = _size(envelope)
        if peer._queued_bytes + size > self._max_queue_bytes:
            self._metrics.errors.labels("full").inc()
            return False
        self._metrics.envelopes += 1
        self._metrics.bytes += size
        peer._queue.append((self._gateway_id, envelope, size))
        peer._queued_bytes += size
        if peer._idle:
            peer._idle.unpark()
        return True

    def begin_batch(self) -> None:
        self._batch = []

    def add_to_batch(self, envelope: Envelope, size: int) -> bool:
        if self._batch is None:
            return False
        self._metrics.envelopes += 1
        self._metrics.bytes += size
        self._batch.append(envelope)
        return True

    def end_batch(self) -> None:
        batch, self._batch = self._batch, None
        if batch and self._listener is not None:
            for envelope in batch:
                self._listener.envelope_received(self._gateway_id, envelope)

    def forget(self, gateway_id: str) -> None:
        """A queue here belongs to its receiver, and has gone with it."""

    def collect(self) -> Iterable[Metric]:
        return self._metrics.collect(True, self._queued_bytes)


def _size(value: object) -> int:
    """About what it would take encoded."""
    if isinstance(value, bytes | str):
        return len(value) + 2
    if isinstance(value, Struct | tuple):
        return 1 + sum(map(_size, as_array(value) if isinstance(value, Struct) else value))
    return 1
