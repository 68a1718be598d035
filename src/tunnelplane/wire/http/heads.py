"""Parsing one whole HTTP/1 head.

httptools parses the usual head. It refuses some that are harmless and that real programs send,
such as one with its own method, bare line feeds or a repeated length. h11 judges those.
"""

import re
from typing import TYPE_CHECKING, Final

import httptools

from tunnelplane.wire.http.headers import Fields

if TYPE_CHECKING:
    import h11

# httptools would also take other protocols' first lines.
_REQUEST_LINE: Final = re.compile(rb"([A-Z]+) ([!-~]+) HTTP/(1\.[01])\r\n")
_STATUS_LINE: Final = re.compile(rb"HTTP/(1\.[01]) ([1-9]\d\d)(?: [ -~]*)?\r\n")
_CONTROL_NAMES: Final = frozenset(
    b"connection content-length expect host te transfer-encoding upgrade".split()
)
_MAX_LENGTH_DIGITS: Final = 20


class MalformedError(Exception):
    """Bytes that are not HTTP/1, with a server's status for them. It never quotes them."""

    def __init__(self, status: int = 400) -> None:
        super().__init__(status)
        self.status = status


class ParsedHead:
    """A head as it arrived. A request has no `status`, and a response no `method` or `target`."""

    __slots__ = ("control", "fields", "method", "status", "target", "version")

    def __init__(self, version: bytes, method: bytes, target: bytes, status: int) -> None:
        self.version, self.method, self.target, self.status = version, method, target, status
        self.fields: Fields = []
        # The values of the fields that steer the connection, by their names in lower case.
        self.control: dict[bytes, list[bytes]] = {}

    def on_header(self, name: bytes, value: bytes) -> None:
        value = value.rstrip(b" \t")
        self.fields.append((name, value))
        if (name := name.lower()) in _CONTROL_NAMES:
            self.control.setdefault(name, []).append(value)

    def lists(self, name: bytes, token: bytes) -> bool:
        """Whether a control field has `token` among its values. Both are in lower case."""
        for value in self.control.get(name, ()):
            if token in (value := value.lower()) and token in map(bytes.strip, value.split(b",")):
                return True
        return False

    def body_length(self) -> int | None:
        """What its fields announce, or None for chunks. Raises MalformedError."""
        lengths = self.control.get(b"content-length")
        if lengths and len(lengths[0]) > _MAX_LENGTH_DIGITS:
            raise MalformedError
        if codings := self.control.get(b"transfer-encoding"):
            if len(codings) > 1 or codings[0].lower() != b"chunked":
                raise MalformedError(501)
            return None
        return int(lengths[0]) if lengths else 0


def parse_request(data: bytes) -> ParsedHead:
    """Raises MalformedError."""
    if line := _REQUEST_LINE.match(data):
        head = ParsedHead(line[3], line[1], line[2], 0)
        if (
            _feed(httptools.HttpRequestParser(head), data)
            and len(head.control.get(b"host", ())) == 1
        ):
            return head
    import h11

    return _parse_unusual(h11.Connection(h11.SERVER), data)


def parse_response(data: bytes) -> ParsedHead:
    """Raises MalformedError."""
    if line := _STATUS_LINE.match(data):
        head = ParsedHead(line[1], b"", b"", int(line[2]))
        if _feed(httptools.HttpResponseParser(head), data):
            return head
    import h11

    parser = h11.Connection(h11.CLIENT)
    # Whether a 101 was asked for is for the head's reader to judge.
    parser.send(h11.Request(method="GET", target="/", headers=[("Host", "a"), ("Upgrade", "a")]))
    return _parse_unusual(parser, data)


def _feed(parser: httptools.HttpRequestParser | httptools.HttpResponseParser, data: bytes) -> bool:
    try:
        parser.feed_data(data)
    except httptools.HttpParserUpgrade:
        pass
    except httptools.HttpParserError:
        return False
    return True


def _parse_unusual(parser: "h11.Connection", data: bytes) -> ParsedHead:
    import h11

    parser.receive_data(data)
    try:
        event = parser.next_event()
    except h11.RemoteProtocolError as error:
        raise MalformedError(error.error_status_hint) from None
    if isinstance(event, h11.Request):
        head = ParsedHead(event.http_version, event.method, event.target, 0)
    elif isinstance(event, h11.Response | h11.InformationalResponse):
        head = ParsedHead(event.http_version, b"", b"", event.status_code)
    else:
        raise MalformedError
    for name, value in event.headers.raw_items():
        head.on_header(name, value)
    return head
