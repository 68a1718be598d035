"""The initiator's limits on slow and numerous clients, on a mock clock."""

import contextlib
from functools import partial
from types import SimpleNamespace

import pytest
import trio
import trio.testing

from testbed.processes import LOOPBACK
from testbed.web import request_bytes
from tunnelplane.forwards.http import server
from tunnelplane.forwards.http.caller import HttpCaller
from tunnelplane.forwards.tunnels import Target
from tunnelplane.net.nurseries import open_background
from tunnelplane.net.sockets import listen
from tunnelplane.wire.http.messages import ResponseHead

PATIENCE = server.CLIENT_PATIENCE_SECONDS


@pytest.fixture
def clock():
    return trio.testing.MockClock(autojump_threshold=0.02)


class Endless:
    def __init__(self):
        self.stopped = trio.Event()

    def __call__(self, client, request, body):
        client.start_soon(partial(self.respond, client))

    async def respond(self, client):
        try:
            await client.send_head(ResponseHead(200, []))
            await trio.sleep(10 * PATIENCE)
            while True:
                await client.send(bytes(65536))
        finally:
            self.stopped.set()


@contextlib.asynccontextmanager
async def connected(app):
    with listen(LOOPBACK, 0) as listeners:
        async with open_background() as nursery:
            nursery.start_soon(server.serve, app, listeners)
            async with await trio.open_tcp_stream(*listeners[0].getsockname()) as client:
                yield client


async def test_a_head_that_trickles_in_is_cut_off(clock):
    async with connected(Endless()) as client, open_background() as nursery:

        async def trickle():
            await client.send_all(b"GET / HTTP/1.1\r\n")
            while True:
                await trio.sleep(7)
                await client.send_all(b"A: b\r\n")

        nursery.start_soon(trickle)
        assert await client.receive_some() == b""
        assert trio.current_time() == PATIENCE


async def test_a_body_that_stops_is_answered_with_a_timeout(clock):
    async with connected(HttpCaller(SimpleNamespace(session=None), Target("sv::app"))) as client:
        await client.send_all(request_bytes("/", "Content-Length: 9", method="PUT") + b"part")
        answer = b"".join([data async for data in client])
        assert answer.startswith(b"HTTP/1.1 408") and b'"TIMEOUT"' in answer
        assert trio.current_time() == PATIENCE


async def test_a_quiet_response_may_last_but_a_client_who_does_not_read_is_reset(clock):
    app = Endless()
    async with connected(app) as client:
        await client.send_all(request_bytes("/"))
        await app.stopped.wait()
        assert trio.current_time() == 11 * PATIENCE
        with pytest.raises(trio.BrokenResourceError):
            async for _ in client:
                pass


async def test_past_the_limit_on_connections_the_answer_is_503(clock, monkeypatch):
    monkeypatch.setattr(server, "MAX_CONNECTIONS", 1)
    async with (
        connected(Endless()) as first,
        await trio.open_tcp_stream(*first.socket.getpeername()) as second,
    ):
        assert (await second.receive_some()).startswith(b"HTTP/1.1 503")


async def test_a_client_may_leave_just_as_its_response_starts(clock, caplog):
    async def late(client):
        with trio.CancelScope(shield=True):
            await trio.sleep(1)
        await client.send_head(ResponseHead(200, []))

    async with connected(lambda client, *_: client.start_soon(partial(late, client))) as client:
        await client.send_all(request_bytes("/"))
        await client.send_eof()
        with pytest.raises(trio.BrokenResourceError):
            await client.receive_some()
    assert not caplog.records
