"""WebSocket backends."""

import ssl
from base64 import b64encode
from collections.abc import Iterator
from contextlib import contextmanager
from string import punctuation
from typing import Any
from urllib.parse import SplitResult, quote, unquote_to_bytes, urlsplit

import trio
from trio_websocket import wrap_client_stream

from tunnelplane.backends.end import TerminatorEnd
from tunnelplane.backends.hosts.monitor import DIAL_SECONDS
from tunnelplane.backends.sockets import dial_failure, dialling
from tunnelplane.core.websocket.handshake import HandshakeError, HeadStream, shaking_hands
from tunnelplane.core.websocket.local import LocalWebSocket
from tunnelplane.core.websocket.records import RecordTunnel
from tunnelplane.core.websocket.relay import closing_gently, relay
from tunnelplane.net.socket_stream import EagerStream
from tunnelplane.net.tls import system_context
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.http.errors import ProxyError
from tunnelplane.wire.http.headers import Fields, field_value
from tunnelplane.wire.http.paths import Target
from tunnelplane.wire.websocket import encode_subprotocol
from tunnelplane.wire.websocket_upgrade import (
    Upgrade,
    format_of,
    passing_fields,
    refusal,
    to_headers,
)


async def join_websocket(end: TerminatorEnd, request: pb.TunnelOpen) -> None:
    """Dial, accept or refuse, and carry the tunnel to its end."""
    tunnel = end.tunnel
    try:
        upgrade, records = Upgrade.from_open(request), RecordTunnel(tunnel, format_of(request))
    except ProxyError as error:
        end.refuse(closes.denied(error.cause, error.remedy))
        return
    deadline = trio.current_time() + DIAL_SECONDS
    sock = None
    with _dialling(end, deadline):
        sock = await end.dial()
    if sock is None:
        return
    end.has_written = True
    async with closing_gently(sock) as transport:
        subprotocol = None
        with _dialling(end, deadline):
            head = HeadStream(stream := await _secure(end, transport))
            subprotocol = await _shake_hands(end, head, upgrade)
        if subprotocol is None:
            transport.close()
            return
        if upgrade.subprotocols:
            await records.send_records(encode_subprotocol(subprotocol))
        with tunnel:
            await relay(records, LocalWebSocket(transport, stream, head.rest or b"", client=True))


@contextmanager
def _dialling(end: TerminatorEnd, deadline: float) -> Iterator[None]:
    """Turn a failure of the dial, TLS or the upgrade into the tunnel's refusal."""
    try:
        with dialling(end, deadline):
            yield
    except trio.BrokenResourceError as error:
        end.refuse(_tls_failure(end, error.__cause__))
    except ProxyError as error:
        end.refuse(dial_failure(end, error.cause))
    except HandshakeError as error:
        name = end.backend.name
        close = refusal(name, error.status) if error.status else dial_failure(end, str(error))
        end.refuse(close)


def _tls_failure(end: TerminatorEnd, error: BaseException | None) -> closes.Close:
    if not isinstance(error, ssl.SSLCertVerificationError):
        return dial_failure(end, "the TLS handshake failed")
    return closes.dial_failed(
        f"backend {end.backend.name}: untrusted certificate: {error.verify_message}",
        "name its CA's file in SSL_CERT_FILE at the service, and dial a name that it holds",
    )


async def _secure(end: TerminatorEnd, stream: EagerStream) -> trio.abc.Stream:
    backend = end.backend
    if not backend.url.startswith("wss:"):
        return stream
    # A close frame marks a WebSocket's end, so TLS need not.
    context = system_context()
    tls = trio.SSLStream(
        stream, context, server_hostname=backend.address.host, https_compatible=True
    )
    await tls.do_handshake()
    return tls


async def _shake_hands(end: TerminatorEnd, head: HeadStream, upgrade: Upgrade) -> str:
    """Returns the subprotocol, which may be empty."""
    backend = end.backend
    url = urlsplit(backend.url)
    host = url.netloc.rpartition("@")[2]
    # It takes any stream, but is annotated for sockets alone.
    stream: Any = head
    async with shaking_hands() as nursery:
        opened = await wrap_client_stream(
            nursery,
            stream,
            host if host.isascii() else str(backend.address),
            _resource(url, upgrade.target),
            subprotocols=upgrade.subprotocols,
            extra_headers=upgrade.fields + _added_fields(url, upgrade.fields, end.tunnel.caller),
        )
    end.accept(to_headers(passing_fields(opened.handshake_headers)))
    return opened.subprotocol or ""


def _resource(url: SplitResult, target: Target) -> str:
    """The caller's path goes below the URL's, and its query after the URL's."""
    path = quote(url.path, safe=punctuation) or "/"
    if target.path != "/":
        path = path.rstrip("/") + target.path
    if not url.query:
        return path + target.query
    return f"{path}?{quote(url.query, safe=punctuation)}{target.query.replace('?', '&', 1)}"


def _added_fields(url: SplitResult, given: Fields, caller: str) -> Fields:
    added = [(b"X-Aether-Caller-Topic", caller.encode())] if caller else []
    if url.username is not None and field_value(given, b"authorization") is None:
        secret = unquote_to_bytes(f"{url.username}:{url.password or ''}")
        added.append((b"Authorization", b"Basic " + b64encode(secret)))
    return added
