"""Tunnels to services behind NAT, with identity, ACL and audit.

`connect` is for Trio, `tunnelplane.aio.connect` for asyncio, and `tunnelplane.sync.connect` for
blocking code. Each name is imported when it is first used, so that a command loads only its own.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from tunnelplane.version import VERSION as __version__

__all__ = [
    "Client",
    "DatagramFlow",
    "DeniedError",
    "DialFailedError",
    "Headers",
    "ProxyError",
    "QuotaError",
    "Response",
    "ServiceEntry",
    "StreamedResponse",
    "TunnelResetError",
    "TunnelStream",
    "TunnelplaneError",
    "UnavailableError",
    "WebSocket",
    "WebSocketClosedError",
    "__version__",
    "aio",
    "connect",
    "sync",
]

if TYPE_CHECKING:
    from tunnelplane import aio, sync
    from tunnelplane.client.api import Client, connect
    from tunnelplane.client.http.requests import Headers, Response, StreamedResponse
    from tunnelplane.client.listing import ServiceEntry
    from tunnelplane.client.streams import DatagramFlow, TunnelStream
    from tunnelplane.client.websocket import WebSocket
    from tunnelplane.wire.errors import (
        DeniedError,
        DialFailedError,
        QuotaError,
        TunnelplaneError,
        TunnelResetError,
        UnavailableError,
    )
    from tunnelplane.wire.http.errors import ProxyError
    from tunnelplane.wire.websocket import WebSocketClosedError
else:
    # The lightest first.
    _HOMES = (
        ".wire.errors",
        ".wire.http.errors",
        ".wire.websocket",
        ".client.streams",
        ".client.listing",
        ".client.http.requests",
        ".client.api",
    )

    def __getattr__(name: str) -> object:
        if name in ("aio", "sync"):
            return import_module(f".{name}", __name__)
        if name in __all__:
            for home in _HOMES:
                if value := getattr(import_module(home, __name__), name, None):
                    globals()[name] = value
                    return value
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
