"""The echo that `tunnelplane probe` measures against."""

from contextlib import suppress

from tunnelplane.backends.end import TerminatorEnd
from tunnelplane.backends.sockets import dial_failure
from tunnelplane.net.sockets import describe
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.errors import TunnelplaneError


async def serve_echo(end: TerminatorEnd) -> None:
    """Accept a tunnel without dialling its backend, and send back all that it carries."""
    tunnel, echo = end.tunnel, pb.Echo()
    if error := end.known_dial_error():
        echo.unhealthy.CopyFrom(dial_failure(end, describe(error), error).to_message(""))
    end.accept(echo=echo)
    with suppress(TunnelplaneError):
        while data := await tunnel.receive():
            if tunnel.carries_datagrams:
                tunnel.endpoint.write(data)
            else:
                await tunnel.send_all(data)
        tunnel.endpoint.write_eof()
    await tunnel.wait_closed()
