"""Which header lists make an HTTP/2 request malformed (RFC 9113, 8.1 to 8.3)."""

import re
from typing import Final

from tunnelplane.wire.grpc import Headers

_NAME: Final = re.compile(rb"[!-9;-@\[-~]+")
_BAD_IN_VALUE: Final = re.compile(rb"[\0\r\n]")
_LENGTH: Final = re.compile(rb"[0-9]{1,18}")
_OF_A_CONNECTION: Final = frozenset(
    (b"connection", b"keep-alive", b"proxy-connection", b"transfer-encoding", b"upgrade")
)
_REQUIRED: Final = frozenset((b":method", b":scheme", b":path"))
_OF_A_CONNECT: Final = frozenset((b":method", b":authority"))


def is_valid_request(headers: Headers) -> bool:
    count = next((at for at, (name, _) in enumerate(headers) if name[:1] != b":"), len(headers))
    pseudo, fields = dict(headers[:count]), headers[count:]
    if pseudo.get(b":method") == b"CONNECT":
        is_complete = pseudo.keys() == _OF_A_CONNECT
    else:
        is_complete = pseudo.keys() - {b":authority"} == _REQUIRED
    lengths = {value for name, value in fields if name == b"content-length"}
    return (
        is_complete
        and len(pseudo) == count
        and all(pseudo[name] for name in pseudo.keys() & _REQUIRED)
        and all(map(_is_valid_value, pseudo.values()))
        and len(lengths) <= 1
        and all(map(_LENGTH.fullmatch, lengths))
        and is_valid_trailers(fields)
    )


def is_valid_trailers(fields: Headers) -> bool:
    return all(
        _NAME.fullmatch(name)
        and name not in _OF_A_CONNECTION
        and _is_valid_value(value)
        and (name != b"te" or value.lower() == b"trailers")
        for name, value in fields
    )


def content_length(request: Headers) -> int | None:
    """The length that a valid request states, if any."""
    value = dict(request).get(b"content-length")
    return None if value is None else int(value)


def _is_valid_value(value: bytes) -> bool:
    return not _BAD_IN_VALUE.search(value) and value == value.strip(b" \t")
