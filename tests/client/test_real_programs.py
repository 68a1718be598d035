"""The library and the commands in programs that never close them, that fork, or lack Unix."""

import sys

import pytest

from testbed.processes import run
from testbed.sockets import Backend

START = """
import contextlib, os, socket, sys
import tunnelplane.sync

def echoes(sock):
    sock.sendall(b"ping")
    assert sock.recv(4) == b"ping"

options = dict(ca="ca.pem", api_key_file="caller.key")
stack = contextlib.ExitStack()
client = stack.enter_context(tunnelplane.sync.connect(sys.argv[1], **options))
address = stack.enter_context(client.forward("echo"))
echoes(held := socket.create_connection(address))
"""

FORK = """
leaving = os.fork()
if not leaving:
    echoes(socket.create_connection(address))
    with tunnelplane.sync.connect(sys.argv[1], **options) as own, own.forward("echo") as other:
        echoes(socket.create_connection(other))
    sys.exit(stack.close() if sys.argv[2] == "closes" else 0)
assert os.waitpid(leaving, 0)[1] == 0
echoes(held)

ours, theirs = socket.socketpair()
if not os.fork():
    ours.close()
    theirs.send(b"!")
    os._exit(len(theirs.recv(1)))
ours.recv(1)
stack.close()
socket.create_server(address).close()
with contextlib.suppress(ConnectionResetError):
    assert held.recv(1) == b""
"""

# Trio's own back end for Linux needs some of them, so it is loaded first.
WITHOUT_UNIX = """
import functools, os, signal, socket, subprocess, sys, trio
socket.socketpair = functools.partial(socket.socketpair, socket.AF_UNIX)
for module, names in {
    os: "O_CLOEXEC O_NONBLOCK memfd_create killpg getpgrp tcgetpgrp getuid geteuid fchmod fork",
    socket: "AF_UNIX MSG_EOR MSG_DONTWAIT MSG_NOSIGNAL TCP_NOTSENT_LOWAT TCP_KEEPIDLE TCP_INFO",
    signal: "SIGQUIT SIGUSR1 SIGUSR2 SIGWINCH SIGCHLD",
}.items():
    for name in names.split():
        vars(module).pop(name, None)
sys.modules.update(dict.fromkeys(["fcntl", "termios", "tunnelplane.core.native._pump"]))
import tunnelplane.aio, tunnelplane.cli.expose, tunnelplane.cli.forward, tunnelplane.cli.up
import tunnelplane.forwards.http.caller, tunnelplane.forwards.udp, tunnelplane.forwards.websocket
import tunnelplane.backends.http.terminator, tunnelplane.backends.websocket
import tunnelplane.core.sign_in, tunnelplane.forwards.stdio, tunnelplane.line_file
"""


@pytest.fixture(scope="module")
def python(shared_stack):
    def python(code, *arguments, pump=shared_stack.pumps.caller):
        command = sys.executable, "-W", "ignore::DeprecationWarning", "-c", code
        options = {"cwd": shared_stack.directory, "env": {"TUNNELPLANE_PUMP": pump}}
        return run(*command, shared_stack.gateway.address, *arguments, **options)

    with Backend() as backend:
        shared_stack.expose("echo", backend.url)
        yield python


def test_a_program_that_never_leaves_the_block_exits_and_says_goodbye(python, shared_stack):
    done = python(START + "print(client.identity)")
    assert done.stderr == ""
    gateway, identity = shared_stack.gateway, done.stdout.strip()
    (end,) = gateway.wait_for(lambda: gateway.records(event="session ended", identity=identity), "")
    assert end["cause"] == "the client left"


@pytest.mark.parametrize("child", ["closes", "exits"])
def test_a_parent_and_its_forked_child_do_not_disturb_each_other(python, child):
    assert python(START + FORK, child).stderr == ""


def test_the_ends_need_nothing_that_only_linux_or_unix_has(python):
    assert python(WITHOUT_UNIX + START, pump="").returncode == 0
