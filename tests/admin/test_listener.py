import contextlib

import trio
import trio.testing

from testbed import raw
from tunnelplane.admin import listener
from tunnelplane.admin.server import respond
from tunnelplane.config.addresses import Address

ANY_PORT = Address("127.0.0.1", 0)
REQUEST = b"GET / HTTP/1.1\r\nHost: a\r\n\r\n"


def answering(body):
    return lambda scope, receive, send: respond(send, 200, b"text/plain", body)


async def test_the_oldest_connection_gives_way_past_the_limit(nursery, monkeypatch):
    monkeypatch.setattr(listener, "MAX_CONNECTIONS", 3)
    address = await nursery.start(listener.serve_app, ANY_PORT, answering(b""))
    async with contextlib.AsyncExitStack() as stack:
        streams = []
        for _ in range(4):
            streams.append(await stack.enter_async_context(await trio.open_tcp_stream(*address)))
            await streams[-1].send_all(REQUEST)
            assert (await streams[-1].receive_some()).startswith(b"HTTP/1.1 200")
        assert await streams[0].receive_some() == b""
        await streams[1].send_all(REQUEST)
        assert (await streams[1].receive_some()).startswith(b"HTTP/1.1 200")


async def test_an_http2_client_may_send_the_frames_of_any_extension(nursery):
    address = await nursery.start(listener.serve_app, ANY_PORT, answering(b""))
    frames = [raw.frame(kind, 0, 0, b"\0\1a") for kind in (0x0C, 0xEE)]
    frames += [raw.frame(0x10, 0, 0, b"\0\0\0\1u=1"), raw.frame(raw.PING, 0, 0, b"12345678")]
    async with await trio.open_tcp_stream(*address) as stream:
        await stream.send_all(raw.PREFACE + raw.settings({}) + b"".join(frames))
        received = b""
        while raw.frame(raw.PING, raw.ACK, 0, b"12345678") not in received:
            data = await stream.receive_some()
            assert data
            received += data


async def test_a_request_that_never_ends_is_cut_off(mock_clock, nursery):
    started = trio.Event()

    async def app(scope, receive, send):
        started.set()
        await trio.sleep_forever()

    address = await nursery.start(listener.serve_app, ANY_PORT, app)
    async with await trio.open_tcp_stream(*address) as stream:
        await stream.send_all(b"POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\n")
        await started.wait()
        mock_clock.jump(listener.REQUEST_SECONDS)
        assert not (await stream.receive_some()).startswith(b"HTTP/1.1 200")


async def test_a_client_that_does_not_read_cannot_hold_up_the_end():
    async with trio.open_nursery() as nursery:
        address = await nursery.start(listener.serve_app, ANY_PORT, answering(bytes(32 << 20)))
        stream = await trio.open_tcp_stream(*address)
        await stream.send_all(REQUEST)
        assert await stream.receive_some(12) == b"HTTP/1.1 200"
        await trio.testing.wait_all_tasks_blocked()
        nursery.cancel_scope.cancel()
    await stream.aclose()
