"""Our Python parsers. Each gives a sound result or its own kind of error, whatever it is fed."""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from urllib.parse import unquote

import hpack

from tunnelplane.cluster.brokers import envelopes
from tunnelplane.config import addresses
from tunnelplane.wire import globs, topics, websocket
from tunnelplane.wire.grpc import Status
from tunnelplane.wire.header_blocks import BlockDecoder, BlockTooLarge
from tunnelplane.wire.http import headers as http_headers
from tunnelplane.wire.http import paths as http_paths
from tunnelplane.wire.http.errors import ProxyError
from tunnelplane.wire.limits import MAX_HEADER_BLOCK_BYTES


def _text(data: bytes) -> str:
    return data.decode(errors="replace")


def topic(data: bytes) -> None:
    with suppress(topics.TopicError):
        assert str(topics.parse_topic(_text(data), wildcard=True)) == _text(data)


def glob(data: bytes) -> None:
    pattern, _, text = _text(data).partition("\n")
    with suppress(globs.GlobError):
        globs.check_scope_pattern(pattern)
    assert globs.topic_matches(pattern, text) or not globs.matches(pattern, text)


def address(data: bytes) -> None:
    try:
        parsed = addresses.parse_listen_address(_text(data))
    except ValueError:
        return
    assert addresses.parse_address(str(parsed)) == parsed


def request_target(data: bytes) -> None:
    try:
        target = http_paths.parse_target(_text(data))
    except ProxyError:
        return
    assert target.path.startswith("/") and not target.path.startswith("//")
    assert ".." not in unquote(target.path).replace("\\", "/").split("/")
    assert all("!" <= character <= "~" for character in str(target))


def header_fields(data: bytes) -> None:
    with suppress(ProxyError):
        fields = http_headers.check_fields(line.partition(b":")[::2] for line in data.split(b"|"))
        http_headers.content_length(fields)
        for name, value in http_headers.end_to_end(fields):
            assert name and not set(name + value) & set(b"\r\n\0")


def grpc_status(data: bytes) -> None:
    code, _, message = data.partition(b" ")
    status = Status.from_trailers([(b"grpc-status", code), (b"grpc-message", message)])
    assert Status.from_trailers(status.to_trailers()).message == status.message.strip()


def websocket_records(data: bytes) -> None:
    setup = int.from_bytes(data[:1])
    format = websocket.Format(bool(setup & 1), bool(setup & 2), bool(setup & 4))
    decoder = websocket.Decoder(format)
    decoder.buffer += data[1:]
    with suppress(websocket.RecordError):
        if setup & 8:
            decoder.next_subprotocol()
        while (message := decoder.next()) is not None:
            if not isinstance(message, websocket.CloseFrame):
                assert format.encode(message) in data


def broker_message(data: bytes) -> None:
    with suppress(envelopes.UnreadableMessage):
        envelopes.unpack_message(data)


def header_block(data: bytes) -> None:
    """Repeated up to the limit on its size, a block costs no more than a few of the usual kind."""
    with suppress(hpack.HPACKError, BlockTooLarge):
        fields = BlockDecoder().decode(data, raw=True)
        assert (b"", b"") in fields or fields == hpack.Decoder().decode(data, raw=True)
    largest = data * (MAX_HEADER_BLOCK_BYTES // max(len(data), 1))
    # The fuzzer's instrumentation slows both alike.
    usual = hpack.Encoder().encode([(b"x-name", b"value" * 20, True)] * 100)
    assert _decoding_seconds(largest) < 10 * _decoding_seconds(usual)


def _decoding_seconds(block: bytes) -> float:
    times = []
    for _ in range(2):
        began = time.thread_time()
        with suppress(hpack.HPACKError, BlockTooLarge):
            BlockDecoder().decode(block, raw=True)
        times.append(time.thread_time() - began)
    return min(times)


# The first byte of an input chooses among these.
PARSERS: dict[Callable[[bytes], None], list[bytes]] = {
    topic: [b"sv::pg", b"ag::prod::app::1", b"us::u::w"],
    glob: [b"api::GET /v1/*\napi::GET /v1/a", b"[^a-c]?\\*\nxy*"],
    address: [b"[::1]:80", b"db.example.com:5432", b":1"],
    request_target: [b"/v1/a/../b%2f%2e%2e;x?q=1#f", b"//a\\b/%252e"],
    header_fields: [b"Connection: a, b|a: 1|Content-Length: 12|Transfer-Encoding: chunked"],
    grpc_status: [b"7 denied%20%C3%A9"],
    websocket_records: [b"\x0d\0\0\0\2\xffa\0\0\0\3\1hi\0\0\0\4\xfe\x03\xe8x"],
    header_block: [b"\x20", b"\x82", b"\x40\x01a\x83\x00\x00\x1f"],
    broker_message: [b"\x92\x01\xa1g\x93\x01\xa1a\xc4\x01b"],
}


def seeds() -> Iterator[bytes]:
    for number, examples in enumerate(PARSERS.values()):
        for example in examples:
            yield bytes([number]) + example


def check(data: bytes) -> None:
    list(PARSERS)[int.from_bytes(data[:1]) % len(PARSERS)](data[1:])
