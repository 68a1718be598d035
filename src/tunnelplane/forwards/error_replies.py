"""Telling a local database client why its tunnel could not be opened."""

import socket
from contextlib import suppress
from typing import Final

import trio

from tunnelplane.net.socket_stream import EagerStream
from tunnelplane.net.sockets import set_reset_on_close
from tunnelplane.wire.closes import Close
from tunnelplane.wire.database_errors import (
    POSTGRES_HEAD_BYTES,
    POSTGRES_NO_ENCRYPTION,
    asks_for_encryption,
    error_reply,
)

# For a client to say its first words, read the reply and leave.
REPLY_SECONDS: Final = 5.0
# One for GSSAPI and one for TLS.
_MAX_ENCRYPTION_REQUESTS: Final = 2
_MAX_READS_AFTER_REPLY: Final = 64


async def send_error_reply(sock: socket.socket, protocol: str, close: Close, taken: int) -> None:
    """`taken` is how many of the client's bytes the tunnel has already read."""
    stream = EagerStream(sock)
    with trio.move_on_after(REPLY_SECONDS), suppress(trio.BrokenResourceError, OSError):
        if protocol == "postgres":
            await _decline_encryption(stream, taken)
        error = close.to_error()
        await stream.send_all(error_reply(protocol, error.cause, error.remedy))
        set_reset_on_close(sock, False)
        sock.shutdown(socket.SHUT_WR)
        # Closing with unread bytes would reset it, and might wipe the reply.
        for _ in range(_MAX_READS_AFTER_REPLY):
            if not await stream.receive_some():
                return


async def _decline_encryption(stream: EagerStream, taken: int) -> None:
    for _ in range(_MAX_ENCRYPTION_REQUESTS):
        head = b""
        while (missing := POSTGRES_HEAD_BYTES - taken - len(head)) > 0:
            if not (data := await stream.receive_some(missing)):
                return
            head += data
        # Bytes that the tunnel took are gone. Only such a request is as short as its own head.
        if not (asks_for_encryption(head) or 0 < taken <= POSTGRES_HEAD_BYTES):
            return
        await stream.send_all(POSTGRES_NO_ENCRYPTION)
        taken = 0
