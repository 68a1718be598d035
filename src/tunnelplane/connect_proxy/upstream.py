"""Reaching a destination: directly, or through a gateway."""

import socket
from collections.abc import AsyncIterator, Mapping
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager, closing
from typing import Final

import trio

from tunnelplane.config.addresses import Address
from tunnelplane.connect_proxy.streams import Watcher
from tunnelplane.core.carry import Carrier
from tunnelplane.core.connection import Connection
from tunnelplane.core.tunnel import State, Tunnel
from tunnelplane.forwards.tunnels import Caller, Target
from tunnelplane.net.nurseries import open_background
from tunnelplane.net.sockets import describe, dial, dial_remedy, prepare
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.errors import DialFailedError

DIAL_SECONDS: Final = 10.0


class Upstream:
    """The proxy's dialler, which goes through the gateway where a route says so."""

    def __init__(self, connection: Connection | None, routes: Mapping[Address, Target]) -> None:
        self._connection = connection
        self._routes = routes

    def reach(
        self, destination: Address, watcher: Watcher
    ) -> AbstractAsyncContextManager[socket.socket]:
        """A connected socket for `watcher` to join. Raises a TunnelplaneError."""
        if self._connection and (target := self._routes.get(destination)):
            return _through_gateway(self._connection, target, watcher)
        return _directly(destination)


@asynccontextmanager
async def _directly(destination: Address) -> AsyncIterator[socket.socket]:
    remedy = "check the destination's name and port"
    try:
        with trio.fail_after(DIAL_SECONDS):
            sock = await dial(*destination)
    except trio.TooSlowError:
        raise DialFailedError(f"no answer within {DIAL_SECONDS:g} s", remedy) from None
    except UnicodeError:
        raise DialFailedError("the host's name is not valid", remedy) from None
    except OSError as error:
        raise DialFailedError(describe(error), dial_remedy(error, remedy)) from None
    with sock:
        yield sock


@asynccontextmanager
async def _through_gateway(
    connection: Connection, target: Target, watcher: Watcher
) -> AsyncIterator[socket.socket]:
    """A socket pair joins the stream to the tunnel, so that the pump moves every byte."""
    caller = Caller(connection, target.to_open(pb.TunnelOpen.TCP))
    session = await caller.get_session()
    near, far = map(prepare, socket.socketpair())

    def on_done(tunnel: Tunnel) -> None:
        # A socket pair has no reset. After a failure `far` stays open, so that it shows no EOF.
        if tunnel.failure and tunnel.failure.is_normal:
            far.close()
        elif watcher.pipe:
            watcher.scope.cancel()

    with near, far, far.dup() as copy:
        async with open_background() as nursery, AsyncExitStack() as stack:
            carrier = stack.enter_context(closing(Carrier(nursery, on_done)))
            carrier.carry(tunnel := caller.open(session), copy)
            await tunnel.wait_while(State.OPENING)
            if tunnel.failure and not tunnel.failure.is_normal:
                raise tunnel.failure.to_error()
            yield near
            if watcher.finished:
                # The client may leave now, while its last bytes are still on their way.
                patience = connection.context.resume_grace + DIAL_SECONDS
                with trio.CancelScope(relative_deadline=patience, shield=True):
                    await tunnel.wait_closed()
