"""The terminator's limits and its base dialect, with the whole path in one Trio run."""

import contextlib
import threading

import pytest
import trio

from testbed import web
from testbed.in_process import open_plane
from testbed.processes import PATIENCE
from testbed.sockets import MIB, Backend, assert_same, noise
from tunnelplane.backends.http import pool, terminator
from tunnelplane.backends.http.slots import RequestSlots
from tunnelplane.client.http.requests import make_head, open_response, request
from tunnelplane.core import connection
from tunnelplane.core.portable.stream import PortableStream
from tunnelplane.forwards.http.request import start_request, template_for
from tunnelplane.forwards.tunnels import Target
from tunnelplane.wire.errors import UnavailableError
from tunnelplane.wire.http.errors import ProxyError


@contextlib.asynccontextmanager
async def caller_of(tmp_path, handler):
    with Backend(handler) as backend:
        async with open_plane(tmp_path, "portable") as plane:
            await plane.expose("app", web.url_of(backend))
            yield await plane.connect("ag::default::app::one")


async def test_a_slow_reader_is_not_taken_for_an_idle_backend(tmp_path):
    def answer(sock):
        web.read_head(sock)
        sock.sendall(b"HTTP/1.1 200 OK\r\n\r\n" + noise(4 * MIB))

    async with (
        caller_of(tmp_path, answer) as caller,
        open_response(caller, "GET", "sv::app", idle_timeout=1) as response,
    ):
        await trio.sleep(1.5)
        assert_same(b"".join([data async for data in response]), noise(4 * MIB))


async def test_small_responses_take_their_callers_turn(tmp_path, monkeypatch):
    def answer(sock):
        web.read_head(sock)
        sock.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: 5\r\n\r\nsmall")

    ahead_of_data, send = [], PortableStream.send
    monkeypatch.setattr(
        PortableStream, "send", lambda *sent: (ahead_of_data.append(sent[1]), send(*sent))
    )
    async with caller_of(tmp_path, answer) as caller:
        assert (await request(caller, "GET", "sv::app")).body == b"small"
    assert ahead_of_data and not any(b"small" in message for message in ahead_of_data)


async def test_requests_past_the_limit_are_refused_until_one_ends(tmp_path, monkeypatch):
    def answer(sock):
        web.read_head(sock)
        sock.sendall(web.CHUNKED)
        web.wait_closed(sock)
        trio.from_thread.run_sync(cancelled.set, trio_token=token)

    monkeypatch.setattr(terminator, "MAX_REQUESTS", 1)
    token = trio.lowlevel.current_trio_token()
    async with caller_of(tmp_path, answer) as caller:
        for _ in range(2):
            cancelled = trio.Event()
            async with open_response(caller, "GET", "sv::app"):
                with pytest.raises(UnavailableError, match="requests in flight"):
                    await request(caller, "GET", "sv::app")
            await cancelled.wait()


async def test_a_caller_with_no_request_displaces_one_of_the_caller_with_all(tmp_path, monkeypatch):
    def answer(sock):
        with contextlib.suppress(OSError, EOFError):
            web.read_head(sock)
            sock.sendall(web.CHUNKED)
            web.wait_closed(sock)

    monkeypatch.setattr(terminator, "MAX_REQUESTS", 2)
    with Backend(answer) as backend:
        async with open_plane(tmp_path, "portable") as plane, contextlib.AsyncExitStack() as stack:
            await plane.expose("app", web.url_of(backend))
            greedy, other = [await plane.connect(f"ag::default::app::{name}") for name in "ab"]
            _, newest, served = [
                await stack.enter_async_context(open_response(caller, "GET", "sv::app"))
                for caller in (greedy, greedy, other)
            ]
            assert served.status == 200
            with pytest.raises(UnavailableError, match="had the most"):
                await anext(aiter(newest))
            with pytest.raises(UnavailableError, match="already has"):
                await request(greedy, "GET", "sv::app")


def test_a_key_gains_no_slots_by_having_many_identities():
    slots = RequestSlots()
    for number in range(4096):
        slots.add(number, "many", f"ag::w::a::{number}")
    assert slots.yielding_to("many", "ag::w::a::new") is None
    for number in range(2048):
        slots.discard(slots.yielding_to("one", "ag::w::b::1"))
        slots.add(f"new-{number}", "one", "ag::w::b::1")
    assert slots.yielding_to("one", "ag::w::b::1") is None


async def test_an_idle_connection_is_closed(tmp_path, monkeypatch):
    def answer(sock):
        web.read_head(sock)
        sock.sendall(b"HTTP/1.1 204 No Content\r\n\r\n")
        web.wait_closed(sock)
        trio.from_thread.run_sync(closed.set, trio_token=token)

    monkeypatch.setattr(pool, "IDLE_SECONDS", 0.05)
    token, closed = trio.lowlevel.current_trio_token(), trio.Event()
    async with caller_of(tmp_path, answer) as caller:
        assert (await request(caller, "GET", "sv::app")).status == 204
        await closed.wait()


async def test_both_ends_work_without_the_extension(tmp_path, monkeypatch):
    monkeypatch.setattr(connection, "EXTENSION_URI", "urn:unknown")
    with web.reporter() as backend:
        async with open_plane(tmp_path, "portable") as plane:
            await plane.expose("app", web.url_of(backend))
            caller = await plane.connect("ag::default::app::one")
            assert not caller.session.extended
            response = await request(caller, "PUT", "sv::app", "/echo", body=noise(3 * MIB))
            assert_same(response.body, noise(3 * MIB))
            async with open_response(caller, "GET", "sv::app", headers={"A": "b"}) as response:
                seen = b"".join([data async for data in response])
            assert b'["A", "b"]' in seen and b'["X-Auth-User-ID", "ag::default::app::one"]' in seen


async def test_a_base_caller_gets_no_head_for_a_response_that_is_cut(tmp_path, monkeypatch):
    def answer(sock):
        web.read_head(sock)
        sock.sendall(web.CHUNKED + web.chunk(bytes(2 * MIB)))

    monkeypatch.setattr(connection, "EXTENSION_URI", "urn:unknown")
    async with caller_of(tmp_path, answer) as caller:
        template = template_for(Target("sv::app"))
        call = await start_request(caller, template, make_head("GET", "/", []), b"")
        with contextlib.closing(call), pytest.raises(ProxyError, match="before its response was"):
            await call.response()


async def test_requests_past_a_keys_unpaced_number_are_all_served(tmp_path, monkeypatch):
    def answer(sock):
        web.read_head(sock)
        all_here.wait(PATIENCE)
        sock.sendall(b"HTTP/1.1 204 No Content\r\nConnection: close\r\n\r\n")

    async def ask():
        assert (await request(caller, "GET", "sv::app")).status == 204

    monkeypatch.setattr(terminator, "UNPACED_REQUESTS", 1)
    all_here = threading.Barrier(8)
    with Backend(answer) as backend:
        async with open_plane(tmp_path, "portable") as plane:
            await plane.expose("app", web.url_of(backend))
            caller = await plane.connect("ag::default::app::a")
            async with trio.open_nursery() as nursery:
                for _ in range(all_here.parties):
                    nursery.start_soon(ask)
