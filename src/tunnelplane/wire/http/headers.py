"""Header fields: their limits, which of them cross a proxy, and their two forms on the wire."""

import re
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from operator import attrgetter
from string import ascii_letters, digits
from typing import Final

from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.http.errors import Kind, failure
from tunnelplane.wire.limits import KIB

# In order, with repeats, and with the letter case that the sender used.
Fields = list[tuple[bytes, bytes]]
Head = pb.ProxyHttpRequest | pb.ProxyHttpResponse

# nginx takes 32 KiB by default, and Apache 100 fields.
MAX_HEADER_BYTES: Final = 64 * KIB
MAX_HEADER_FIELDS: Final = 256

_HOP_BY_HOP: Final = frozenset(
    b"connection keep-alive proxy-authenticate proxy-authorization proxy-connection"
    b" te trailer transfer-encoding upgrade".split()
)
# Stripping these from a name leaves nothing, which is a quicker test than a pattern's.
_TOKEN_BYTES: Final = (ascii_letters + digits + "!#$%&'*+.^_`|~-").encode()
_NAME_AND_VALUE: Final = attrgetter("name", "value")
_FORBIDDEN_IN_VALUE: Final = re.compile(rb"[\x00\n\x0b\x0c\r]")


class Headers(Mapping[str, str]):
    """A map of header fields that ignores case. Only `get_all` keeps repeated ones apart."""

    def __init__(self, fields: Fields) -> None:
        self._fields = tuple(fields)

    @cached_property
    def _values(self) -> dict[str, list[str]]:
        values: dict[str, list[str]] = {}
        for name, value in in_order(self):
            values.setdefault(name, []).append(value)
        return values

    def get_all(self, name: str) -> list[str]:
        return list(self._values.get(name.lower(), ()))

    def __getitem__(self, name: str) -> str:
        return ", ".join(self._values[name.lower()])

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        # Values may be secrets.
        return f"<Headers {', '.join(self)}>"


def in_order(headers: Headers) -> list[tuple[str, str]]:
    """Each field as it was sent, with its name in lower case."""
    return [(name.decode().lower(), field_text(value)) for name, value in headers._fields]


def is_token(name: bytes) -> bool:
    return bool(name) and not name.strip(_TOKEN_BYTES)


def frames_message(name: bytes) -> bool:
    """Whether only the sender of a message on one connection can get this field right."""
    return name.lower() in _HOP_BY_HOP or name.lower() in (b"host", b"content-length")


def check_fields(fields: Iterable[tuple[bytes, bytes]]) -> Fields:
    """The fields, without space around their values. Raises ProxyError."""
    checked: Fields = []
    size = 0
    for name, value in fields:
        size += len(name) + len(value)
        if size > MAX_HEADER_BYTES or len(checked) == MAX_HEADER_FIELDS:
            raise failure(
                Kind.PAYLOAD_TOO_LARGE,
                f"the headers exceed {MAX_HEADER_FIELDS} fields or {MAX_HEADER_BYTES} bytes",
                "send fewer or smaller headers",
            )
        if not name or name.strip(_TOKEN_BYTES) or _FORBIDDEN_IN_VALUE.search(value):
            raise failure(
                Kind.DECODE_FAILED,
                f"the header {name[:64].decode('latin-1')!r} is malformed",
                "keep spaces and colons out of its name, and line breaks out of its value",
            )
        checked.append((name, value.strip(b" \t")))
    return checked


def end_to_end(fields: Fields) -> Fields:
    """Without the fields that describe one connection, and those that Connection names."""
    kept: Fields = []
    named: set[bytes] = set()
    for field in fields:
        if (name := field[0].lower()) not in _HOP_BY_HOP:
            kept.append(field)
        elif name == b"connection":
            named.update(map(bytes.strip, field[1].lower().split(b",")))
        elif name == b"transfer-encoding":
            # RFC 9112, 6.3: a length beside it is void.
            named.add(b"content-length")
    if named <= _HOP_BY_HOP:
        return kept
    return [field for field in kept if field[0].lower() not in named]


def field_value(fields: Fields, lower_name: bytes) -> bytes | None:
    """The first value of a field."""
    for name, value in fields:
        if name.lower() == lower_name:
            return value
    return None


def content_length(fields: Fields) -> int | None:
    """Raises ProxyError unless there is at most one length, and it is a number."""
    values = {value for name, value in fields if name.lower() == b"content-length"}
    if not values:
        return None
    value = values.pop()
    if values or not value.isdigit() or len(value) > 18:
        raise failure(Kind.DECODE_FAILED, "Content-Length is malformed", "give one whole number")
    return int(value)


def read_fields(head: Head) -> Fields:
    """From the extension's list if there is one, else from the map. Raises ProxyError."""
    if head.header_list:
        return check_fields(map(_NAME_AND_VALUE, head.header_list))
    return check_fields((name.encode(), value.encode()) for name, value in head.headers.items())


def write_field_list(head: Head, fields: Fields) -> None:
    add = head.header_list.add
    for name, value in fields:
        add(name=name, value=value)


def write_field_map(head: Head, fields: Fields) -> None:
    """The base protocol's form, in which repeated fields are joined."""
    joined: dict[bytes, tuple[bytes, bytes]] = {}
    for name, value in fields:
        lower_name = name.lower()
        if lower_name not in joined:
            joined[lower_name] = name, value
        # Set-Cookie cannot be joined (RFC 9110, 5.3), so the first one stands.
        elif lower_name != b"set-cookie":
            name, earlier = joined[lower_name]
            joined[lower_name] = (
                name,
                earlier + (b"; " if lower_name == b"cookie" else b", ") + value,
            )
    headers = head.headers
    for name, value in joined.values():
        headers[name.decode()] = field_text(value)


def field_text(value: bytes) -> str:
    try:
        return value.decode()
    except UnicodeDecodeError:
        return value.decode("latin-1")
