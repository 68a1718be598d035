"""An endpoint with a stream socket attached."""

import errno
import random
import socket

import pytest
import trio

from tests.core.pump.peer import ack, data, fin, in_frames, until
from tests.core.pump.rig import ending, joined_data, receive_all, take_bytes
from tunnelplane.core.pump import Ending
from tunnelplane.net.sockets import set_reset_on_close
from tunnelplane.wire.limits import INITIAL_WINDOW, MAX_FRAME_BYTES, MIB

PAYLOAD = random.Random(1).randbytes(3 * MIB)


async def test_attach_starts_with_what_has_been_received(rig):
    side = await rig.raw()
    endpoint = side.endpoint()
    await side.feed(data(b"early", 0), fin(5))
    ours, theirs = rig.tcp_pair()
    endpoint.attach(ours)
    assert await receive_all(rig.stream_of(theirs)) == b"early"


async def test_each_direction_ends_by_itself(rig, server):
    side = await rig.raw(server=server)
    endpoint, program = side.attached()
    await program.send_all(b"question")
    await program.send_eof()
    assert await take_bytes(side.peer, 8) == b"question"
    assert (await side.peer.take_one()).fin
    await side.feed(ack(limit=INITIAL_WINDOW, delivered=8, fin=True), data(b"answer", 0))
    assert endpoint.end is None
    await side.feed(fin(6))
    assert await receive_all(program) == b"answer"
    assert await ending(endpoint) == Ending.FINISHED
    assert endpoint.counts()[:2] == (8, 6)


async def test_a_socket_is_read_no_further_than_the_credit(rig):
    side = await rig.raw()
    endpoint, program = side.attached()
    rig.nursery.start_soon(program.send_all, PAYLOAD)
    received = await take_bytes(side.peer, INITIAL_WINDOW)
    assert await side.sent_by(endpoint) == []
    await side.feed(ack(limit=len(PAYLOAD)))
    received += await take_bytes(side.peer, len(PAYLOAD) - INITIAL_WINDOW, INITIAL_WINDOW)
    assert received == PAYLOAD


async def test_a_socket_is_read_no_faster_than_the_link(rig):
    side = await rig.raw(window=0)
    endpoint, program = side.attached(wait_for_credit=False)
    rig.nursery.start_soon(program.send_all, PAYLOAD)
    for _ in range(20):
        await side.peer.ping()
    assert endpoint.queued <= 2 * MAX_FRAME_BYTES + 999
    await side.peer.grant()
    assert await take_bytes(side.peer, len(PAYLOAD)) == PAYLOAD


async def test_a_program_that_does_not_read_stalls_only_its_own_tunnel(rig):
    side = await rig.raw()
    ours, theirs = map(rig.keep, socket.socketpair())
    stalled, other = side.endpoint(), side.endpoint("other")
    stalled.attach(ours)
    await side.feed(*in_frames(PAYLOAD, None), fin())
    await side.feed(data(b"quick", id="other"), id="other")
    assert other.read(9) == b"quick"
    assert stalled.counts().delivered < MIB < stalled.queued
    assert all(each.delivered < MIB and not each.fin for each in await side.sent_by(stalled))
    assert await receive_all(rig.stream_of(theirs)) == PAYLOAD


async def test_a_reset_is_a_socket_error_and_never_a_fin(rig):
    side = await rig.raw()
    ours, theirs = rig.tcp_pair()
    endpoint = side.endpoint()
    endpoint.attach(ours)
    set_reset_on_close(theirs, True)
    theirs.close()
    assert await until(lambda: endpoint.end) == (Ending.SOCKET_ERROR, errno.ECONNRESET)
    assert await side.sent_by(endpoint) == []


async def test_last_words_are_sent_when_a_write_fails(rig):
    side = await rig.raw()
    ours, theirs = map(rig.keep, socket.socketpair())
    theirs.send(b"FATAL: shutting down")
    theirs.close()
    endpoint = side.endpoint()
    await side.feed(data(b"query", 0))
    endpoint.attach(ours)
    assert await until(lambda: endpoint.end) == (Ending.SOCKET_ERROR, errno.EPIPE)
    frames = await side.sent_by(endpoint)
    assert joined_data(frames) == b"FATAL: shutting down"
    assert not any(frame.fin for frame in frames)


async def test_the_byte_limit_passes_every_allowed_byte_of_a_socket(rig):
    side = await rig.raw()
    endpoint, program = side.attached(max_bytes=4)
    await program.send_all(b"abcde")
    assert await ending(endpoint) == Ending.BYTE_LIMIT
    assert joined_data(await side.sent_by(endpoint)) == b"abcd"


async def test_the_byte_limit_waits_for_a_slow_program_and_gives_it_no_eof(rig):
    side = await rig.raw()
    ours, theirs = map(rig.keep, socket.socketpair())
    endpoint = side.endpoint(max_bytes=MIB)
    endpoint.attach(ours)
    await side.feed(*in_frames(PAYLOAD[: MIB + 1], None), fin())
    program, received = rig.stream_of(theirs), b""
    while len(received) < MIB:
        received += await program.receive_some()
    assert await ending(endpoint) == Ending.BYTE_LIMIT
    assert received == PAYLOAD[:MIB]
    with pytest.raises(BlockingIOError):
        theirs.recv(1)


async def test_drain_throws_input_away_so_that_a_writing_program_gets_to_read(rig):
    side = await rig.raw()
    ours, theirs = map(rig.keep, socket.socketpair())
    endpoint, program = side.endpoint(), rig.stream_of(theirs)
    endpoint.attach(ours)
    await side.feed(*in_frames(PAYLOAD[:MIB]))
    endpoint.drain()
    side.link.close()
    with trio.fail_after(30):
        await program.send_all(PAYLOAD)
    assert await receive_all(program) == PAYLOAD[:MIB]
    assert await ending(endpoint) == Ending.FINISHED
    assert endpoint.counts().sent == 0


async def test_close_gives_the_socket_back_at_once(rig):
    side = await rig.raw()
    ours, theirs = rig.tcp_pair()
    endpoint = side.endpoint()
    endpoint.attach(ours)
    await side.feed()
    endpoint.close()
    theirs.send(b"mine")
    await side.feed()
    await trio.lowlevel.wait_readable(ours)
    assert (ours.recv(9), ours.send(b"open")) == (b"mine", 4)


async def test_a_descriptor_can_be_reused_straight_after_a_close(rig):
    side = await rig.raw()
    for number in range(50):
        ours, theirs = map(rig.keep, socket.socketpair())
        endpoint = side.endpoint(str(number))
        endpoint.attach(ours)
        if number % 2:
            theirs.send(b"%d" % number)
            frame = await side.peer.take_one()
            assert (frame.tunnel_id, frame.data) == (str(number), b"%d" % number)
        endpoint.close()
        ours.close()
        theirs.close()
