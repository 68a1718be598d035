"""A CONNECT stream, at either end, and joining it to a socket."""

import socket

import trio

from tunnelplane.core.pump import Ending, Pipe, Stream
from tunnelplane.net.sockets import set_reset_on_close
from tunnelplane.wire.grpc import Headers


class Watcher:
    """A stream's handler. Its scope is cancelled when the stream is reset or its link ends."""

    def __init__(self) -> None:
        self.scope = trio.CancelScope()
        self.answered = trio.Event()
        self.status = b""
        self.detail = ""
        self.pipe: Pipe | None = None

    def on_headers(self, headers: Headers) -> None:
        self.status = dict(headers).get(b":status", b"")
        self.answered.set()

    def on_message(self, message: bytes) -> None:
        """A raw stream has none."""

    def on_end(self, trailers: Headers | None, detail: str) -> None:
        self.detail = detail
        self.scope.cancel()

    @property
    def finished(self) -> bool:
        end = self.pipe.end if self.pipe else None
        return end is not None and end.ending is Ending.FINISHED

    async def join(self, stream: Stream, sock: socket.socket) -> None:
        """Carry bytes until both sides end. After any other end, closing `sock` resets it."""
        stopped = trio.Event()
        set_reset_on_close(sock, True)
        self.pipe = pipe = stream.open_pipe(sock, lambda: stopped.set() if pipe.end else None)
        try:
            await stopped.wait()
        finally:
            if self.finished:
                set_reset_on_close(sock, False)
            pipe.close()
