"""The ceiling for the broker path: aiormq alone, with no confirms, acks, TLS or tunnel."""

import asyncio
import secrets
import time

import aiormq
from aiormq.abc import DeliveredMessage

from testbed.processes import python_process
from testbed.sockets import KIB, MIB

# A full frame, and a full batch.
MESSAGE_SIZES = (256 * KIB, MIB)


def publish(url: str, queue: str, size: int, seconds: float) -> None:
    async def main() -> None:
        connection = await aiormq.connect(url)
        channel = await connection.channel(publisher_confirms=False)
        body, deadline = bytes(size), time.monotonic() + seconds
        while time.monotonic() < deadline:
            await channel.basic_publish(body, routing_key=queue)
        await channel.basic_publish(b"", routing_key=queue)
        await connection.close()

    asyncio.run(main())


async def consume(url: str, size: int, seconds: float) -> float:
    arrivals: list[float] = []
    finished = asyncio.Event()

    async def receive(message: DeliveredMessage) -> None:
        if message.body:
            arrivals.append(time.perf_counter())
        else:
            finished.set()

    connection = await aiormq.connect(url)
    try:
        channel = await connection.channel()
        await channel.queue_declare(queue := f"bare.{secrets.token_hex(4)}", exclusive=True)
        await channel.basic_consume(queue, receive, no_ack=True)
        with python_process(publish, url, queue, size, seconds):
            await asyncio.wait_for(finished.wait(), 60)
    finally:
        await connection.close()
    return (len(arrivals) - 1) * size / 1e6 / (arrivals[-1] - arrivals[0])


def bare_rate(url: str, seconds: float) -> float:
    """MB/s from a publisher's process to this one, at the better of the message sizes."""
    return max(asyncio.run(consume(url, size, seconds)) for size in MESSAGE_SIZES)
