"""Our HTTP/1 reader against h11. It may refuse more, but what it reads, h11 must read the same.

An input's first byte chooses the side, and its second how the rest is cut into reads.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import h11

from tunnelplane.wire.http.headers import Fields
from tunnelplane.wire.http.heads import MalformedError
from tunnelplane.wire.http.reader import MessageReader

# None is the server's side. The others are the method that a client has sent.
SIDES = (None, "GET", "HEAD")
_CHUNKS = b"Transfer-Encoding: chunked\r\n\r\n3;a=b\r\none\r\nA \r\n0123456789\r\n0\r\n"
REQUESTS = (
    b"GET /a?b HTTP/1.1\r\nHost: a\r\nEmpty:\r\nA:  b c \r\n\r\n" * 2,
    b"POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 3\r\n\r\noneGET / HTTP/1.0\r\n\r\n",
    b"PUT / HTTP/1.1\r\nHost: a\r\n" + _CHUNKS + b"Sum: 1\r\n\r\nGET / HTTP/1.0\r\n\r\n",
    b"PUT / HTTP/1.1\r\nHost: a\r\nConnection: upgrade\r\nUpgrade: h2c\r\n" + _CHUNKS + b"\r\n",
    b"own / HTTP/1.1\nHost: a\nContent-Length: 1, 1\nA: b\n c\nConnection: a, Close\n\n1",
)
RESPONSES = (
    b"HTTP/1.1 103 Hints\r\nLink: a\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length: 2\r\n\r\nok" * 2,
    b"HTTP/1.1 200 \r\n" + _CHUNKS + b"Sum: 1\r\n\r\nHTTP/1.1 304 No\r\nContent-Length: 2\r\n\r\n",
    b"HTTP/1.1 204\r\nEmpty: \r\n\r\nHTTP/1.0 200 OK\r\nConnection: keep-alive\r\n\r\nto the end",
    b"HTTP/1.1 200 OK\r\nContent-Length: 1\r\n" + _CHUNKS + b"\r\n",
)


@dataclass
class Message:
    """One message, as far as it could be read."""

    first_line: tuple[object, ...]
    fields: Fields
    body: bytes = b""
    trailers: Fields | None = None  # None until it has ended.


def read_ours(method: str | None, pieces: list[bytes]) -> list[Message]:
    reader, messages = MessageReader(), list[Message]()
    try:
        for piece in [*pieces, b""]:
            reader.feed(piece)
            while True:
                if messages and messages[-1].trailers is None:
                    while data := reader.read_body():
                        messages[-1].body += data
                    if not reader.ended:
                        break
                    messages[-1].trailers = reader.trailers
                if not reader.keep_alive:
                    return messages
                head = reader.read_response(method) if method else reader.read_request()
                if head is None:
                    break
                if head.status == 101:
                    return messages
                if not 0 < head.status < 200:
                    line = (head.status,) if method else (head.method, head.target)
                    messages.append(Message((head.version, *line), head.fields))
    except MalformedError:
        pass
    return messages


def read_h11(method: str | None, data: bytes) -> list[Message]:
    parser, messages = h11.Connection(h11.CLIENT if method else h11.SERVER), list[Message]()
    parser.receive_data(data)
    parser.receive_data(b"")
    try:
        while True:
            if method and parser.our_state is h11.IDLE:
                parser.send(h11.Request(method=method, target="/", headers=[("Host", "a")]))
                parser.send(h11.EndOfMessage())
            match event := parser.next_event():
                case h11.Request():
                    line = event.http_version, event.method, event.target
                    messages.append(Message(line, event.headers.raw_items()))
                case h11.Response():
                    status = event.http_version, event.status_code
                    messages.append(Message(status, event.headers.raw_items()))
                case h11.Data():
                    messages[-1].body += event.data
                case h11.EndOfMessage():
                    messages[-1].trailers = event.headers.raw_items()
                    if not method:
                        parser.send(
                            h11.Response(status_code=404, headers=[("Content-Length", "0")])
                        )
                        parser.send(h11.EndOfMessage())
                    parser.start_next_cycle()
                case h11.InformationalResponse():
                    pass
                case _:
                    return messages
    except h11.ProtocolError:
        return messages


def _plain(fields: Fields) -> Fields:
    """h11 gives a coding in lower case."""
    return [(n, v.lower() if n.lower() == b"transfer-encoding" else v) for n, v in fields]


def compare(method: str | None, data: bytes, size: int) -> list[Message]:
    ours = read_ours(method, [data[at : at + size] for at in range(0, len(data), size)])
    assert ours == read_ours(method, [data]), "the result depends on how the bytes arrive"
    theirs = read_h11(method, data)
    assert len(ours) <= len(theirs)
    for our, their in zip(ours, theirs, strict=False):
        assert (our.first_line, _plain(our.fields)) == (their.first_line, their.fields)
        if our.trailers is None:
            assert their.body.startswith(our.body)
        else:
            assert (our.body, _plain(our.trailers)) == (their.body, their.trailers)
    return ours


def seeds() -> Iterator[bytes]:
    for number, method in enumerate(SIDES):
        for example in RESPONSES if method else REQUESTS:
            yield bytes([number, 6]) + example


def check(data: bytes) -> None:
    if len(data) > 2:
        compare(SIDES[data[0] % len(SIDES)], data[2:], data[1] + 1)
