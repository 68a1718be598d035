"""Reading HTTP/1 messages from the bytes of one connection.

Only this decides where a message ends. The parsers see one head at a time, and never a body.
"""

import math
import re
from typing import Final

from tunnelplane.wire.http.headers import MAX_HEADER_BYTES, Fields
from tunnelplane.wire.http.heads import MalformedError, ParsedHead, parse_request, parse_response
from tunnelplane.wire.http.messages import has_body
from tunnelplane.wire.http.paths import MAX_TARGET_BYTES
from tunnelplane.wire.limits import KIB

# For a head, a chunk's first line, or trailers, while its end has not come.
_MAX_UNFINISHED_BYTES: Final = MAX_HEADER_BYTES + MAX_TARGET_BYTES + 2 * KIB
_BLANK_LINE: Final = re.compile(rb"\n\r?\n")
_CHUNK_LINE: Final = re.compile(rb"([0-9A-Fa-f]{1,20})(?:;[^\r\n]*|[ \t]*)\r\n")


class MessageReader:
    """A reader of one side's messages: a head, its body until `ended`, and then the next head.

    Its methods return nothing until enough has been fed, and raise MalformedError.
    """

    __slots__ = (
        "_after_chunk",
        "_chunked",
        "_in_trailers",
        "_left",
        "_searched",
        "buffer",
        "ended",
        "keep_alive",
        "trailers",
    )

    def __init__(self) -> None:
        # What has been fed and not yet read.
        self.buffer = b""
        self.ended = True
        # Whether another message may follow this one.
        self.keep_alive = True
        self.trailers: Fields = []
        self._chunked = self._after_chunk = self._in_trailers = False
        # Of the body, or of the present chunk.
        self._left: float = 0
        # How much of the buffer is known not to hold the end that is being looked for.
        self._searched = 0

    def feed(self, data: bytes) -> None:
        """b"" is the end of the connection, which only some bodies may end with."""
        self.buffer += data
        if not data and self._left == math.inf:
            self._left = len(self.buffer)
            self.ended = not self.buffer

    def read_request(self) -> ParsedHead | None:
        if (data := self._take_head()) is None:
            return None
        head = parse_request(data)
        self._begin_body(head, head.body_length())
        return head

    def read_response(self, method: str) -> ParsedHead | None:
        """The next head, an interim one too, in answer to a request with `method`."""
        if (data := self._take_head()) is None:
            return None
        head = parse_response(data)
        length: float | None = head.body_length()
        if head.status < 200:
            return head
        if not has_body(method, head.status):
            length = 0
        elif length == 0 and b"content-length" not in head.control:
            length = math.inf
        self._begin_body(head, length)
        return head

    def read_whole_body(self, most: int) -> bytes | None:
        """The body, if its length is known and at most `most`, and all of it is here."""
        if self._chunked or self._left > min(most, len(self.buffer)):
            return None
        return self.read_body()

    def read_body(self) -> bytes:
        """What has arrived of the body, maybe nothing."""
        if self.ended:
            return b""
        if self._chunked:
            return self._read_chunks()
        size = int(min(self._left, len(self.buffer)))
        data, self.buffer = self.buffer[:size], self.buffer[size:]
        self._left -= size
        self.ended = not self._left
        return data

    def switch_protocol(self) -> None:
        """After a 101: all that follows is one body, which ends with the connection."""
        self._chunked = self.ended = self.keep_alive = False
        self._left = math.inf

    def _begin_body(self, head: ParsedHead, length: float | None) -> None:
        control = head.control
        self._chunked, self._left, self.ended = length is None, length or 0, length == 0
        self.trailers = []
        self.keep_alive = not (
            head.version < b"1.1"
            or length == math.inf
            or head.lists(b"connection", b"close")
            # Another reader might have gone by the length (RFC 9112, 6.1).
            or (b"transfer-encoding" in control and b"content-length" in control)
        )

    def _take_head(self) -> bytes | None:
        if not self.buffer:
            return None
        # Such as TLS, whose sender would wait for an answer.
        if self.buffer[0] <= 0x20:
            raise MalformedError
        return self._take_lines()

    def _take_lines(self) -> bytes | None:
        buffer = self.buffer
        if (blank := _BLANK_LINE.search(buffer, self._searched)) is None:
            self._wait_for_more()
            return None
        end = blank.end()
        self.buffer, self._searched = buffer[end:], 0
        return buffer[:end]

    def _wait_for_more(self) -> None:
        if len(self.buffer) > _MAX_UNFINISHED_BYTES:
            raise MalformedError(431)
        self._searched = max(len(self.buffer) - 2, 0)

    def _read_chunks(self) -> bytes:
        pieces: list[bytes] = []
        try:
            if not self._in_trailers:
                self._take_chunks(pieces)
            if self._in_trailers:
                self._take_trailers()
        except MalformedError:
            # What came before the fault goes first. The next call meets the fault again.
            if not pieces:
                raise
        return b"".join(pieces)

    def _take_chunks(self, pieces: list[bytes]) -> None:
        buffer, at = self.buffer, 0
        try:
            while at < len(buffer) and not self._in_trailers:
                if self._left:
                    pieces.append(piece := buffer[at : at + int(self._left)])
                    at += len(piece)
                    self._left -= len(piece)
                elif self._after_chunk:
                    if not b"\r\n".startswith(ending := buffer[at : at + 2]):
                        raise MalformedError
                    if len(ending) < 2:
                        return
                    at, self._after_chunk = at + 2, False
                elif buffer.find(b"\n", at + self._searched) < 0:
                    break
                elif line := _CHUNK_LINE.match(buffer, at):
                    at, self._left, self._searched = line.end(), int(line[1], 16), 0
                    self._after_chunk, self._in_trailers = bool(self._left), not self._left
                else:
                    raise MalformedError
        finally:
            self.buffer = buffer[at:]
        if not self._in_trailers:
            self._wait_for_more()

    def _take_trailers(self) -> None:
        buffer = self.buffer
        if buffer.startswith((b"\r\n", b"\n")):
            self.buffer, self._searched = buffer.partition(b"\n")[2], 0
        elif lines := self._take_lines():
            try:
                head = parse_response(b"HTTP/1.1 200 OK\r\n" + lines)
                head.body_length()
            except MalformedError:
                self.buffer = buffer
                raise
            self.trailers = head.fields
        else:
            return
        self.ended, self._in_trailers = True, False
