"""A loopback proxy that passes bytes to its clients at a fixed rate."""

import socket
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

from testbed.processes import LOOPBACK
from testbed.sockets import KIB, Backend

SEGMENT_BYTES = 1448


class SlowLink(Backend):
    """A context manager. Like a modem with a short queue, it leaves the rest with the sender."""

    def __init__(self, target_port, bits_per_second):
        super().__init__(self._carry)
        self._target_port = target_port
        self._bytes_per_second = bits_per_second / 8

    def _carry(self, near):
        with socket.socket() as far, ThreadPoolExecutor(1) as pool:
            far.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 * KIB)
            far.setsockopt(socket.IPPROTO_TCP, socket.TCP_MAXSEG, SEGMENT_BYTES)
            far.connect((LOOPBACK, self._target_port))
            for end in (near, far):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            pool.submit(_copy, near, far, float("inf"))
            _copy(far, near, self._bytes_per_second)


def _copy(source, sink, bytes_per_second):
    due = 0.0
    with suppress(OSError):
        while data := source.recv(SEGMENT_BYTES):
            # A sleep that overruns is made up for, but idle time is not saved up.
            due = max(due, time.monotonic() - 0.005) + len(data) / bytes_per_second
            time.sleep(max(due - time.monotonic(), 0))
            sink.sendall(data)
    for end in (source, sink):
        with suppress(OSError):
            end.shutdown(socket.SHUT_RDWR)
