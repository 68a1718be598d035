"""A gRPC stream's messages, and its ends."""

import logging

import pytest

from testbed import raw
from testbed.raw import frame
from tests.core.pump.peer import close, data, prefixed, until
from tests.core.pump.rig import REQUEST
from tunnelplane.core.pump import LinkFault
from tunnelplane.wire.grpc import RESPONSE_HEADERS
from tunnelplane.wire.limits import MAX_FIRST_MESSAGE_BYTES, MAX_MESSAGE_BYTES

TRAILERS = [(b"grpc-status", b"0")]
END = frame(raw.DATA, raw.END_STREAM, 1)
RESET = frame(raw.RST_STREAM, 0, 1, (8).to_bytes(4))


async def test_headers_arrive_in_both_directions(mixed_rig, far_pump):
    client, server = await mixed_rig.joined(far_pump)
    assert server.handler.request == REQUEST
    assert await until(lambda: client.handler.headers) == [RESPONSE_HEADERS]


async def test_streams_of_one_link_are_kept_apart(mixed_rig, far_pump):
    client, server = await mixed_rig.joined(far_pump)
    second = client.call()
    second.stream.send(b"second")
    client.stream.send(b"first")
    await until(lambda: [call.messages for call in server.calls] == [[b"first"], [b"second"]])
    second.stream.reset()
    assert await until(lambda: server.calls[1].ends) == [None]
    server.stream.send(b"still here")
    assert await until(lambda: client.handler.messages) == [b"still here"]


async def test_a_message_of_the_largest_size_passes(mixed_rig, far_pump):
    client, server = await mixed_rig.joined(far_pump)
    message = b"\xff" * MAX_MESSAGE_BYTES
    for sender, receiver in (client, server), (server, client):
        sender.stream.send(message)
        assert await until(lambda receiver=receiver: receiver.handler.messages) == [message]


@pytest.mark.parametrize(
    "bad", [b"\1\0\0\0\1x", b"\0" + (MAX_MESSAGE_BYTES + 1).to_bytes(4), b"\0\xff\xff\xff\xff"]
)
async def test_a_compressed_or_oversized_message_ends_its_stream_alone(rig, server, bad):
    side = await rig.raw(server=server)
    await side.peer.send_bytes(prefixed(b"good") + bad + prefixed(b"never"))
    assert await until(lambda: side.handler.ends) == [None]
    assert side.handler.messages == [b"good"]
    await until(lambda: side.peer.resets)
    await side.peer.ping()


@pytest.mark.parametrize("excess", [0, 1])
async def test_a_servers_first_message_has_a_smaller_limit(rig, excess):
    side = await rig.raw(first_message=False)
    await side.peer.send_bytes(prefixed(b"\xff" * (MAX_FIRST_MESSAGE_BYTES + excess)))
    await until(lambda: side.handler.messages or side.handler.ends)
    assert side.handler.ends == [None] * excess


@pytest.mark.parametrize("kept", [1, 5, 7])
async def test_an_end_within_a_message_is_not_orderly(rig, server, kept):
    side = await rig.raw(server=server)
    await side.peer.write(frame(raw.DATA, raw.END_STREAM, 1, prefixed(b"whole")[:kept]))
    assert await until(lambda: side.handler.ends) == [None]
    assert side.handler.messages == []


async def test_a_malformed_frame_goes_to_the_handler(rig, server):
    side = await rig.raw(server=server)
    endpoint = side.endpoint()
    whole = side.peer.sends(**data(b"payload", 0)).SerializeToString()
    broken = [whole[:size] for size in range(len(whole))] + [whole + b"\xff"]
    await side.peer.send_bytes(b"".join(map(prefixed, broken)))
    await until(lambda: len(side.handler.messages) == len(broken))
    assert side.handler.messages == broken
    assert (endpoint.read(99), endpoint.end) == (None, None)


async def test_a_server_can_answer_after_the_client_has_finished(rig):
    side = await rig.raw()
    await side.peer.write(END)
    assert await until(lambda: side.handler.ends) == [[]]
    side.stream.send(b"answer")
    side.stream.finish(TRAILERS)
    await until(lambda: side.peer.ended)
    await side.peer.ping()
    assert (side.peer.messages, side.peer.headers[-1]) == ([b"answer"], TRAILERS)
    assert (side.peer.resets, side.handler.ends) == ({}, [[]])


async def test_a_request_may_end_with_its_headers(rig):
    side = await rig.greeted()
    await side.peer.write(side.peer.headers_frame(REQUEST, flags=raw.END_STREAM))
    assert await until(lambda: side.calls and side.handler.ends) == [[]]


async def test_finish_waits_for_all_that_is_queued_and_takes_no_more(rig, server):
    side = await rig.raw(server=server, window=0)
    outlet = side.outlet()
    outlet.send(b"data")
    side.stream.send(b"control")
    side.stream.finish(TRAILERS if server else None)
    outlet.send(b"late")
    side.stream.send(b"late")
    await side.peer.ping()
    assert not side.peer.ended
    await side.peer.grant()
    await until(lambda: side.peer.ended)
    assert side.peer.messages == [b"control", b"data"]


async def test_finish_needs_no_window_once_the_queue_is_discarded(rig):
    side = await rig.raw(window=0)
    outlet = side.outlet()
    outlet.send(b"data")
    side.stream.finish(TRAILERS)
    await side.peer.ping()
    outlet.discard()
    await until(lambda: side.peer.ended)
    assert side.peer.messages == []


async def test_a_servers_finish_drops_messages_and_stops_the_client(rig):
    side = await rig.raw()
    side.handler.react = lambda _: side.stream.finish(TRAILERS)
    await side.peer.send_bytes(prefixed(b"first") + prefixed(b"dropped"))
    assert await until(lambda: side.peer.resets) == {1: 0}
    assert side.peer.headers[-1] == TRAILERS
    assert await until(lambda: side.handler.ends) == [None]
    await side.peer.write(frame(raw.DATA, 0, 1, prefixed(b"in flight")))
    await side.peer.ping()
    assert side.handler.messages == [b"first"]


@pytest.mark.parametrize("given", [TRAILERS, RESPONSE_HEADERS + TRAILERS])
async def test_a_refusal_is_one_header_block(rig, given):
    side = await rig.raw(respond=False)
    side.stream.finish(given)
    await until(lambda: side.peer.ended)
    assert side.peer.headers == [RESPONSE_HEADERS + TRAILERS]


async def test_a_finished_client_still_receives(rig):
    side = await rig.raw(server=False)
    side.stream.finish()
    await until(lambda: side.peer.ended)
    assert await side.feed() == []
    await side.peer.write(side.peer.headers_frame(TRAILERS, flags=raw.END_STREAM))
    assert await until(lambda: side.handler.ends) == [TRAILERS]


async def test_trailers_count_though_a_reset_follows(rig):
    side = await rig.raw(server=False)
    await side.peer.write(side.peer.headers_frame(TRAILERS, flags=raw.END_STREAM) + RESET)
    await side.peer.transport.send_eof()
    await side.fault()
    assert side.handler.ends == [TRAILERS]


async def test_headers_that_end_the_stream_are_trailers(rig):
    side = await rig.greeted(server=False)
    await until(lambda: side.peer.headers)
    refusal = RESPONSE_HEADERS + TRAILERS
    await side.peer.write(side.peer.headers_frame(refusal, flags=raw.END_STREAM))
    assert await until(lambda: side.handler.ends) == [refusal]
    assert side.handler.headers == []


async def test_the_peers_reset_ends_the_stream_and_frees_its_queues(rig, server):
    side = await rig.raw(server=server, window=0)
    outlet = side.outlet()
    outlet.send(b"stuck")
    await side.peer.write(RESET)
    assert await until(lambda: side.handler.ends) == [None]
    outlet.send(b"late")
    side.stream.send(b"late")
    side.stream.finish(TRAILERS)
    side.stream.reset()
    assert outlet.queued == side.budget.used == 0
    await side.peer.ping()


async def test_our_reset_drops_what_is_queued_and_silences_the_handler(rig, server):
    side = await rig.raw(server=server, window=0)
    side.outlet().send(b"stuck")
    side.handler.react = lambda _: side.stream.reset()
    await side.peer.write(frame(raw.DATA, 0, 1, prefixed(b"first") + prefixed(b"dropped")))
    await until(lambda: side.peer.resets)
    side.link.close()
    await side.fault()
    assert (side.handler.messages, side.handler.ends) == ([b"first"], [])
    assert side.budget.used == side.peer.data_bytes == 0


async def test_a_handler_that_raises_is_logged_and_ends_only_its_link(rig, server, caplog):
    side, other = await rig.raw(server=server), await rig.raw()
    side.handler.react = lambda _: 1 / 0
    logger = logging.getLogger("tunnelplane.core")
    logger.addHandler(caplog.handler)
    rig.cleanup.callback(logger.removeHandler, caplog.handler)
    await side.peer.send(close())
    assert await side.fault() == LinkFault.INTERNAL
    assert side.handler.ends == [None]
    assert "ZeroDivisionError" in caplog.text
    assert await other.feed() == []
