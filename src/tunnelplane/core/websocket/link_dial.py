"""An end's handshake for a link inside a WebSocket, and what a wrongly set up front must change."""

import ssl
from typing import Any, Final

import trio
from trio_websocket import wrap_client_stream

from tunnelplane.config.addresses import Address, WebSocketAddress
from tunnelplane.core.websocket.handshake import HandshakeError, HeadStream, shaking_hands
from tunnelplane.core.websocket.local import LocalWebSocket
from tunnelplane.net.socket_stream import EagerStream
from tunnelplane.net.sockets import DialError
from tunnelplane.net.tls import system_context

_ROUTE: Final = "have the front pass this path to the gateway's websocket.listen"
_UPGRADE: Final = (
    "have the front pass on Upgrade and Connection over HTTP/1.1 (in nginx, proxy_http_version"
    " and proxy_set_header); if it has TLS, write wss://; and check proxy_protocol on both sides"
)
_BEHIND: Final = "start the gateway, and have the front reach its websocket.listen without TLS"
_REMEDIES: Final = {
    0: "give the address of a web front or of websocket.listen, with wss:// only if it has TLS",
    **dict.fromkeys((301, 302, 307, 308), "give the URL that the front redirects to"),
    **dict.fromkeys((400, 426), _UPGRADE),
    **dict.fromkeys((401, 403), f"{_ROUTE}, with no login of its own"),
    404: f"give the gateway's websocket.path, and {_ROUTE}",
    **dict.fromkeys((502, 503, 504), _BEHIND),
}


async def upgrade(transport: EagerStream, gateway: WebSocketAddress) -> LocalWebSocket:
    """Raises DialError."""
    stream = await _secure(transport, gateway.host) if gateway.secure else transport
    head = HeadStream(stream)
    # It takes any stream, but is annotated for sockets alone.
    untyped: Any = head
    host = str(Address(*gateway)).removesuffix(":443" if gateway.secure else ":80")
    try:
        async with shaking_hands() as nursery:
            await wrap_client_stream(nursery, untyped, host, gateway.path)
    except HandshakeError as error:
        cause = f"{error} with HTTP {error.status}" if error.status else str(error)
        raise DialError(cause, _REMEDIES.get(error.status, _ROUTE)) from None
    return LocalWebSocket(transport, stream, head.rest or b"", client=True)


async def _secure(transport: EagerStream, host: str) -> trio.abc.Stream:
    context = await trio.to_thread.run_sync(system_context, abandon_on_cancel=True)
    # The link's own TLS shows whether it was cut short.
    stream = trio.SSLStream(transport, context, server_hostname=host, https_compatible=True)
    try:
        await stream.do_handshake()
    except trio.BrokenResourceError as error:
        if isinstance(cause := error.__cause__, ssl.SSLCertVerificationError):
            raise DialError(
                f"the front's certificate is not trusted: {cause.verify_message}",
                "add its CA to the system's store or SSL_CERT_FILE; --ca is for the gateway's own",
            ) from None
        raise DialError("no TLS handshake with the front", "if it has none, write ws://") from None
    return stream
