"""What a gateway's file says of the proxies and balancers in front of its listeners."""

from typing import Annotated

from tunnelplane.config.addresses import parse_websocket_path
from tunnelplane.config.admin import Network
from tunnelplane.config.errors import BadValue
from tunnelplane.config.values import ListenOrOff, Section


class Front(Section, frozen=True, kw_only=True):
    """The keys that say where one listener finds its clients' addresses."""

    trusted_proxies: tuple[Network, ...] = ()
    proxy_protocol: bool = False
    forwarded_for: bool = False

    def __post_init__(self) -> None:
        if self.proxy_protocol and self.forwarded_for:
            remedy = "keep proxy_protocol behind a TCP front, or forwarded_for behind an HTTP one"
            raise BadValue("a client's address has only one source", remedy, key="forwarded_for")
        if self.trusted_proxies and not (self.proxy_protocol or self.forwarded_for):
            remedy = "set proxy_protocol or forwarded_for beside it"
            raise BadValue("does nothing by itself", remedy, key="trusted_proxies")
        if not self.trusted_proxies and (self.proxy_protocol or self.forwarded_for):
            raise BadValue("is missing", "list the front's addresses", key="trusted_proxies")


class WebSocketListener(Front, frozen=True, kw_only=True):
    """Where a gateway takes links inside WebSockets."""

    listen: ListenOrOff = None
    path: Annotated[str, parse_websocket_path] = "/"
