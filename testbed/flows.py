"""Steady traffic both ways on a connection, checked as it arrives and by checksum at the end."""

import contextlib
import hashlib
import itertools
import random
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

from testbed.processes import wait_until
from testbed.sockets import KIB, connect

BLOCK = 16 * KIB
PAUSE = 0.005
OUTAGE = 100.0  # Seconds. A flow may have to outwait a server's restart on a busy machine.
_SEEDS = itertools.count()


class _Direction:
    def __init__(self, source, sink, finishing, pool):
        self._seed = next(_SEEDS)
        self._sent, self._received = hashlib.sha256(), hashlib.sha256()
        self.arrived = 0
        self.sending = pool.submit(self._send, source, finishing)
        self.receiving = pool.submit(self._receive, sink)

    def _send(self, source, finishing):
        """Whether the source was reset. A socket tells only one of its readers and writers."""
        blocks = random.Random(self._seed)
        try:
            while not finishing.wait(PAUSE):
                self._sent.update(block := blocks.randbytes(BLOCK))
                source.sendall(block)
            source.shutdown(socket.SHUT_WR)
        except ConnectionResetError:
            return True
        except OSError:
            pass
        return False

    def _receive(self, sink):
        """Whether the sink was reset."""
        blocks, due = random.Random(self._seed), b""
        try:
            while data := sink.recv(BLOCK):
                if len(due) < len(data):
                    due += blocks.randbytes(BLOCK)
                in_order = due.startswith(data)
                assert in_order, f"wrong bytes after {self.arrived}"
                due = due[len(data) :]
                self._received.update(data)
                self.arrived += len(data)
        except ConnectionResetError:
            return True
        return False

    @property
    def whole(self):
        return self._sent.digest() == self._received.digest()


class Flow(contextlib.ExitStack):
    """A connection that enters at `port` and comes out at `listener`."""

    def __init__(self, port, listener):
        super().__init__()
        client = self.enter_context(connect(port))
        server = self.enter_context(listener.accept())
        pool = self.enter_context(ThreadPoolExecutor(4))
        self._finishing = threading.Event()
        for end in (client, server):
            end.settimeout(OUTAGE)
            self.callback(_interrupt, end)
        self.callback(self._finishing.set)
        self._up = _Direction(client, server, self._finishing, pool)
        self._down = _Direction(server, client, self._finishing, pool)

    def assert_moves(self):
        for direction in (self._up, self._down):
            goal = direction.arrived + 8 * BLOCK
            wait_until(
                lambda d=direction, goal=goal: d.arrived > goal or d.receiving.done(), "bytes"
            )
            assert not direction.receiving.done(), f"ended; reset: {direction.receiving.result()}"

    def finish(self):
        """Half-close both ends. Returns `whole` or `reset`, and fails on any other ending."""
        self._finishing.set()
        up, down = self._up, self._down
        client_reset = up.sending.result() | down.receiving.result()
        server_reset = down.sending.result() | up.receiving.result()
        assert server_reset or up.whole, "the server saw a clean end to a cut stream"
        assert client_reset or down.whole, "the client saw a clean end to a cut stream"
        return "reset" if client_reset or server_reset else "whole"

    def assert_resets(self):
        """Both ends are told, with no help from the test."""
        for direction in (self._up, self._down):
            direction.receiving.result(OUTAGE)
        assert self.finish() == "reset"


def _interrupt(end):
    with contextlib.suppress(OSError):
        end.shutdown(socket.SHUT_RDWR)
