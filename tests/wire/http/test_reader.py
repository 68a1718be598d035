"""Where HTTP/1 messages end, which is what request smuggling attacks."""

import random

import pytest

from fuzz import http
from tunnelplane.wire.http.errors import ProxyError
from tunnelplane.wire.http.heads import MalformedError
from tunnelplane.wire.http.reader import MessageReader
from tunnelplane.wire.http.writer import BodyWriter, encode_head

POST = b"POST / HTTP/1.1\r\nHost: a\r\n"
CHUNKED = POST + b"Transfer-Encoding: chunked\r\n\r\n"
HIDDEN = b"GET /hidden HTTP/1.1\r\nHost: a\r\n\r\n"
INSERTS = (
    *(bytes([byte]) for byte in b"\r\n\0\t\x0b\x0c\x01\x7f\xff :,;+-0159aF"),
    *(b"\r\n", b"\r\n ", b"\r\n\r\n", b"0" * 20, b"Host: b\r\n", b"Connection: close\r\n"),
    *(b"Content-Length: 3\r\n", b"Content-Length:\r\n", b"Transfer-Encoding: Chunked\r\n"),
)


def read_all(data):
    reader = MessageReader()
    reader.feed(data)
    assert reader.read_request()
    while reader.read_body():
        pass
    return reader


@pytest.mark.parametrize(
    "data",
    [
        *(POST + b"Content-Length:%b\r\n\r\n" % n for n in (b"", b"+1", b"-1", b"0x1", b"1 1")),
        POST + b"Content-Length: 0\r\nContent-Length: 5\r\n\r\n",
        POST + b"Content-Length: 0, 5\r\n\r\n",
        POST + b"Content-Length : 5\r\n\r\n",
        POST + b"A: b\rContent-Length: 5\r\n\r\n",
        POST + b"Host: b\r\n\r\n",
        *(
            POST + b"Transfer-Encoding:%b\r\n\r\n0\r\n\r\n" % coding
            for coding in (b"", b"xchunked", b"gzip, chunked", b"chunked, identity", b"\x0bchunked")
        ),
        POST + b"Transfer-Encoding: chunked\r\n" * 2 + b"\r\n0\r\n\r\n",
        *(
            CHUNKED + size + b"a\r\n0\r\n\r\n"
            for size in (b"1\n", b"0x1\r\n", b" 1\r\n", b"1;\n\r\n")
        ),
        CHUNKED + b"1\r\naXX0\r\n\r\n",
        CHUNKED + b"1\r\na\n0\r\n\r\n",
        CHUNKED + b"0\r\n",
        b"GET / HTTP/1.1\r\n\r\n",
        b"GET /\r\n\r\n",
        b"GET  / HTTP/1.1\r\nHost: a\r\n\r\n",
        b"\x16\3\1",
    ],
)
def test_doubtful_framing_is_refused(data):
    with pytest.raises(MalformedError):
        read_all(data + HIDDEN)


@pytest.mark.parametrize("start", [POST, CHUNKED + b"1;", CHUNKED + b"0\r\n"])
def test_a_line_that_never_ends_is_refused(start):
    with pytest.raises(MalformedError, match="431"):
        read_all(start + b"a" * 100_000)


def test_chunks_win_over_a_length_and_no_request_may_follow():
    reader = read_all(
        POST + b"Content-Length: 3\r\n" + CHUNKED[len(POST) :] + b"0\r\n\r\n" + HIDDEN
    )
    assert (reader.buffer, reader.keep_alive) == (HIDDEN, False)


def test_an_offer_to_upgrade_does_not_turn_a_body_into_a_request():
    fields = b"Connection: upgrade\r\nUpgrade: h2c\r\nContent-Length: %d\r\n\r\n" % len(HIDDEN)
    assert [each.body for each in http.compare(None, POST + fields + HIDDEN, 1)] == [HIDDEN]


@pytest.mark.parametrize(
    ("method", "examples"), [(None, http.REQUESTS), ("GET", http.RESPONSES)], ids=["in", "out"]
)
def test_unusual_but_sound_messages_are_read_as_h11_reads_them(method, examples):
    for data in examples:
        ours = http.compare(method, data, 1)
        assert len(ours) == len(http.read_h11(method, data))
        assert ours[-1].trailers is not None


def test_nothing_that_is_read_is_read_differently_by_h11():
    rng, seeds = random.Random(0), list(http.seeds())
    for _ in range(4000):
        data = bytearray(rng.choice(seeds))
        data[1] = rng.randrange(40)
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(2, len(data))
            if rng.random() < 0.3:
                at = data.find(b"\n", at) + 1 or at
            data[at : at + rng.choice((0, 0, 1, 2))] = rng.choice((b"", *INSERTS))
        http.check(bytes(data))


def test_what_is_written_cannot_hold_a_second_message():
    with pytest.raises(ProxyError, match="line break"):
        encode_head(b"GET / HTTP/1.1", [(b"A", b"b\r\n\r\n" + HIDDEN)])
    for data in (b"", b"abc"):
        with pytest.raises(ProxyError, match="Content-Length"):
            BodyWriter(2).encode(data)
