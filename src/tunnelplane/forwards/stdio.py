"""One tunnel on standard input and output, as ssh's ProxyCommand wants."""

import os
import socket
import stat
import sys
from contextlib import ExitStack, suppress
from typing import Final

import trio
from trio.to_thread import run_sync

from tunnelplane.core.connection import Connection
from tunnelplane.core.tunnel import Tunnel
from tunnelplane.forwards.explainer import Explainer
from tunnelplane.forwards.tunnels import Caller, Target
from tunnelplane.net.nurseries import open_background
from tunnelplane.net.sockets import describe
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.errors import DeniedError, TunnelplaneError
from tunnelplane.wire.limits import MAX_FRAME_BYTES

_STDIN: Final = 0
_STDOUT: Final = 1


async def forward_stdio(connection: Connection, target: Target) -> None:
    """Raises a TunnelplaneError unless the tunnel ends cleanly."""
    session = await connection.first_session()
    with ExitStack() as stack:
        for descriptor in (_STDIN, _STDOUT):
            _unblock(descriptor, stack)
        request = target.to_open(pb.TunnelOpen.TCP)
        tunnel = stack.enter_context(Caller(connection, request).open(session))
        try:
            async with open_background() as nursery:
                nursery.start_soon(_send_input, tunnel)
                await _write_output(tunnel)
                close = await tunnel.wait_closed()
        except DeniedError:
            assert tunnel.failure
            close = await Explainer(connection, request).explain(tunnel.failure)
        except OSError as error:
            cause = f"standard input or output failed: {describe(error)}"
            tunnel.reset(closes.reset(cause))
            raise TunnelplaneError(cause, "check the program at the other end of it") from error
    if not close.is_normal:
        raise close.to_error()


def _unblock(descriptor: int, stack: ExitStack) -> None:
    """A terminal stays blocking, since the shell and our own log share it."""
    if sys.platform != "win32" and not os.isatty(descriptor):
        stack.callback(os.set_blocking, descriptor, os.get_blocking(descriptor))
        os.set_blocking(descriptor, False)


def _is_socket(descriptor: int) -> bool:
    return stat.S_ISSOCK(os.fstat(descriptor).st_mode)


async def _send_input(tunnel: Tunnel) -> None:
    # Why sending failed shows in the tunnel's close.
    with suppress(TunnelplaneError):
        while data := await _read_input():
            await tunnel.send_all(data)
        tunnel.endpoint.write_eof()


async def _read_input() -> bytes:
    if sys.platform == "win32":  # There, only a socket can be waited for.
        return await run_sync(os.read, _STDIN, MAX_FRAME_BYTES, abandon_on_cancel=True)
    while True:
        # A regular file cannot be waited for, and need not be.
        with suppress(PermissionError):
            await trio.lowlevel.wait_readable(_STDIN)
        with suppress(BlockingIOError):
            return os.read(_STDIN, MAX_FRAME_BYTES)


async def _write_output(tunnel: Tunnel) -> None:
    while rest := memoryview(await tunnel.receive()):
        while rest:
            try:
                rest = rest[await _write(rest) :]
            except BlockingIOError:
                await trio.lowlevel.wait_writable(_STDOUT)
    _end_output()


async def _write(data: memoryview) -> int:
    if sys.platform == "win32":
        return await run_sync(os.write, _STDOUT, data, abandon_on_cancel=True)
    return os.write(_STDOUT, data)


def _end_output() -> None:
    if _is_socket(_STDOUT):
        with socket.socket(fileno=os.dup(_STDOUT)) as sock, suppress(OSError):
            sock.shutdown(socket.SHUT_WR)
    else:
        if sys.platform != "win32":
            os.set_blocking(_STDOUT, True)
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), _STDOUT)
