"""Envelopes that wait to be published, gathered into messages."""

from collections import deque
from dataclasses import dataclass, field
from typing import Final

from tunnelplane.cluster.brokers.envelopes import Packer
from tunnelplane.wire.limits import MIB

# A message is closed once it is this long. With the largest envelope on top, it stays under the
# 16 MiB that RabbitMQ 4 accepts by default.
MESSAGE_BYTES: Final = MIB


@dataclass(slots=True)
class _Queue:
    envelopes: deque[bytes] = field(default_factory=deque)
    size: int = 0


class MessageQueues:
    """A message takes what is waiting and never waits for more. Gateways take turns."""

    def __init__(self, packer: Packer, max_queue_bytes: int) -> None:
        self._packer = packer
        self._max_queue_bytes = max_queue_bytes
        self._queues: dict[str, _Queue] = {}

    def __bool__(self) -> bool:
        return bool(self._queues)

    @property
    def size(self) -> int:
        return sum(queue.size for queue in self._queues.values())

    def put(self, gateway_id: str, packed: bytes) -> bool:
        queue = self._queues.get(gateway_id) or _Queue()
        if queue.size + len(packed) > self._max_queue_bytes:
            return False
        self._queues[gateway_id] = queue
        queue.envelopes.append(packed)
        queue.size += len(packed)
        return True

    def take(self) -> tuple[str, bytes]:
        """The next message, and the gateway that it is for."""
        gateway_id = next(iter(self._queues))
        queue = self._queues.pop(gateway_id)
        stop_at = max(0, queue.size - MESSAGE_BYTES)
        batch = []
        while queue.size > stop_at:
            batch.append(queue.envelopes.popleft())
            queue.size -= len(batch[-1])
        if queue.envelopes:
            self._queues[gateway_id] = queue
        return gateway_id, self._packer.message(batch)

    def forget(self, gateway_id: str) -> None:
        self._queues.pop(gateway_id, None)
