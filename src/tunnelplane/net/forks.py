"""Keeping our sockets from a forked child.

A child that held them would keep ports bound and connections open after its parent had closed
them, and could change their options as it exits.
"""

import functools
import os
import socket
import sys
import weakref

_sockets: weakref.WeakSet[socket.socket] = weakref.WeakSet()
# Our commands never fork with a socket open, so they are spared the cost.
_guarding = False


@functools.cache
def guard() -> None:
    """From now on, the sockets given to `note` do not reach a child."""
    global _guarding
    if sys.platform != "win32":
        _guarding = True
        os.register_at_fork(after_in_child=_let_go)


def note(sock: socket.socket) -> None:
    if _guarding:
        _sockets.add(sock)


def _let_go() -> None:
    """Each number stays taken, so that a late close cannot hit a file of the child's own."""
    if descriptors := [sock.fileno() for sock in _sockets if sock.fileno() >= 0]:
        with open(os.devnull, "rb") as nowhere:
            for descriptor in descriptors:
                os.dup2(nowhere.fileno(), descriptor, inheritable=False)
    _sockets.clear()
