"""HTTP/2 as a link must speak it, and the ways in which a link ends."""

import random
import socket

import pytest
import trio
import trio.testing

from testbed import raw
from testbed.raw import frame
from tests.core.pump.peer import close, data, prefixed, until, window_update
from tests.core.pump.rig import REQUEST
from tunnelplane.core.pump import LinkFault
from tunnelplane.net.sockets import set_reset_on_close
from tunnelplane.wire.grpc import RESPONSE_HEADERS
from tunnelplane.wire.limits import KIB, MAX_STREAMS_PER_LINK

PRIORITY, PUSH_PROMISE, PRIORITY_FLAG = 2, 5, 0x20
MAX_CONCURRENT_STREAMS, REFUSED_STREAM = 3, 7


def goaway(last_stream):
    return frame(raw.GOAWAY, payload=last_stream.to_bytes(4) + bytes(4) + b"max_age")


async def test_a_pump_knows_its_name(pump, request):
    assert pump.name == request.node.callspec.params["pump"]


async def test_a_client_may_send_before_its_link_runs(rig):
    side = rig.bare(server=False)
    side.stream.send(b"early")
    await side.peer.greet()
    rig.nursery.start_soon(side.peer.read)
    assert await until(lambda: side.peer.messages) == [b"early"]
    assert side.peer.headers == [REQUEST]


async def test_a_conversation_may_arrive_one_byte_at_a_time(rig):
    side = rig.bare()
    opening = raw.PREFACE + raw.settings({}) + side.peer.headers_frame(REQUEST)
    for byte in opening + frame(raw.DATA, raw.END_STREAM, 1, prefixed(b"hello")):
        await side.peer.write(bytes([byte]))
        await trio.sleep(0.0005)
    await until(lambda: side.calls and side.handler.ends)
    assert (side.handler.request, side.handler.messages) == (REQUEST, [b"hello"])


@pytest.mark.parametrize("seed", range(3))
async def test_messages_are_whole_however_frames_cut_and_pad_them(rig, server, seed):
    side, rng = await rig.raw(server=server), random.Random(seed)
    side.endpoint()
    messages = [b"\xff" * rng.choice([0, 1, 5, 200, 3000]) for _ in range(40)]
    rest = b"".join(map(prefixed, messages))
    while rest:
        size, padding = rng.choice([0, 1, 2, 4, 7, 900, 5000]), rng.choice([None, 0, 1, 255])
        piece, rest = rest[:size], rest[size:]
        if padding is not None:
            piece = bytes([padding]) + piece + bytes(padding)
        await side.peer.write(frame(raw.DATA, raw.PADDED * (padding is not None), 1, piece))
    await until(lambda: len(side.handler.messages) == len(messages))
    assert side.handler.messages == messages


async def test_a_header_block_may_be_padded_prioritized_and_continued(rig):
    side = await rig.greeted()
    headers = [*REQUEST, (b"x-long", b"v" * 9000), (b"x-twice", b"1"), (b"x-twice", b"2")]
    block = side.peer.block(headers)
    first = b"\3" + bytes(5) + block[:3] + bytes(3)
    await side.peer.write(
        frame(raw.HEADERS, raw.PADDED | PRIORITY_FLAG, 1, first)
        + frame(raw.CONTINUATION, 0, 1, b"")
        + frame(raw.CONTINUATION, 0, 1, block[3:50])
        + frame(raw.CONTINUATION, raw.END_HEADERS, 1, block[50:])
    )
    await until(lambda: side.calls)
    assert side.handler.request == headers


async def test_a_long_header_block_leaves_in_frames_that_fit(rig):
    side = await rig.raw()
    trailers = [(b"grpc-status", b"0"), (b"x-long", b"~" * 30_000)]
    side.stream.finish(trailers)
    await until(lambda: len(side.peer.headers) == 2)
    assert side.peer.headers[1] == trailers
    assert side.peer.of_kind(raw.CONTINUATION)


async def test_unknown_frames_settings_and_priorities_are_ignored(rig, server):
    side = await rig.raw(server=server)
    await side.peer.write(
        frame(0xEE, 0xFF, 1, b"new") + raw.settings({0xFE03: 1}) + frame(PRIORITY, 0, 1, bytes(5))
    )
    assert await side.feed(close("after")) == [close("after")["tunnel_close"]]


async def test_frames_of_every_extension_are_ignored_whatever_they_hold(rig, server):
    side = await rig.raw(server=server)
    for kind in range(raw.CONTINUATION + 1, 256):
        await side.peer.write(frame(kind, 0, 0, b"\0\0\0\1u=1") + frame(kind, 0, 1, b"x"))
    assert await side.feed(close("after")) == [close("after")["tunnel_close"]]


async def test_every_settings_frame_is_acknowledged(rig, server):
    side = await rig.raw(server=server)
    await side.peer.write(raw.settings({}) * 3)
    await side.peer.ping()
    assert side.peer.frames.count((raw.SETTINGS, raw.ACK, 0, b"")) == 4


async def test_sending_follows_the_window_as_settings_move_it_below_zero(rig, server):
    side = await rig.raw(server=server, window=10)
    peer, message = side.peer, bytes(range(95))
    side.stream.send(message)
    await until(lambda: peer.data_bytes == 10)
    await peer.change_window(0)
    await peer.grant(10)
    await peer.ping()
    await peer.change_window(40)
    await until(lambda: peer.data_bytes == 50)
    await peer.grant(50)
    assert await until(lambda: peer.messages) == [message]


async def test_sending_follows_the_connection_window(rig):
    side = rig.bare(server=False)
    await side.peer.write(raw.settings({raw.INITIAL_WINDOW_SIZE: 2**30}))
    rig.nursery.start_soon(side.peer.read)
    side.stream.send(bytes(100 * KIB))
    await until(lambda: side.peer.data_bytes >= raw.DEFAULT_WINDOW)
    await side.peer.ping()
    assert side.peer.data_bytes == raw.DEFAULT_WINDOW
    await side.peer.write(window_update(0, 100 * KIB))
    assert await until(lambda: side.peer.messages) == [bytes(100 * KIB)]


async def test_the_peer_may_shrink_the_header_table(rig):
    side = await rig.raw(respond=False)
    await side.peer.write(raw.settings({raw.HEADER_TABLE_SIZE: 0}))
    await side.peer.ping()
    side.peer.decoder.max_allowed_table_size = 0
    side.stream.send_headers([*RESPONSE_HEADERS, (b"x", b"y")])
    side.stream.finish([(b"x", b"y")])
    await until(lambda: len(side.peer.headers) == 2)
    assert side.peer.headers[1] == [(b"x", b"y")]


async def test_a_ping_is_sent_and_anything_received_ends_the_silence(rig, server):
    side = await rig.raw(server=server)
    await until(lambda: side.link.silence() > 0.05)
    side.link.ping()
    await until(lambda: any(not flags for _, flags, _, _ in side.peer.of_kind(raw.PING)))
    assert side.link.silence() > 0.05
    began = trio.current_time()
    await side.peer.ping()
    assert side.link.silence() <= trio.current_time() - began + 0.02


@pytest.mark.parametrize("answers", [True, False])
async def test_every_waiter_learns_of_the_next_bytes_or_of_the_end(rig, server, answers):
    side = rig.bare(server=server)
    results = []

    async def wait():
        results.append(await side.link.wait_heard())

    rig.nursery.start_soon(wait)
    rig.nursery.start_soon(wait)
    await trio.testing.wait_all_tasks_blocked()
    assert results == []
    if answers:
        await side.peer.greet()
        rig.nursery.start_soon(side.peer.read)
        await until(lambda: side.peer.of_kind(raw.PING))
    else:
        side.link.close()
    await until(lambda: len(results) == 2)
    assert results == [answers, answers]


async def test_goaway_ends_only_the_streams_that_were_not_taken(rig):
    side = await rig.raw(server=False)
    untaken = side.call()
    await until(lambda: len(side.peer.of_kind(raw.HEADERS)) == 2)
    await side.peer.write(goaway(2**31 - 1) + goaway(1))
    assert await until(lambda: untaken.ends) == [None]
    late = side.call()
    assert await until(lambda: late.ends) == [None]
    assert await side.feed() == await side.sent_by(side.stream) == side.handler.ends == []


async def test_a_clients_goaway_ends_none_of_its_streams(rig):
    side = await rig.raw()
    await side.peer.write(goaway(0))
    assert await side.feed() == await side.sent_by(side.stream) == side.handler.ends == []


async def test_one_stream_too_many_is_refused_and_the_link_lives(rig):
    side = await rig.raw()
    assert side.peer.settings[MAX_CONCURRENT_STREAMS] == MAX_STREAMS_PER_LINK
    extra = 2 * MAX_STREAMS_PER_LINK + 1
    for stream in range(3, extra + 1, 2):
        await side.peer.write(side.peer.headers_frame(REQUEST, stream))
    assert await until(lambda: side.peer.resets) == {extra: REFUSED_STREAM}
    await side.peer.write(frame(raw.DATA, 0, extra, prefixed(b"late")))
    assert await side.feed() == []
    await until(lambda: len(side.calls) == MAX_STREAMS_PER_LINK)


async def test_close_writes_what_is_queued_and_then_goaway(rig, server):
    side = await rig.raw(server=server)
    side.stream.send(b"goodbye")
    side.link.close()
    assert side.handler.ends == []
    assert await side.fault() == LinkFault.CLOSED
    assert side.handler.ends == [None]
    await until(lambda: side.peer.gone)
    assert side.peer.messages == [b"goodbye"]
    assert side.peer.frames[-1][0] == raw.GOAWAY


async def test_close_does_not_wait_for_a_peer_who_takes_nothing(rig):
    side = await rig.raw(window=0)
    side.stream.send(b"stuck")
    side.link.close()
    assert await side.fault() == LinkFault.CLOSED


async def test_a_link_may_be_closed_before_it_runs(rig):
    side = rig.bare(server=False)
    side.link.close()
    assert await side.fault() == LinkFault.CLOSED
    assert side.handler.ends == [None]


async def test_cancelling_run_ends_every_stream_first(rig, server):
    side = await rig.raw(server=server)
    side.scope.cancel()
    await until(lambda: side.scope.cancelled_caught)
    assert side.handler.ends == [None]


async def test_an_ended_link_ignores_calls(rig):
    side = await rig.raw(server=False)
    side.link.close()
    await side.fault()
    side.link.ping()
    assert not await side.link.wait_heard()
    side.link.close()
    late = side.call()
    late.stream.send(b"lost")
    assert await until(lambda: late.ends) == [None]
    assert side.link.silence() >= 0


@pytest.mark.parametrize("tail", [b"", b"\0\0", frame(raw.DATA, 0, 1, prefixed(b"cut"))[:-1]])
async def test_what_came_before_the_peers_close_is_handled(rig, server, tail):
    side = await rig.raw(server=server)
    await side.peer.write(frame(raw.DATA, 0, 1, prefixed(b"last")) + tail)
    await side.peer.transport.send_eof()
    assert await side.fault() == LinkFault.CLOSED
    assert (side.handler.messages, side.handler.ends) == ([b"last"], [None])


async def test_a_reset_connection_is_a_network_fault(rig):
    ours, theirs = rig.tcp_pair()
    set_reset_on_close(theirs, True)
    theirs.close()
    end = await rig.pump.server_link(ours, None, None).run()
    assert (end.fault, "reset" in end.detail) == (LinkFault.NETWORK, True)


async def test_the_socket_comes_back_open_and_with_its_linger_unchanged(rig):
    ours, _ = rig.tcp_pair()
    linger = ours.getsockopt(socket.SOL_SOCKET, socket.SO_LINGER, 8)
    with trio.move_on_after(0.01):
        await rig.pump.client_link(ours, None, "localhost").run()
    assert ours.getsockopt(socket.SOL_SOCKET, socket.SO_LINGER, 8) == linger


@pytest.mark.parametrize("text", [b"GET / HTTP/1.1\r\nHost: x\r\n\r\n", b"\x16\3\1" + b"\xfe" * 60])
async def test_another_protocol_is_refused(rig, server, text):
    side = rig.bare(server=server)
    await side.peer.write(text)
    assert await side.fault() == LinkFault.PROTOCOL


BAD_FRAMES = {
    "oversized, before its body comes": b"\xff\xff\xff\0\0\0\0\0\1",
    "data on stream 0": frame(raw.DATA, 0, 0, b"x"),
    "data on an idle stream": frame(raw.DATA, 0, 99, b"x"),
    "padding longer than its frame": frame(raw.DATA, raw.PADDED, 1, b"\x09abc"),
    "padded and empty": frame(raw.DATA, raw.PADDED, 1),
    "headers on stream 0": frame(raw.HEADERS, raw.END_HEADERS, 0, b"\x88"),
    "headers on an even stream": frame(raw.HEADERS, raw.END_HEADERS, 2, b"\x88"),
    "bad hpack": frame(raw.HEADERS, raw.END_HEADERS | raw.END_STREAM, 1, b"\xff\xff\xff"),
    "a stray continuation": frame(raw.CONTINUATION, raw.END_HEADERS, 1, b"\x88"),
    "a ping within a block": frame(raw.HEADERS, 1, 1) + frame(raw.PING, payload=bytes(8)),
    "a goaway within a block": frame(raw.HEADERS, 1, 1) + goaway(1),
    "another stream's continuation": frame(raw.HEADERS, 1, 1) + frame(raw.CONTINUATION, 4, 3),
    "a short ping": frame(raw.PING, payload=bytes(7)),
    "a ping on a stream": frame(raw.PING, 0, 1, bytes(8)),
    "a short reset": frame(raw.RST_STREAM, 0, 1, bytes(3)),
    "a reset of stream 0": frame(raw.RST_STREAM, 0, 0, bytes(4)),
    "a short goaway": frame(raw.GOAWAY, payload=bytes(7)),
    "ragged settings": frame(raw.SETTINGS, payload=bytes(5)),
    "settings on a stream": frame(raw.SETTINGS, 0, 1),
    "a settings ack with a body": frame(raw.SETTINGS, raw.ACK, 0, bytes(6)),
    "a tiny frame size": raw.settings({raw.MAX_FRAME_SIZE: 1}),
    "a huge frame size": raw.settings({raw.MAX_FRAME_SIZE: 2**24}),
    "a huge initial window": raw.settings({raw.INITIAL_WINDOW_SIZE: 2**31}),
    "a short window update": frame(raw.WINDOW_UPDATE, payload=bytes(3)),
    "an empty window update": window_update(0, 0),
    "a window that overflows": window_update(0, 2**31 - 1),
    "a push": frame(PUSH_PROMISE, raw.END_HEADERS, 1, b"\0\0\0\2\x88"),
}


@pytest.mark.parametrize("name", BAD_FRAMES)
async def test_a_bad_frame_ends_the_link_after_what_came_before_it(rig, server, name):
    side = await rig.raw(server=server)
    await side.peer.write(frame(raw.DATA, 0, 1, prefixed(b"good")) + BAD_FRAMES[name])
    assert await side.fault() == LinkFault.PROTOCOL
    assert (side.handler.messages, side.handler.ends) == ([b"good"], [None])


@pytest.mark.parametrize("seed", range(4))
async def test_random_frames_never_cause_an_internal_fault(rig, server, seed):
    rng = random.Random(seed)
    for _ in range(10):
        side = await rig.raw(server=server)
        side.endpoint()
        valid = side.peer.encode(data(b"abc", 0))
        for _ in range(rng.randrange(1, 6)):
            kind, flags = rng.choice([0, 0, 0, *range(11)]), rng.choice([0, 0, 1, 4, 5, 8, 0x2D])
            body = rng.choice([valid, b"\x88", rng.randbytes(rng.choice([0, 4, 5, 6, 8, 30]))])
            await side.peer.write(frame(kind, flags, rng.choice([0, 1, 1, 1, 3]), body))
        side.stream.send(b"reply")
        await side.peer.write(b"\xff" * 9)
        assert await side.fault() in (LinkFault.PROTOCOL, LinkFault.CLOSED, LinkFault.LIMIT)
        assert all(len(call.ends) == 1 for call in side.calls)
