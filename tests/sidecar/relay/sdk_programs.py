"""Sandboxes written with Aether's SDK. Each needs its own process: the SDK's tunnel and HTTP
modules patch its client classes, and undo each other's work."""

import asyncio
import contextlib
import json
import queue
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest
from scitrera_aether_client import AgentClient, AsyncServiceClient

from testbed.processes import PATIENCE
from testbed.sockets import MIB, assert_same, noise


@contextlib.contextmanager
def _connect(address):
    with AgentClient("any", "sandbox", "1", auto_reconnect=False) as client:
        client.connect(address)
        yield client


def make_requests(address):
    from scitrera_aether_client.proxy import ProxyError, proxy_http

    with _connect(address) as client:
        forged = {"X-Auth-Actor-ID": "us::root::1"}
        seen = json.loads(proxy_http(client, "sv::api", "GET", "/", forged).body)["headers"]
        assert seen["x-auth-actor-id"] == "sv::box::1"
        response = proxy_http(client, "sv::api", "POST", "/", body=noise(3 * MIB))
        assert_same(response.body, noise(3 * MIB))
        assert int({k.lower(): v for k, v in response.headers.items()}["content-length"]) == 3 * MIB
        with pytest.raises(ProxyError, match="RELAY_TARGET_DENIED"):
            proxy_http(client, "sv::db", "GET", "/")


def open_tunnels(address):
    from scitrera_aether_client import tunnel

    def write_all():
        stream.write(noise(4 * MIB))
        stream.shutdown(socket.SHUT_WR)

    tunnel._ensure_hooks_installed()  # else at the first dial, too late for an open connection
    with _connect(address) as client, ThreadPoolExecutor(1) as pool:
        with tunnel.tunnel_dial(client, "sv::api", remote_hint="echo") as stream:
            writing = pool.submit(write_all)
            assert_same(b"".join(iter(stream.read, b"")), noise(4 * MIB))
            writing.result()
        with (
            tunnel.tunnel_dial(client, "sv::db") as stream,
            pytest.raises(tunnel.TunnelError, match="RELAY_TARGET_DENIED"),
        ):
            stream.read()


def send_messages(address):
    events = queue.Queue()
    with _connect(address) as client:
        client.on_message = client.on_error = events.put
        client._send_message("sv::box::1", b"to myself")
        message = events.get(timeout=PATIENCE)
        assert (message.source_topic, message.payload) == ("sv::box::1", b"to myself")
        client._send_message("sv::box::absent", b"")
        assert "sv::box::absent" in events.get(timeout=PATIENCE).message
        client.kv_get("key")
        assert events.get(timeout=PATIENCE).code == "ERR_NOT_IMPLEMENTED"


def serve(address):
    from scitrera_aether_client.proto.aether_pb2 import ProxyHttpResponse
    from scitrera_aether_client.proxy_terminator import ProxyHttpTerminator

    async def answer(request):
        body = json.dumps({"path": request.path, "padding": "x" * MIB})
        return ProxyHttpResponse(status_code=200, body=body.encode())

    async def main():
        client = AsyncServiceClient("any", "1", auto_reconnect=False)
        await ProxyHttpTerminator(client, answer).start()
        await client.connect(address)
        await asyncio.sleep(2 * PATIENCE)

    asyncio.run(main())
