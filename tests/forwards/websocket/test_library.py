"""The library's WebSocket, and the backends that it can meet."""

import contextlib
import ssl

import pytest
import trio
import trio.testing

from testbed.certificates import make_certificate
from testbed.in_process import open_plane
from testbed.processes import LOOPBACK
from testbed.sockets import MIB, closed_port, noise
from testbed.websocket import Backend, close_frame, drop, receive
from tunnelplane.backends import websocket as backends
from tunnelplane.backends.expose import parse_backends
from tunnelplane.client.websocket import open_websocket
from tunnelplane.forwards.tunnels import Target, open_tunnel
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.errors import DialFailedError, QuotaError
from tunnelplane.wire.websocket import WebSocketClosedError

in_thread = trio.to_thread.run_sync


class Chat:
    def __init__(self, terminator, connection, nursery):
        self.terminator, self.connection, self.nursery = terminator, connection, nursery

    def serve(self, url):
        self.terminator.replace_backends(parse_backends([url]))

    async def open(self, path="/", **options):
        target = Target("sv::chat")
        return await open_websocket(self.connection, target, self.nursery, path=path, **options)


@pytest.fixture(params=["portable", "native"])
async def chat(request, tmp_path, backend, nursery):
    quotas = {"proxy": {"max_caller_memory_bytes": 64 * MIB}}
    async with open_plane(tmp_path, request.param, quotas=quotas) as plane:
        yield Chat(await plane.expose("chat", backend.url), await plane.connect(), nursery)


async def closed_with(websocket):
    with pytest.raises(WebSocketClosedError) as raised:
        await websocket.get_message()
    return raised.value.code, raised.value.reason


async def test_a_conversation_and_its_close(chat, backend):
    websocket = await chat.open("/room?x=1", headers={"X-Name": "é"}, subprotocols=["a", "b"])
    with await in_thread(backend.accept) as server:
        assert (websocket.subprotocol, server.request.path) == ("b", "/room?x=1")
        await in_thread(server.send, "hello")
        assert await websocket.get_message() == "hello"
        await websocket.send_message(bytearray(b"bytes"))
        await websocket.aclose(4001, "done")
        assert await in_thread(receive, server) == b"bytes"
        assert await in_thread(close_frame, server) == (4001, "done")
    assert await closed_with(websocket) == (4001, "done")
    with pytest.raises(WebSocketClosedError):
        await websocket.send_message("late")
    await chat.terminator.drain(60)


@pytest.mark.parametrize("code", [1000, 4002, 1006])
async def test_iteration_ends_quietly_only_at_an_ordinary_close(chat, backend, code):
    websocket, messages = await chat.open(), []
    with await in_thread(backend.accept) as server:
        await in_thread(server.send, "last")
        await (in_thread(drop, server) if code == 1006 else in_thread(server.close, code))
        with contextlib.nullcontext() if code == 1000 else pytest.raises(WebSocketClosedError):
            async for message in websocket:
                messages.append(message)
    assert (messages, await closed_with(websocket)) == (["last"], (code, ""))


async def test_cancelled_receives_lose_nothing_and_senders_never_interleave(chat):
    messages, received = [noise(2 * MIB), "é" * MIB, b"small"], []
    async with await chat.open("/echo") as websocket, trio.open_nursery() as nursery:
        for message in messages:
            nursery.start_soon(websocket.send_message, message)
        while len(received) < len(messages):
            with trio.move_on_after(0.005):
                received.append(await websocket.get_message())
    assert set(received) == set(messages)


async def test_a_close_wakes_a_task_that_waits_for_a_message(chat):
    async def wait():
        assert await closed_with(websocket) == (1000, "")

    async with trio.open_nursery() as nursery, await chat.open("/echo") as websocket:
        nursery.start_soon(wait)
        await trio.testing.wait_all_tasks_blocked()


async def test_a_send_that_is_cancelled_midway_never_arrives_in_part(chat, backend):
    async def cancel_once_begun():
        while not websocket._tunnel.endpoint.counts().sent:
            await trio.lowlevel.checkpoint()
        nursery.cancel_scope.cancel()

    websocket = await chat.open()
    with await in_thread(backend.accept) as server:
        async with trio.open_nursery() as nursery:
            nursery.start_soon(cancel_once_begun)
            await websocket.send_message(bytes(16 * MIB))
        assert (await in_thread(close_frame, server))[0] == 1001
    assert (await closed_with(websocket))[0] == 1006


async def test_an_oversized_message_closes_with_1009(chat, backend):
    websocket = await chat.open()
    with await in_thread(backend.accept) as server:
        with pytest.raises(WebSocketClosedError, match="1009"):
            await websocket.send_message(bytes(16 * MIB + 1))
        assert (await in_thread(close_frame, server))[0] == 1009


async def test_bad_arguments_are_refused_and_close_nothing(chat):
    for options in {"path": "x"}, {"headers": {"X": "a\r\nB: c"}}, {"subprotocols": ["a,b"]}:
        with pytest.raises(ValueError, match="to fix"):
            await chat.open(**options)
    async with await chat.open("/echo") as websocket:
        for arguments in (1006,), (5000,), (1000, "x" * 124):
            with pytest.raises(ValueError):
                await websocket.aclose(*arguments)
        await websocket.send_message("open")
        assert await websocket.get_message() == "open"


async def test_unfinished_messages_count_against_the_callers_memory(chat):
    request = Target("sv::chat").to_open(pb.TunnelOpen.WEBSOCKET)
    request.websocket.path = "/echo"
    tunnels = [await open_tunnel(chat.connection, request) for _ in range(5)]
    failures, failed = trio.open_memory_channel(10)

    async def send_most(tunnel):
        with contextlib.suppress(QuotaError):
            await tunnel.send_all((16 * MIB).to_bytes(4) + bytes(15 * MIB))
        await failures.send(await tunnel.wait_closed())

    async with trio.open_nursery() as nursery:
        for tunnel in tunnels:
            nursery.start_soon(send_most, tunnel)
        assert "memory budget" in (await failed.receive()).cause
        nursery.cancel_scope.cancel()


async def test_a_closed_port_is_a_failed_dial(chat):
    with closed_port() as port:
        chat.serve(f"ws://{LOOPBACK}:{port}")
        with pytest.raises(DialFailedError, match="refused"):
            await chat.open()


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (b"", "closed before the handshake"),
        (b"SSH-2.0-OpenSSH\r\n\r\n", "not a WebSocket"),
        (b"HTTP/1.1 101 OK\r\n\r\n", "not a WebSocket"),
        (b"HTTP/1.1 500 Oops\r\n\r\n" + bytes(MIB), "HTTP 500"),
        (None, "no answer"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
async def test_a_backend_that_is_no_websocket_is_a_failed_dial(
    chat, nursery, monkeypatch, answer, cause
):
    async def answer_once(stream):
        with contextlib.suppress(trio.BrokenResourceError):
            await stream.receive_some()
            await (trio.sleep_forever() if answer is None else stream.send_all(answer))

    if answer is None:
        monkeypatch.setattr(backends, "DIAL_SECONDS", 0.05)
    listeners = await trio.open_tcp_listeners(0, host=LOOPBACK)
    await nursery.start(trio.serve_listeners, answer_once, listeners)
    chat.serve(f"ws://{LOOPBACK}:{listeners[0].socket.getsockname()[1]}")
    with pytest.raises(DialFailedError, match=cause):
        await chat.open()


async def test_a_wss_backend_must_be_trusted_under_its_name(chat, tmp_path, monkeypatch):
    authority = make_certificate(tmp_path, "ca")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(*make_certificate(tmp_path, "backend", issuer=authority))
    with Backend(context) as secure:
        chat.serve(secure.url)
        with pytest.raises(DialFailedError, match="SSL_CERT_FILE"):
            await chat.open("/echo")
        monkeypatch.setenv("SSL_CERT_FILE", str(authority[0]))
        async with await chat.open("/echo") as websocket:
            await websocket.send_message(noise(MIB))
            assert await websocket.get_message() == noise(MIB)
        chat.serve(secure.url.replace(LOOPBACK, "localhost"))
        with pytest.raises(DialFailedError, match="mismatch"):
            await chat.open("/echo")
