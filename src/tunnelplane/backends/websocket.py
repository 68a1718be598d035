"""WebSocket backends."""

import functools
import os
import ssl
from base64 import b64encode
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from string import punctuation
from urllib.parse import SplitResult, quote, unquote_to_bytes, urlsplit

import trio
from trio_websocket import WebSocketConnection, wrap_client_stream

from tunnelplane.backends.inbound import InboundTunnel
from tunnelplane.backends.sockets import DIAL_SECONDS, dial_failure
from tunnelplane.core.websocket.records import RecordTunnel
from tunnelplane.core.websocket.relay import closing_gently, relay
from tunnelplane.core.websocket.transport import HandshakeError, Transport
from tunnelplane.net.sockets import describe
from tunnelplane.net.tls import (
    TlsSettings,
    ssl_context,
)
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.errors import TunnelplaneError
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


async def join_websocket(tunnel: InboundTunnel, request: pb.TunnelOpen) -> None:
    try:
        upgrade, records = Upgrade.from_open(request), RecordTunnel(tunnel, format_of(request))
    except ProxyError as error:
        tunnel.refuse(closes.denied(error.cause, error.remedy))
        return
    deadline = trio.current_time() + DIAL_SECONDS
    stream = None
    with _dialling(tunnel, deadline):
        stream = trio.SocketStream(trio.socket.from_stdlib_socket(await tunnel.dial()))
    if stream is None:
        return
    async with closing_gently(stream) as nursery:
        local = None
        with _dialling(tunnel, deadline):
            transport = Transport(await _secure(tunnel, stream), nursery, client=True)
            local = await _shake_hands(tunnel, transport, upgrade)
        if local is None:
            stream.socket.close()
            return
        nursery.start_soon(tunnel.run)
        if upgrade.subprotocols:
            with suppress(TunnelplaneError):
                await tunnel.send_all(encode_subprotocol(local.subprotocol or ""))
        with tunnel:
            await relay(records, local, transport)


@contextmanager
def _dialling(tunnel: InboundTunnel, deadline: float) -> Iterator[None]:
    """Turn a failure within the block into the tunnel's refusal."""
    try:
        with tunnel.until_closed() as scope:
            scope.deadline = deadline
            yield
    except OSError as error:
        tunnel.refuse(dial_failure(tunnel, describe(error), error))
    except trio.BrokenResourceError as error:
        tunnel.refuse(_tls_failure(tunnel, error.__cause__))
    except ProxyError as error:
        tunnel.refuse(dial_failure(tunnel, error.cause))
    except HandshakeError as error:
        name = tunnel.choice.backend.name
        close = refusal(name, error.status) if error.status else dial_failure(tunnel, str(error))
        tunnel.refuse(close)
    else:
        if scope.cancelled_caught and not tunnel.failure:
            tunnel.refuse(dial_failure(tunnel, f"no answer within {DIAL_SECONDS:g} s"))


def _tls_failure(tunnel: InboundTunnel, error: BaseException | None) -> closes.Close:
    if not isinstance(error, ssl.SSLCertVerificationError):
        return dial_failure(tunnel, "the TLS handshake failed")
    return closes.dial_failed(
        f"backend {tunnel.choice.backend.name}: untrusted certificate: {error.verify_message}",
        "name its CA's file in SSL_CERT_FILE at the service, and dial a name that it holds",
    )


@functools.lru_cache(maxsize=1)
def _tls_context(ca_file: str | None) -> ssl.SSLContext:
    """Loading the system's CAs is slow, so it is done again only for another SSL_CERT_FILE."""
    return ssl_context(TlsSettings(server=False))


async def _secure(tunnel: InboundTunnel, stream: trio.SocketStream) -> trio.abc.Stream:
    backend = tunnel.choice.backend
    if not backend.url.startswith("wss:"):
        return stream
    # A close frame marks a WebSocket's end, so TLS need not.
    context = _tls_context(os.environ.get("SSL_CERT_FILE"))
    tls = trio.SSLStream(
        stream, context, server_hostname=backend.address.host, https_compatible=True
    )
    await tls.do_handshake()
    return tls


async def _shake_hands(
    tunnel: InboundTunnel, transport: Transport, upgrade: Upgrade
) -> WebSocketConnection:
    backend = tunnel.choice.backend
    url = urlsplit(backend.url)
    host = url.netloc.rpartition("@")[2]
    local = await transport.shake_hands(
        wrap_client_stream,
        host if host.isascii() else str(backend.address),
        _resource(url, upgrade.target),
        subprotocols=upgrade.subprotocols,
        extra_headers=upgrade.fields + _added_fields(url, upgrade.fields, tunnel.caller),
    )
    tunnel.accept(to_headers(passing_fields(local.handshake_headers)))
    return local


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
