"""The limits on what a client's message may hold, checked before protobuf reads it.

A message costs time for each field, and each text may be matched, echoed or logged. So only a
body may be large. A field that is added to the .proto has a limit without being named here.
"""

from functools import cache
from typing import Any, Final, NamedTuple

from google.protobuf.message import DecodeError

from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.limits import KIB, MAX_ID_BYTES, MAX_MESSAGE_BYTES

MAX_FIELDS: Final = 4096
MAX_TEXT_BYTES: Final = KIB
# All the fields that we read, but for bodies.
MAX_HEAD_BYTES: Final = 256 * KIB

_BODIES: Final = ("body", "data", "payload")
# With maps and bytes, these have only the limit of the whole head until their readers apply theirs.
_LONG_TEXTS: Final = ("path", "detail", "message", "json_schema")
# What a refusal needs, to reach its sender and the audit log.
_NAMING: Final = ("tunnel_id", "request_id", "target_topic")
_VARINT, _LENGTH_DELIMITED = 0, 2
_FIXED_SIZES: Final = {1: 8, 3: 0, 4: 0, 5: 4}


class OverLimit(DecodeError):
    """A message past a limit. `stub` has its kind, and its id and target if those came first."""

    def __init__(self, cause: str, stub: pb.UpstreamMessage) -> None:
        super().__init__(cause)
        self.cause = cause
        self.remedy = "send fewer or shorter fields"
        self.stub = stub


class _Field(NamedTuple):
    name: str
    limit: int
    inner: "dict[int, _Field] | None"
    # A header or a map's entry, which is not worth entering while it is short.
    is_pair: bool


@cache
def _fields_of(descriptor: Any) -> dict[int, _Field]:
    fields = {}
    for field in descriptor.fields:
        inner, limit = field.message_type, MAX_TEXT_BYTES
        if inner or field.name in _BODIES:
            limit = MAX_MESSAGE_BYTES
        elif field.type == field.TYPE_BYTES or field.name in _LONG_TEXTS or _is_pair(descriptor):
            limit = MAX_HEAD_BYTES
        is_pair = bool(inner) and _is_pair(inner)
        fields[field.number] = _Field(field.name, limit, inner and _fields_of(inner), is_pair)
    return fields


def _is_pair(descriptor: Any) -> bool:
    return descriptor is pb.Header.DESCRIPTOR or bool(descriptor.GetOptions().map_entry)


_UPSTREAM: Final = _fields_of(pb.UpstreamMessage.DESCRIPTOR)


def parse_upstream(encoded: bytes) -> pb.UpstreamMessage:
    """Raises DecodeError, or OverLimit."""
    check_upstream(encoded)
    return pb.UpstreamMessage.FromString(encoded)


def check_upstream(encoded: bytes) -> None:
    """Raises DecodeError, or OverLimit."""
    if len(encoded) > MAX_TEXT_BYTES:
        _Scan(encoded).walk(0, len(encoded), _UPSTREAM, 0)


def check_unread(encoded: bytes) -> None:
    """The same for a message that our .proto leaves out."""
    if len(encoded) > MAX_FIELDS:
        _Scan(encoded).walk(0, len(encoded), {}, 0)


class _Scan:
    """One pass over the tags and lengths of a message. It stops at the first limit."""

    __slots__ = ("_data", "_fields_left", "_head_left", "_kind", "_names")

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._fields_left = MAX_FIELDS
        self._head_left = MAX_HEAD_BYTES
        self._kind = ""
        self._names: dict[str, slice] = {}

    def walk(self, at: int, end: int, known: dict[int, _Field], depth: int) -> None:
        while at < end:
            self._fields_left -= 1
            if self._fields_left < 0:
                raise self._over(f"the message has more than {MAX_FIELDS} fields")
            tag, at = self._varint(at, end)
            wire_type = tag & 7
            if wire_type == _LENGTH_DELIMITED:
                size, at = self._varint(at, end)
                if at + size <= end and (field := known.get(tag >> 3)):
                    self._take(field, at, size, depth)
                at += size
            elif wire_type == _VARINT:
                at = self._varint(at, end)[1]
            elif wire_type in _FIXED_SIZES:
                at += _FIXED_SIZES[wire_type]
            else:
                break
        if at != end:
            raise DecodeError("a field is malformed")

    def _take(self, field: _Field, at: int, size: int, depth: int) -> None:
        if field.inner is not None and not (field.is_pair and size <= 2 * MAX_ID_BYTES):
            if not depth:
                self._kind, self._names = field.name, {}
            self.walk(at, at + size, field.inner, depth + 1)
        elif field.name not in _BODIES:
            if depth == 1 and field.name in _NAMING:
                self._names[field.name] = slice(at, at + min(size, 2 * MAX_ID_BYTES))
            if size > field.limit:
                raise self._over(f"{field.name} is longer than {field.limit} bytes")
            self._head_left -= size
            if self._head_left < 0:
                raise self._over(f"the message exceeds {MAX_HEAD_BYTES} bytes without its body")

    def _varint(self, at: int, end: int) -> tuple[int, int]:
        data = self._data
        if at < end and data[at] < 0x80:
            return data[at], at + 1
        value = 0
        for index, byte in enumerate(data[at : min(at + 10, end)]):
            value |= (byte & 0x7F) << 7 * index
            if byte < 0x80:
                # A number can be padded to ten bytes, which take as long as several fields.
                self._fields_left -= index // 2
                return value, at + index + 1
        raise DecodeError("a number is malformed")

    def _over(self, cause: str) -> OverLimit:
        names = {name: self._data[at].decode(errors="ignore") for name, at in self._names.items()}
        members: dict[str, Any] = {self._kind: names} if self._kind else {}
        return OverLimit(cause, pb.UpstreamMessage(**members))
