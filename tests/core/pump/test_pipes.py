"""Raw links, whose streams carry plain bytes to and from sockets."""

import errno
import random
import socket

import pytest
import trio

from testbed import raw
from testbed.raw import frame
from tests.core.pump.peer import until
from tests.core.pump.rig import REQUEST, ending, receive_all
from tunnelplane.core import floods
from tunnelplane.core.pump import Ending
from tunnelplane.net.sockets import set_reset_on_close
from tunnelplane.wire.limits import MIB

PAYLOAD = random.Random(2).randbytes(3 * MIB)
END = frame(raw.DATA, raw.END_STREAM, 1)
NO_ERROR, FLOW_CONTROL_ERROR, REFUSED_STREAM, CANCEL, CONNECT_ERROR = 0, 3, 7, 8, 10
MAX_CONCURRENT_STREAMS = 3


def reset(code, stream=1):
    return frame(raw.RST_STREAM, 0, stream, code.to_bytes(4))


async def open_raw(rig, **options):
    side = await rig.raw(raw=True, first_message=False, **options)
    side.peer.framed = False
    return side


def join(rig, stream, pair=None, wake=lambda: None):
    ours, theirs = pair or map(rig.keep, socket.socketpair())
    pipe = stream.open_pipe(ours, wake)
    rig.cleanup.callback(pipe.close)
    return pipe, rig.stream_of(theirs)


async def test_pipes_carry_both_ways_and_one_stall_holds_no_other(mixed_rig, far_pump):
    async def send(program, payload):
        await program.send_all(payload)
        await program.send_eof()

    client, server = mixed_rig.linked(far_pump, raw=True)
    client.call()
    await until(lambda: all(call.headers for call in client.calls))
    near, far = ([join(mixed_rig, call.stream) for call in side.calls] for side in (client, server))
    async with trio.open_nursery() as nursery:
        for (_, program), payload in zip(
            near + far, [PAYLOAD] * 2 + [PAYLOAD[1:]] * 2, strict=True
        ):
            nursery.start_soon(send, program, payload)
        for number in 1, 0:
            assert await receive_all(far[number][1]) == PAYLOAD
            assert await receive_all(near[number][1]) == PAYLOAD[1:]
    assert [await ending(pipe) for pipe, _ in near + far] == [Ending.FINISHED] * 4
    assert near[0][0].counts() == (len(PAYLOAD), len(PAYLOAD) - 1)
    assert not any(call.ends or call.messages for call in client.calls + server.calls)


async def test_early_bytes_are_held_and_each_direction_ends_by_itself(rig, server):
    side, woken = await open_raw(rig, server=server), trio.Event()
    await side.peer.write(frame(raw.DATA, raw.PADDED, 1, b"\2early\0\0") + END)
    await side.peer.ping()
    pipe, program = join(rig, side.stream, wake=woken.set)
    assert (await receive_all(program), pipe.end) == (b"early", None)
    await program.send_all(b"answer")
    await program.send_eof()
    await woken.wait()
    assert pipe.end.ending == Ending.FINISHED
    pipe.close()
    await until(lambda: side.peer.ended)
    await side.peer.ping()
    assert (side.peer.payload, side.peer.resets, side.handler.ends) == (b"answer", {}, [])


async def test_our_end_leaves_the_peer_free_to_send(rig, server):
    side = await open_raw(rig, server=server)
    pipe, program = join(rig, side.stream)
    await program.send_eof()
    await until(lambda: side.peer.ended)
    await side.peer.write(frame(raw.DATA, raw.END_STREAM, 1, b"late"))
    assert (await receive_all(program), await ending(pipe)) == (b"late", Ending.FINISHED)


async def test_the_window_returns_only_as_the_socket_takes_bytes(rig):
    side = await open_raw(rig)
    assert side.peer.may_send() == floods.RAW_INITIAL_WINDOW
    pipe, _ = join(rig, side.stream)
    await until(lambda: side.peer.may_send() == floods.PIPE_WINDOW)
    await side.peer.send_bytes(PAYLOAD[: floods.PIPE_WINDOW])
    await side.peer.ping()
    assert side.peer.may_send() <= floods.PIPE_WINDOW + pipe.counts()[1] < 2 * floods.PIPE_WINDOW


async def test_overrunning_the_window_resets_that_stream_alone(rig):
    side = await open_raw(rig)
    await side.peer.send_bytes(bytes(floods.RAW_INITIAL_WINDOW))
    await side.peer.write(frame(raw.DATA, 0, 1, b"x"))
    assert await until(lambda: side.handler.ends) == [None]
    await side.peer.ping()
    assert side.peer.resets == {1: FLOW_CONTROL_ERROR}


async def test_a_socket_is_read_no_faster_than_the_peers_window_allows(rig):
    side = await open_raw(rig, window=10)
    pipe, program = join(rig, side.stream)
    rig.nursery.start_soon(program.send_all, PAYLOAD)
    await until(lambda: side.peer.payload)
    await side.peer.ping()
    assert pipe.counts()[0] < MIB
    await side.peer.grant()
    await until(lambda: side.peer.payload == PAYLOAD)


async def test_a_socket_error_stops_the_pipe_and_its_close_resets_the_stream(rig, server):
    side, pair = await open_raw(rig, server=server), rig.tcp_pair()
    set_reset_on_close(pair[1], True)
    pipe, program = join(rig, side.stream, pair)
    pair[1].close()
    await program.aclose()
    assert await until(lambda: pipe.end) == (Ending.SOCKET_ERROR, errno.ECONNRESET)
    pipe.close()
    assert await until(lambda: side.peer.resets) == {1: CONNECT_ERROR}
    assert (side.peer.ended, side.handler.ends) == (False, [])


async def test_the_peers_reset_is_no_eof(rig, server):
    side, pair = await open_raw(rig, server=server), [*map(rig.keep, socket.socketpair())]
    pipe, _ = join(rig, side.stream, pair)
    await side.peer.write(reset(CANCEL))
    assert await until(lambda: side.handler.ends) == [None]
    assert pipe.end is None
    with pytest.raises(BlockingIOError):
        pair[1].recv(1)


async def test_a_polite_reset_after_the_peers_end_still_delivers(rig):
    side = await open_raw(rig, server=False)
    await side.peer.write(frame(raw.DATA, raw.END_STREAM, 1, b"all") + reset(NO_ERROR))
    await side.peer.ping()
    pipe, program = join(rig, side.stream)
    assert (await receive_all(program), await ending(pipe)) == (b"all", Ending.FINISHED)
    assert side.handler.ends == []


async def test_a_refusal_has_a_plain_body_and_stops_the_client(rig):
    side = await open_raw(rig, respond=False)
    side.stream.send_headers([(b":status", b"403")])
    side.stream.send(b"forbidden")
    side.stream.finish()
    assert await until(lambda: side.peer.resets) == {1: NO_ERROR}
    assert (side.peer.headers, side.peer.payload) == ([[(b":status", b"403")]], b"forbidden")
    assert (side.peer.ended, side.handler.ends) == (True, [])


async def test_a_client_sees_headers_that_end_the_stream(rig):
    side = await rig.greeted(server=False, raw=True)
    await until(lambda: side.peer.headers)
    await side.peer.write(side.peer.headers_frame([(b":status", b"403")], flags=raw.END_STREAM))
    assert await until(lambda: side.handler.headers) == [[(b":status", b"403")]]


async def test_a_malformed_request_does_not_end_the_link(rig):
    side = await rig.greeted(raw=True)
    requests = [[(b":method", b"CONNECT")], [(b"Upper", b"x")], [(b"content-length", b"many")], []]
    for number, headers in enumerate(requests):
        await side.peer.write(side.peer.headers_frame(headers, 2 * number + 1))
    await until(lambda: len(side.calls) + len(side.peer.resets) == len(requests))
    await side.peer.ping()


async def test_answered_streams_are_no_flood(rig):
    side = await rig.greeted(raw=True)
    for first in range(1, 4 * floods.NEW_STREAM_BURST, 100):
        streams = range(first, first + 100, 2)
        await side.peer.write(b"".join(side.peer.headers_frame(REQUEST, id) for id in streams))
        await until(lambda last=streams[-1]: len(side.peer.of_kind(raw.HEADERS)) > last // 2)
        await side.peer.write(b"".join(reset(CANCEL, id) for id in streams))
    await side.peer.ping()


async def test_refusing_new_streams_keeps_the_open_ones(rig):
    side = await open_raw(rig)
    side.link.refuse_new_streams()
    goaway = await until(lambda: side.peer.of_kind(raw.GOAWAY))
    assert goaway[0][3][:8] == (1).to_bytes(4) + bytes(4)
    await side.peer.write(side.peer.headers_frame(REQUEST, 3))
    assert await until(lambda: side.peer.resets) == {3: REFUSED_STREAM}
    side.stream.send(b"still open")
    await until(lambda: side.peer.payload == b"still open")


async def test_a_client_knows_when_it_can_open_no_stream(rig):
    side = await open_raw(rig, server=False)
    assert side.link.can_open_stream()
    await side.peer.write(raw.settings({MAX_CONCURRENT_STREAMS: 1}))
    await until(lambda: not side.link.can_open_stream())
    side.stream.reset()
    await until(side.link.can_open_stream)
    await side.peer.write(frame(raw.GOAWAY, payload=(1).to_bytes(4) + bytes(4)))
    await until(lambda: not side.link.can_open_stream())
