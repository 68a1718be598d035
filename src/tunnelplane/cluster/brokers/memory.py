"""The embedded broker: a queue in this process."""

from collections import deque
from collections.abc import Iterable

import msgpack
import trio
from prometheus_client import Metric

from tunnelplane.cluster.brokers.broker import MAX_QUEUE_BYTES, Broker, BrokerListener
from tunnelplane.cluster.brokers.envelopes import Envelope, Packer
from tunnelplane.cluster.brokers.metrics import BrokerMetrics


class MemoryBroker(Broker):
    """Brokers that are given the same `peers` reach each other."""

    def __init__(
        self,
        gateway_id: str,
        peers: "dict[str, MemoryBroker] | None" = None,
        max_queue_bytes: int = MAX_QUEUE_BYTES,
    ) -> None:
        self._gateway_id = gateway_id
        self._packer = Packer(gateway_id)
        self._peers = {} if peers is None else peers
        self._max_queue_bytes = max_queue_bytes
        self._queue: deque[tuple[str, bytes]] = deque()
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
        self._peers[self._gateway_id] = self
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
            sender, packed = self._queue.popleft()
            self._queued_bytes -= len(packed)
            listener.envelope_received(sender, msgpack.unpackb(packed, use_list=False))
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
        packed = self._packer.envelope(envelope)
        if peer._queued_bytes + len(packed) > self._max_queue_bytes:
            self._metrics.errors.labels("full").inc()
            return False
        self._metrics.envelopes += 1
        self._metrics.bytes += len(packed)
        peer._queue.append((self._gateway_id, packed))
        peer._queued_bytes += len(packed)
        if peer._idle:
            peer._idle.unpark()
        return True

    def forget(self, gateway_id: str) -> None:
        """A queue here belongs to its receiver, and has gone with it."""

    def collect(self) -> Iterable[Metric]:
        return self._metrics.collect(True, self._queued_bytes)
