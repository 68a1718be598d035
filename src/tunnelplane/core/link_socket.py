"""The socket of a link to a gateway: direct or through a proxy, plain or inside a WebSocket."""

import socket
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, closing

import trio

from tunnelplane.config.addresses import Address, UnixAddress, WebSocketAddress
from tunnelplane.config.proxies import ProxyUrl
from tunnelplane.core.connection_failures import unreachable
from tunnelplane.net.proxies.dial import dial_through
from tunnelplane.net.socket_stream import EagerStream
from tunnelplane.net.sockets import describe, dial, dial_unix


@asynccontextmanager
async def open_link_socket(
    gateway: Address, proxy: ProxyUrl | None, seconds: float
) -> AsyncIterator[socket.socket]:
    """Raises UnavailableError unless it is connected within `seconds`."""
    async with AsyncExitStack() as stack:
        address, deadline = Address(*gateway), trio.current_time() + seconds
        try:
            with trio.fail_at(deadline):
                if isinstance(gateway, UnixAddress):
                    sock = await dial_unix(gateway.path)
                else:
                    sock = await (dial_through(proxy, address) if proxy else dial(*address))
            stack.enter_context(sock)
            if isinstance(gateway, WebSocketAddress):
                # They are slow to import, and most links do without.
                from tunnelplane.core.websocket.link import carry_link
                from tunnelplane.core.websocket.link_dial import upgrade

                transport = stack.enter_context(closing(EagerStream(sock)))
                with trio.fail_at(deadline):
                    websocket = await upgrade(transport, gateway)
                sock = await stack.enter_async_context(carry_link(websocket))
        except trio.TooSlowError:
            via = f" through proxy {proxy}" if proxy else ""
            raise unreachable(gateway, f"no answer{via} within {seconds:g} s") from None
        except OSError as error:
            raise unreachable(gateway, describe(error), error) from error
        yield sock
