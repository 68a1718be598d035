"""A WebSocket's opening handshake, as a TunnelOpen and its answer carry it. No I/O."""

import re
from collections.abc import Iterable, Mapping
from typing import Final, NamedTuple

from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.closes import Close, dial_failed
from tunnelplane.wire.errors import DeniedError, QuotaError, TunnelplaneError, UnavailableError
from tunnelplane.wire.http.errors import Kind, failure
from tunnelplane.wire.http.headers import Fields, check_fields, end_to_end, field_text
from tunnelplane.wire.http.identity import is_identity_header
from tunnelplane.wire.http.paths import Target, parse_target
from tunnelplane.wire.websocket import Format

MAX_SUBPROTOCOLS: Final = 64
# Browsers cannot set headers, so applications put whole tokens here.
MAX_SUBPROTOCOL_BYTES: Final = 8192

_TOKEN: Final = re.compile(r"[!#$%&'*+.^_`|~0-9A-Za-z-]+")
# Each hop shakes hands by itself.
_OWN_TO_A_HOP: Final = re.compile(rb"sec-websocket-.*|host|content-length|expect", re.IGNORECASE)
# In every spelling that CGI, WSGI and PHP give the same variable.
_AUTH_PREFIX: Final = re.compile(rb"x[\W_]auth[\W_]", re.IGNORECASE)
_REFUSED: Final = "the upgrade was refused with HTTP "
_REFUSAL_STATUS: Final = re.compile(_REFUSED + r"([45]\d\d)$")
_STATUSES: Final = {DeniedError: 403, QuotaError: 429, UnavailableError: 503}


class Upgrade(NamedTuple):
    """A caller's WebSocket handshake request."""

    target: Target
    fields: Fields
    subprotocols: tuple[str, ...]

    @classmethod
    def checked(
        cls, path: str, fields: Iterable[tuple[bytes, bytes]], subprotocols: Iterable[str]
    ) -> "Upgrade":
        """Without the headers that a caller may not set. Raises ProxyError."""
        names = tuple(filter(None, map(str.strip, subprotocols)))
        if len(names) > MAX_SUBPROTOCOLS or sum(map(len, names)) > MAX_SUBPROTOCOL_BYTES:
            cause = f"subprotocols exceed {MAX_SUBPROTOCOLS} names or {MAX_SUBPROTOCOL_BYTES} bytes"
            raise failure(Kind.PAYLOAD_TOO_LARGE, cause, "offer fewer")
        if not all(map(_TOKEN.fullmatch, names)):
            remedy = "keep spaces, commas and other separators out of it"
            raise failure(Kind.DECODE_FAILED, "a subprotocol's name is malformed", remedy)
        own = [
            (name, value)
            for name, value in passing_fields(fields)
            if not is_identity_header(name) and not _AUTH_PREFIX.match(name)
        ]
        return cls(parse_target(path), own, names)

    @classmethod
    def from_open(cls, request: pb.TunnelOpen) -> "Upgrade":
        """Raises ProxyError."""
        subprotocols = request.metadata.get("subprotocols", "").split(",")
        if request.HasField("websocket"):
            headers = request.websocket.headers
            return cls.checked(request.websocket.path, from_headers(headers), subprotocols)
        pairs = (pair.partition("=") for pair in request.metadata.get("headers", "").split(";"))
        fields = [
            (name.strip().encode(), value.encode()) for name, equals, value in pairs if equals
        ]
        return cls.checked("/", fields, subprotocols)

    def write_to(self, request: pb.TunnelOpen) -> None:
        """In both forms, since a caller cannot know which one the terminator reads."""
        request.websocket.path = str(self.target)
        request.websocket.headers.extend(to_headers(self.fields))
        request.metadata["ws_framing"] = "tagged"
        if self.subprotocols:
            request.metadata["subprotocols"] = ",".join(self.subprotocols)
        # The base form cannot escape `;`: what follows one would become a header of its own.
        if pairs := [b"=".join(field) for field in self.fields if b";" not in field[1]]:
            request.metadata["headers"] = field_text(b";".join(pairs))


def format_of(request: pb.TunnelOpen) -> Format:
    """The records that a stamped open asks for. Raises ProxyError."""
    tagged = _choice(request.metadata, "ws_framing", "tagged") == "tagged"
    text = _choice(request.metadata, "ws_message_kind", "binary", "text") == "text"
    extended = tagged and request.HasField("websocket") and request.stamp.caller_extended
    return Format(tagged, text, extended)


def _choice(metadata: Mapping[str, str], key: str, *known: str) -> str:
    value = metadata.get(key, "").strip().lower()
    if value and value not in known:
        remedy = f"use {' or '.join(known)}, or leave it out"
        raise failure(Kind.DECODE_FAILED, f"{key} is {value[:40]!r}", remedy)
    return value


def passing_fields(fields: Iterable[tuple[bytes, bytes]]) -> Fields:
    """Those of a handshake's request or response that cross the tunnel. Raises ProxyError."""
    fields = end_to_end(check_fields(fields))
    return [field for field in fields if not _OWN_TO_A_HOP.fullmatch(field[0])]


def to_headers(fields: Fields) -> list[pb.Header]:
    return [pb.Header(name=name, value=value) for name, value in fields]


def from_headers(headers: Iterable[pb.Header]) -> Fields:
    return [(header.name, header.value) for header in headers]


def refusal(backend: str, status: int) -> Close:
    return dial_failed(
        f"backend {backend}: {_REFUSED}{status}",
        "check the path, headers and Origin that the backend wants",
    )


def status_for(error: TunnelplaneError) -> int:
    """The status with which a listener fails its handshake: the backend's own, if it gave one."""
    if found := _REFUSAL_STATUS.search(error.cause):
        return int(found[1])
    return next((code for kind, code in _STATUSES.items() if isinstance(error, kind)), 502)
