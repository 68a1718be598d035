"""Joining a stream socket to a tunnel, and closing it the way the tunnel ended."""

import socket
import struct
import sys
from typing import Final

import trio

from tunnelplane.core.tunnel import Tunnel
from tunnelplane.net.sockets import set_reset_on_close
from tunnelplane.wire import closes
from tunnelplane.wire.limits import MAX_FRAME_BYTES

_POLL_SECONDS: Final = 0.01
# A reset wipes what the kernel has not sent, which may be the peer's last words.
_FLUSH_BEFORE_RESET_SECONDS: Final = 0.5
# Closing a socket that still receives resets it, so its peer gets time to read and stop.
_LINGER_SECONDS: Final = 1.0
_MAX_LINGER_SECONDS: Final = 600.0


async def carry(tunnel: Tunnel, sock: socket.socket) -> closes.Close:
    """Run `tunnel` on `sock` to its end, then release the one and close the other."""
    with sock:
        set_reset_on_close(sock, True)
        with tunnel:
            tunnel.endpoint.attach(sock)
            close = await tunnel.run()
            if not close.is_normal:
                await _flush(tunnel, sock)
            # Once the fin is delivered a reset tells nothing, and could only destroy data.
            delivered_all = tunnel.endpoint.position().fin
        if delivered_all:
            set_reset_on_close(sock, False)
        if close.is_normal:
            await _linger(sock)
    return close


async def _flush(tunnel: Tunnel, sock: socket.socket) -> None:
    with trio.move_on_after(_FLUSH_BEFORE_RESET_SECONDS):
        while not tunnel.endpoint.end and (tunnel.queued or _unsent_bytes(sock)):
            await trio.sleep(_POLL_SECONDS)


async def _linger(sock: socket.socket) -> None:
    start = trio.current_time()
    while _still_sending(sock):
        patience = _MAX_LINGER_SECONDS if _unsent_bytes(sock) else _LINGER_SECONDS
        if trio.current_time() - start > patience:
            return
        with trio.move_on_after(_LINGER_SECONDS):
            await trio.lowlevel.wait_readable(sock)


def _still_sending(sock: socket.socket) -> bool:
    try:
        return bool(sock.recv(MAX_FRAME_BYTES // 4))
    except BlockingIOError:
        return True
    except OSError:
        return False


def _unsent_bytes(sock: socket.socket) -> int:
    if sys.platform == "linux":
        import fcntl
        import termios

        return int(struct.unpack("i", fcntl.ioctl(sock, termios.TIOCOUTQ, bytes(4)))[0])
    return 0
