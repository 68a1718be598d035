"""Joining sockets to tunnels, and closing each the way that its tunnel ended."""

import socket
import struct
import sys
from collections.abc import Callable
from typing import Final

import trio

from tunnelplane.core.tunnel import Tunnel
from tunnelplane.net.sockets import set_reset_on_close
from tunnelplane.wire.limits import MAX_FRAME_BYTES

_POLL_SECONDS: Final = 0.01
# A reset wipes what the kernel has not sent, which may be the peer's last words.
_FLUSH_BEFORE_RESET_SECONDS: Final = 0.5
# Closing a socket that still receives resets it, so its peer gets time to read and stop.
_LINGER_SECONDS: Final = 1.0
_MAX_LINGER_SECONDS: Final = 600.0


class Carrier:
    """The tunnels of one listener or terminator that are joined to sockets. It owns both.

    A tunnel gets a task only if its socket must be flushed or must linger. `on_done` is called
    once the tunnel is released and its socket closed. Call `close` before `nursery` ends.

    `on_failed_open` may take the socket of a tunnel that never reached a backend, by returning
    True. It then owns that socket, and `on_done` is not called.
    """

    def __init__(
        self,
        nursery: trio.Nursery,
        on_done: Callable[[Tunnel], None],
        on_failed_open: Callable[[Tunnel, socket.socket], bool] | None = None,
    ) -> None:
        self.sockets: dict[Tunnel, socket.socket] = {}
        self._nursery = nursery
        self._on_done = on_done
        self._on_failed_open = on_failed_open
        self._stopped = False

    def carry(self, tunnel: Tunnel, sock: socket.socket) -> None:
        set_reset_on_close(sock, True)
        self.sockets[tunnel] = sock
        if tunnel.failure or self._stopped:
            self._close_socket(tunnel)
        else:
            tunnel.on_closed = self._on_closed
            tunnel.endpoint.attach(sock)

    def close(self) -> None:
        """Reset the tunnels that are open. Those that have closed belong to a task."""
        self._stopped = True
        for tunnel in [tunnel for tunnel in self.sockets if not tunnel.failure]:
            tunnel.on_closed = None
            self._close_socket(tunnel)

    def _on_closed(self, tunnel: Tunnel) -> None:
        assert tunnel.failure
        sock = self.sockets[tunnel]
        if tunnel.carries_datagrams:
            self._close_socket(tunnel)
        elif not tunnel.failure.is_normal:
            if (
                self._on_failed_open
                and _failed_to_open(tunnel)
                and self._on_failed_open(tunnel, sock)
            ):
                tunnel.release()
                del self.sockets[tunnel]
            else:
                self._nursery.start_soon(self._flush_and_close, tunnel, sock)
        else:
            _take_back(tunnel, sock)
            if _still_sending(sock):
                self._nursery.start_soon(self._linger_and_close, tunnel, sock)
            else:
                self._close_socket(tunnel)

    async def _flush_and_close(self, tunnel: Tunnel, sock: socket.socket) -> None:
        try:
            # The kernel gives no event when its send queue is empty.
            with trio.move_on_after(_FLUSH_BEFORE_RESET_SECONDS):
                while not tunnel.endpoint.end and (tunnel.endpoint.queued or _unsent_bytes(sock)):
                    await trio.sleep(_POLL_SECONDS)
            _take_back(tunnel, sock)
        finally:
            self._close_socket(tunnel)

    async def _linger_and_close(self, tunnel: Tunnel, sock: socket.socket) -> None:
        start = trio.current_time()
        try:
            while _still_sending(sock):
                patience = _MAX_LINGER_SECONDS if _unsent_bytes(sock) else _LINGER_SECONDS
                if trio.current_time() - start > patience:
                    return
                with trio.move_on_after(_LINGER_SECONDS):
                    await trio.lowlevel.wait_readable(sock)
        finally:
            self._close_socket(tunnel)

    def _close_socket(self, tunnel: Tunnel) -> None:
        # The reset of an open tunnel, when its owner stops, is not news to that owner.
        report = tunnel.failure is not None
        tunnel.release()
        self.sockets.pop(tunnel).close()
        if report:
            self._on_done(tunnel)


def _failed_to_open(tunnel: Tunnel) -> bool:
    """Whether it ended before a backend's first byte, with its socket in good order."""
    endpoint = tunnel.endpoint
    has_received = endpoint.counts().delivered or endpoint.queued or endpoint.position().fin
    return (tunnel.refused or not tunnel.was_open) and not has_received and not endpoint.end


def _take_back(tunnel: Tunnel, sock: socket.socket) -> None:
    """Take the socket back from the pump, and settle whether closing it will reset it."""
    # Once the fin is delivered a reset tells nothing, and could only destroy data.
    if tunnel.finished or tunnel.endpoint.position().fin:
        set_reset_on_close(sock, False)
    tunnel.release()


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
