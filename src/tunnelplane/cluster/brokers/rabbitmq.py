"""The cluster's broker: one RabbitMQ queue for each gateway.

The queue is exclusive, so it goes with its gateway's connection, and it rejects what is over its
limit rather than dropping its head. Messages are mandatory and confirmed, so the sender learns of
both. Nothing is sent twice: a loss is reported, and the tunnels' ends resume or reset.

An alarm makes RabbitMQ stop reading any connection that publishes. Consuming has a connection of
its own, so that acks still arrive and the queue can drain.
"""

import asyncio
import contextlib
import time
from collections.abc import Iterable
from typing import Final, NamedTuple

import trio
from aiormq import Channel, ChannelAccessRefused, ChannelPreconditionFailed
from prometheus_client import Metric

from tunnelplane.cluster.brokers.amqp import AmqpConnection
from tunnelplane.cluster.brokers.broker import MAX_QUEUE_BYTES, Broker, BrokerListener
from tunnelplane.cluster.brokers.envelopes import (
    Envelope,
    Packer,
    UnreadableMessage,
    unpack_message,
)
from tunnelplane.cluster.brokers.metrics import BrokerMetrics
from tunnelplane.cluster.brokers.outbox import MessageQueues
from tunnelplane.cluster.servers import (
    ServerHealth,
    ServerUrl,
    describe,
    remedy_for,
    retry_delay,
    silence,
)
from tunnelplane.logs import Throttle, get_logger
from tunnelplane.net.asyncio_bridge import run_asyncio
from tunnelplane.wire import closes

log = get_logger(__name__)
silence("aiormq")

# With this many messages unconfirmed, envelopes gather in the outbox into fewer, larger ones.
MAX_UNCONFIRMED: Final = 8
PREFETCH: Final = 64
CONNECT_SECONDS: Final = 5.0
# RabbitMQ tells only publishers of an alarm, so a gateway keeps sending itself an empty message.
PROBE_SECONDS: Final = 0.5
# Counted in probes, not seconds, so that a stall of our own is not blamed on RabbitMQ.
MAX_SILENT_PROBES: Final = 10
_QUEUE_PREFIX: Final = "tunnelplane."
_FIRST_PROBE_POLL_SECONDS: Final = 0.01
_REMEDIES: Final = {
    "access to ": "let the user configure and read ^tunnelplane\\., and write to amq.default",
    "message size": "raise RabbitMQ's max_message_size",
}


class _Channels(NamedTuple):
    publisher: AmqpConnection
    sending: Channel
    # Probes are not confirmed, so that RabbitMQ's count of confirmed messages is our traffic.
    probing: Channel
    consumer: AmqpConnection
    receiving: Channel


class _Unconfirmed(NamedTuple):
    gateway_id: str
    since: float


def queue_name(gateway_id: str) -> str:
    return _QUEUE_PREFIX + gateway_id


class RabbitBroker(Broker):
    """The broker of a cluster. Its private coroutines and frame callbacks run on asyncio's side."""

    _listener: BrokerListener

    def __init__(self, url: str, gateway_id: str, max_queue_bytes: int = MAX_QUEUE_BYTES) -> None:
        self._server = ServerUrl("broker", url, port=5672, tls_port=5671)
        self._queue = queue_name(gateway_id)
        self._max_queue_bytes = max_queue_bytes
        self._packer = Packer(gateway_id)
        self._outbox = MessageQueues(self._packer, max_queue_bytes)
        self._tried = trio.Event()
        self._idle_sender = trio.lowlevel.ParkingLot()
        self._channels: _Channels | None = None
        # By delivery tag, which counts a channel's messages from 1.
        self._unconfirmed: dict[int, _Unconfirmed] = {}
        self._silent_probes = 0
        self._published = self._delivered = self._acked = 0
        self._health = ServerHealth("broker")
        self._metrics = BrokerMetrics()
        self._throttle = Throttle(interval=10)
        self.problem = closes.unavailable("RabbitMQ is not connected yet", "")

    async def run(
        self,
        listener: BrokerListener,
        *,
        task_status: trio.TaskStatus[None] = trio.TASK_STATUS_IGNORED,
    ) -> None:
        self._listener = listener
        async with trio.open_nursery() as nursery:
            nursery.start_soon(run_asyncio, self._stay_connected)
            await self._tried.wait()
            task_status.started()
            while True:
                self._send_what_waits()
                await self._idle_sender.park()

    def publish(self, gateway_id: str, envelope: Envelope) -> bool:
        packed = self._packer.envelope(envelope)
        if not self._outbox.put(gateway_id, packed):
            self._metrics.errors.labels("full").inc()
            return False
        self._metrics.envelopes += 1
        self._metrics.bytes += len(packed)
        self._wake_sender()
        return True

    def forget(self, gateway_id: str) -> None:
        self._outbox.forget(gateway_id)

    def collect(self) -> Iterable[Metric]:
        return self._metrics.collect(self.problem is None, self._outbox.size)

    def _wake_sender(self) -> None:
        if self._outbox and len(self._unconfirmed) < MAX_UNCONFIRMED:
            self._idle_sender.unpark()

    def _send_what_waits(self) -> None:
        channels = self._channels
        while channels and self._outbox and len(self._unconfirmed) < MAX_UNCONFIRMED:
            gateway_id, body = self._outbox.take()
            self._published += 1
            self._unconfirmed[self._published] = _Unconfirmed(gateway_id, time.perf_counter())
            channels.publisher.publish(channels.sending, queue_name(gateway_id), body)

    def confirmed(self, tag: int, *, and_earlier: bool, taken: bool) -> None:
        for each in [t for t in self._unconfirmed if t == tag or (and_earlier and t < tag)]:
            gateway_id, since = self._unconfirmed.pop(each)
            self._metrics.latency.observe(time.perf_counter() - since)
            if not taken:
                cause = f"RabbitMQ's queue for gateway {gateway_id} is full"
                self._lose("rejected", gateway_id, cause)
        self._wake_sender()

    def returned(self, queue: str) -> None:
        gateway_id = queue.removeprefix(_QUEUE_PREFIX)
        self._lose("unroutable", gateway_id, f"gateway {gateway_id} has left RabbitMQ")

    def delivered(self, tag: int, body: bytes) -> None:
        self._silent_probes = 0
        self._delivered = tag
        if tag - self._acked >= PREFETCH // 4:
            self._ack()
        if not body:
            return
        try:
            sender, envelopes = unpack_message(body)
        except UnreadableMessage as error:
            self._metrics.errors.labels("unreadable").inc()
            remedy = "run the same release on all gateways, and give them a vhost of their own"
            self._throttle(log.warning, "broker message dropped", cause=error, remedy=remedy)
            return
        for envelope in envelopes:
            self._listener.envelope_received(sender, envelope)

    def _ack(self) -> None:
        if self._channels and self._acked < self._delivered:
            self._acked = self._delivered
            self._channels.consumer.ack_up_to(self._channels.receiving, self._acked)

    def _lose(self, kind: str, gateway_id: str | None, cause: str) -> None:
        self._metrics.errors.labels(kind).inc()
        self._listener.envelopes_lost(gateway_id, cause)

    async def _stay_connected(self) -> None:
        while True:
            async with contextlib.AsyncExitStack() as stack:
                try:
                    async with asyncio.timeout(CONNECT_SECONDS):
                        channels = await self._open_channels(stack)
                except Exception as error:
                    self._metrics.errors.labels("connection").inc()
                    self._fail(f"cannot use RabbitMQ at {self._server}: {describe(error)}")
                else:
                    cause = await self._serve(channels)
                    self._fail(cause)
                    self._lose("connection", None, cause)
            await asyncio.sleep(retry_delay())

    def _fail(self, cause: str) -> None:
        usual = "check that it runs, and the user, password and vhost in the broker URL"
        self.problem = self._health.failed(cause, remedy_for(cause, _REMEDIES, usual))
        self._tried.set()

    async def _open_channels(self, stack: contextlib.AsyncExitStack) -> _Channels:
        publisher, consumer = [
            await stack.enter_async_context(
                AmqpConnection(self._server, f"{self._queue} {role}", self)
            )
            for role in ("publisher", "consumer")
        ]
        sending = await publisher.open_channel(confirms=True)
        probing, receiving = await publisher.open_channel(), await consumer.open_channel()
        await receiving.queue_declare(
            self._queue,
            exclusive=True,
            arguments={
                "x-queue-type": "classic",
                "x-max-length-bytes": self._max_queue_bytes,
                "x-overflow": "reject-publish",
            },
        )
        await receiving.basic_qos(prefetch_count=PREFETCH)
        self._published = self._delivered = self._acked = self._silent_probes = 0
        await receiving.basic_consume(self._queue, _never_called, exclusive=True)
        return _Channels(publisher, sending, probing, consumer, receiving)

    async def _serve(self, channels: _Channels) -> str:
        """Return the cause, once any part of either connection has failed."""
        self._channels = channels
        self._wake_sender()
        watch = asyncio.create_task(self._watch(channels))
        try:
            closings = [c.closing for c in (channels.sending, channels.probing, channels.receiving)]
            ended, _ = await asyncio.wait([watch, *closings], return_when=asyncio.FIRST_COMPLETED)
            for error in [each.exception() for each in ended if not each.cancelled()]:
                if isinstance(error, (ChannelAccessRefused, ChannelPreconditionFailed)):
                    return f"RabbitMQ at {self._server} refused: {error}"
            return f"the connection to RabbitMQ at {self._server} was lost"
        finally:
            self._channels = None
            self._unconfirmed.clear()
            watch.cancel()
            await asyncio.gather(watch, return_exceptions=True)

    async def _watch(self, channels: _Channels) -> None:
        was_blocked = False
        # Only a probe that comes back shows that this user may write.
        await channels.probing.basic_publish(b"", routing_key=self._queue, wait=False)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(CONNECT_SECONDS):
                while not (self._delivered or await channels.publisher.is_blocked()):
                    await asyncio.sleep(_FIRST_PROBE_POLL_SECONDS)
        # RabbitMQ cancels the consumer if someone deletes the queue.
        while channels.receiving.consumers:
            blocked = await channels.publisher.is_blocked()
            if blocked:
                self._metrics.errors.labels("blocked").inc(not was_blocked)
                self._silent_probes = 0
                self.problem = self._health.failed(
                    f"RabbitMQ at {self._server} blocks publishers: it has a memory or disk alarm",
                    "free memory or disk there; rabbitmq-diagnostics alarms says which",
                )
            else:
                if self._silent_probes >= MAX_SILENT_PROBES or not self._delivered:
                    self._fail(f"RabbitMQ at {self._server} does not answer")
                else:
                    self.problem = None
                    self._health.recovered()
                self._silent_probes += 1
                await channels.probing.basic_publish(b"", routing_key=self._queue, wait=False)
            was_blocked = blocked
            self._tried.set()
            self._ack()
            await asyncio.sleep(PROBE_SECONDS)


async def _never_called(_: object) -> None:
    """aiormq wants a consumer, though the link hands deliveries to `RabbitBroker.delivered`."""
