"""What RFC 9113 asks of a server for malformed requests, closed streams and GOAWAY."""

import pytest

from testbed import raw
from testbed.raw import frame
from tests.core.pump.peer import prefixed, until
from tests.core.pump.rig import REQUEST
from tunnelplane.core.pump import LinkFault
from tunnelplane.wire.header_blocks import MAX_HUFFMAN_BYTES

PROTOCOL_ERROR, STREAM_CLOSED, FRAME_SIZE_ERROR, COMPRESSION_ERROR = 1, 5, 6, 9
END = frame(raw.DATA, raw.END_STREAM, 1)
MALFORMED = {
    "an upper-case name": [*REQUEST, (b"X-Name", b"1")],
    "an unknown pseudo-header": [(b":new", b"1"), *REQUEST],
    "a late pseudo-header": [*REQUEST[1:], REQUEST[0]],
    "a repeated pseudo-header": [REQUEST[0], *REQUEST],
    "a status": [(b":status", b"200"), *REQUEST],
    "an interim status": [(b":status", b"100"), *REQUEST],
    "a connection header": [*REQUEST, (b"connection", b"keep-alive")],
    "another te": [*REQUEST, (b"te", b"gzip")],
    "no scheme": [field for field in REQUEST if field[0] != b":scheme"],
    "an empty path": [(name, b"" if name == b":path" else value) for name, value in REQUEST],
    "a line break": [*REQUEST, (b"x", b"a\r\nb")],
    "a length that is no number": [*REQUEST, (b"content-length", b"-1")],
    "many fields": [*REQUEST, *((b"x", b"%d" % n) for n in range(1000))],
}


async def send_headers(peer, headers, stream, flags=0):
    block, kind = peer.block(headers), raw.HEADERS
    while block:
        piece, block = block[: raw.DEFAULT_FRAME], block[raw.DEFAULT_FRAME :]
        await peer.write(frame(kind, flags | (0 if block else raw.END_HEADERS), stream, piece))
        kind, flags = raw.CONTINUATION, 0


async def goaways(side):
    await until(lambda: side.peer.gone)
    return [(int.from_bytes(each[3][4:8]), each[3][8:]) for each in side.peer.of_kind(raw.GOAWAY)]


@pytest.mark.parametrize("name", MALFORMED)
async def test_a_malformed_request_is_reset_unseen_and_the_next_is_taken(rig, name):
    side = await rig.greeted()
    await send_headers(side.peer, MALFORMED[name], 1)
    await side.peer.write(frame(raw.DATA, 0, 1, prefixed(b"init")))
    await send_headers(side.peer, REQUEST, 3)
    await until(lambda: side.calls and side.peer.resets)
    assert [(call.request, call.messages) for call in side.calls] == [(REQUEST, [])]
    assert side.peer.of_kind(raw.RST_STREAM)[0][2:] == (1, PROTOCOL_ERROR.to_bytes(4))


async def test_a_value_that_is_too_costly_to_decode_is_left_unread(rig):
    side = await rig.greeted()
    await send_headers(side.peer, [*REQUEST, (b"x", b"0" * 4 * MAX_HUFFMAN_BYTES)], 1)
    await until(lambda: side.calls)
    assert side.handler.request == [*REQUEST, (b"x", b"?")]


async def test_malformed_trailers_reset_their_stream(rig):
    side = await rig.raw()
    await send_headers(side.peer, [(b":method", b"POST")], 1, raw.END_STREAM)
    assert await until(lambda: side.peer.resets) == {1: PROTOCOL_ERROR}
    assert await until(lambda: side.handler.ends) == [None]


@pytest.mark.parametrize("length", [6, 7, 8])
async def test_a_request_must_have_the_length_that_it_states(rig, length):
    side = await rig.greeted()
    request = side.peer.headers_frame([*REQUEST, (b"content-length", b"%d" % length)])
    await side.peer.write(request + frame(raw.DATA, raw.END_STREAM, 1, prefixed(b"hi")))
    assert await until(lambda: side.calls and side.handler.ends) == [[] if length == 7 else None]


@pytest.mark.parametrize(
    "late", [frame(raw.DATA, 0, 1, b"x"), frame(raw.HEADERS, raw.END_HEADERS | raw.END_STREAM, 1)]
)
@pytest.mark.parametrize("end", [END, frame(raw.RST_STREAM, 0, 1, bytes(4))])
async def test_a_frame_after_a_streams_end_gets_stream_closed(rig, end, late):
    side = await rig.raw()
    await side.peer.write(end + late)
    assert await until(lambda: side.peer.resets) == {1: STREAM_CLOSED}
    await side.peer.ping()


@pytest.mark.parametrize(
    ("bad", "code"),
    [
        (frame(raw.RST_STREAM, 0, 7, bytes(4)), PROTOCOL_ERROR),
        (frame(raw.HEADERS, raw.END_HEADERS, 3, raw.REQUEST), PROTOCOL_ERROR),
        (frame(2, 0, 5, b"\0\0\0\5\0"), PROTOCOL_ERROR),
        (frame(raw.PING, payload=bytes(7)), FRAME_SIZE_ERROR),
        (frame(raw.HEADERS, raw.END_HEADERS, 7, b"\x80"), COMPRESSION_ERROR),
        (frame(raw.HEADERS, raw.END_HEADERS, 7, b"\x20" * 65536), COMPRESSION_ERROR),
    ],
    ids=["idle reset", "lower id", "own parent", "short ping", "index 0", "only size updates"],
)
async def test_a_connection_error_gets_one_goaway_with_its_code_and_cause(rig, bad, code):
    side = await rig.greeted()
    await side.peer.write(frame(raw.HEADERS, raw.END_HEADERS, 5, raw.REQUEST))
    await until(lambda: side.calls)
    await side.peer.write(bad)
    assert await side.fault() == LinkFault.PROTOCOL
    assert await goaways(side) == [(code, side.end.detail.encode())]


async def test_the_peers_goaway_explains_the_links_end(rig, server):
    side = await rig.raw(server=server)
    await side.peer.write(frame(raw.GOAWAY, payload=b"\0\0\0\1\0\0\0\x0btoo_many_pings\n"))
    await side.peer.transport.send_eof()
    assert await side.fault() == LinkFault.CLOSED
    assert side.end.detail == "the peer is going away (HTTP/2 error 11: too_many_pings?)"


async def test_a_declined_request_gets_a_plain_answer_and_lasts_until_finish(rig):
    side = await rig.raw(respond=False)
    side.peer.framed = False
    side.stream.decline([(b":status", b"415")], b"no")
    await side.peer.write(frame(raw.DATA, 0, 1, b'{"not": "gRPC"}'))
    await until(lambda: side.peer.ended)
    await side.peer.ping()
    assert (side.peer.headers, side.peer.payload) == ([[(b":status", b"415")]], b"no")
    assert side.peer.resets == {}
    side.stream.finish()
    assert await until(lambda: side.peer.resets) == {1: 0}
