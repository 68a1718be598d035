"""Readers who do not read make their senders wait, and lose nothing."""

import select
import socket
from contextlib import ExitStack, suppress

from testbed.processes import LOOPBACK, PATIENCE
from testbed.relay import Relay
from testbed.sockets import KIB, MIB, Listener, is_reset, receive_exactly, transfer

BLOCK = bytes(256 * KIB)


def send_until_all_wait(servers, patience):
    poller = select.poll()
    by_descriptor = {server.fileno(): server for server in servers}
    for server in servers:
        poller.register(server, select.POLLOUT)
    while ready := poller.poll(1000 * patience):
        for descriptor, _ in ready:
            with suppress(BlockingIOError):
                by_descriptor[descriptor].send(BLOCK)


def test_200_unread_downloads_fit_the_default_quotas(stack):
    stack.start_gateway()
    with Listener() as backend, ExitStack() as cleanup:
        stack.expose("files", backend.url)
        port = stack.forward("sv::files").port
        clients, servers = [], []
        for _ in range(200):
            clients.append(client := cleanup.enter_context(socket.socket()))
            client.settimeout(PATIENCE)
            client.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 16 * KIB)
            client.connect((LOOPBACK, port))
            servers.append(server := cleanup.enter_context(backend.accept()))
            server.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 64 * KIB)
            server.setblocking(False)
            send_until_all_wait([server], 0.002)
        send_until_all_wait(servers, 1)
        for client in clients:
            receive_exactly(client, 64 * KIB)
        assert not stack.audit(operation="tunnel_closed")


def test_an_open_is_refused_while_grown_windows_need_its_room(stack):
    proxy = {"max_caller_memory_bytes": 2 * MIB, "max_concurrent_tunnels_per_workspace": 2}
    stack.start_gateway(quotas={"proxy": proxy})
    with Listener() as backend, Relay(stack.gateway.port, 0.05) as link:
        stack.expose("files", backend.url)
        forward = stack.forward("sv::files", gateway=link.address)
        with backend.pair(forward.port) as (client, server):
            transfer(server, client, bytes(16 * MIB))
            assert is_reset(forward.port)
            forward.wait_for_refusal("max_caller_memory_bytes")
            transfer(client, server, b"still open")
        stack.wait_for_audit("tunnel_closed")
