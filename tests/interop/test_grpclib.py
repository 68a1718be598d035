"""grpclib against our gateway, with the messages that Aether's SDK ships."""

import asyncio
import contextlib
import ssl
import uuid

import pytest
from grpclib import GRPCError, Status
from grpclib.client import Channel, StreamStreamMethod
from grpclib.config import Configuration
from scitrera_aether_client.proto.aether_pb2 import DownstreamMessage, TunnelClose, UpstreamMessage

from testbed.processes import LOOPBACK, PATIENCE
from testbed.sockets import KIB, MIB, assert_same, noise

CONNECT = "/aether.v1.AetherGateway/Connect"
SMALLEST_WINDOWS = Configuration(
    http2_connection_window_size=65_535, http2_stream_window_size=65_535
)


def run(coroutine):
    return asyncio.run(asyncio.wait_for(coroutine, PATIENCE))


@contextlib.asynccontextmanager
async def call(stack, path=CONNECT, config=None, metadata=None):
    context = ssl.create_default_context(cafile=stack.ca)
    context.set_alpn_protocols(["h2"])
    channel = Channel(LOOPBACK, stack.gateway.port, ssl=context, config=config)
    sock = (await channel.__connect__()).connection._transport.get_extra_info("socket")
    try:
        method = StreamStreamMethod(channel, path, UpstreamMessage, DownstreamMessage)
        async with method.open(metadata=metadata) as stream:
            yield stream
    finally:
        channel.close()
        while sock.fileno() >= 0:  # grpclib does not wait for TLS to shut down.
            await asyncio.sleep(0.01)


def init(stack, workspace="default", key=None):
    agent = {"workspace": workspace, "implementation": "grpclib", "specifier": uuid.uuid4().hex}
    credentials = {"api_key": key or stack.caller_key.read_text().strip()}
    return UpstreamMessage(init={"agent": agent, "credentials": credentials})


async def echo_through(stack, target, payload, frame_size, **options):
    """One task does it all: send what the credit allows, then take one message."""
    frames = [payload[at : at + frame_size] for at in range(0, len(payload), frame_size)]
    frames.append(b"")
    credit, seq, received = MIB, 0, bytearray()
    async with call(stack, **options) as stream:

        async def send(member, **fields):
            await stream.send_message(UpstreamMessage(**{member: {"tunnel_id": "t", **fields}}))

        await stream.send_message(init(stack))
        await send("tunnel_open", target_topic=target)
        while True:
            while seq < len(frames) and len(frames[seq]) <= credit:
                await send("tunnel_data", seq=seq, data=frames[seq], fin=not frames[seq])
                credit -= len(frames[seq])
                seq += 1
            message = await stream.recv_message()
            if message.HasField("tunnel_close"):
                assert message.tunnel_close.reason == TunnelClose.NORMAL, message
                break
            credit += message.tunnel_ack.credits
            if data := message.tunnel_data.data:
                received += data
                await send("tunnel_ack", credits=len(data))
        await stream.end()
        async for _ in stream:
            pass
    return bytes(received)


@pytest.mark.parametrize("config", [None, SMALLEST_WINDOWS], ids=["default", "small-windows"])
def test_8_mib_move_both_ways(shared_stack, echo_service, config):
    payload = noise(8 * MIB)
    received = run(echo_through(shared_stack, echo_service, payload, 256 * KIB, config=config))
    assert_same(received, payload)


def test_small_frames_do_not_stall(shared_stack, echo_service):
    assert_same(run(echo_through(shared_stack, echo_service, noise(5000), 10)), noise(5000))


def test_metadata_may_need_continuation_frames(shared_stack, echo_service):
    metadata = {"x-padding": "~" * 12 * KIB}  # HPACK's Huffman code makes 13 bits of each.
    assert run(echo_through(shared_stack, echo_service, b"hi", 2, metadata=metadata)) == b"hi"


def status_after(stack, *messages, **options):
    async def converse():
        async with call(stack, **options) as stream:
            for message in messages:
                await stream.send_message(message)
            async for _ in stream:
                pass
            await stream.end()

    with pytest.raises(GRPCError) as failure:
        run(converse())
    return failure.value.status


def test_refusals_have_the_grpc_status_that_aether_gives(shared_stack):
    stack = shared_stack
    assert status_after(stack, init(stack, key="wrong")) == Status.UNAUTHENTICATED
    assert status_after(stack, init(stack, workspace="other")) == Status.PERMISSION_DENIED
    assert status_after(stack, UpstreamMessage(tunnel_open={})) == Status.INVALID_ARGUMENT
    assert status_after(stack, init(stack), init(stack)) == Status.INVALID_ARGUMENT
    assert status_after(stack, init(stack), path="/other.Service/Call") == Status.UNIMPLEMENTED
