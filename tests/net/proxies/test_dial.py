"""One connection through one proxy."""

import contextlib

import pytest
import trio
import trio.testing

from testbed.processes import LOOPBACK
from testbed.sockets import assert_carries, closed_port
from tests.net.proxies.rig import PASSWORD
from tunnelplane.config.addresses import Address
from tunnelplane.config.proxies import parse_proxy_url
from tunnelplane.net.proxies.dial import ProxyDialError, dial_through


async def failure(url, port):
    with pytest.raises(ProxyDialError) as raised:
        await dial_through(parse_proxy_url(url), Address(LOOPBACK, port))
    assert PASSWORD not in str(raised.value)
    return raised.value


@pytest.fixture
def answering(nursery):
    """The URL of a server that answers a request in these pieces, and hangs up."""

    async def start(scheme, *pieces):
        async def answer(stream):
            with contextlib.suppress(trio.BrokenResourceError):
                await stream.receive_some()
                for piece in pieces:
                    await stream.send_all(piece)
                    await trio.testing.wait_all_tasks_blocked()

        listeners = await trio.open_tcp_listeners(0, host=LOOPBACK)
        await nursery.start(trio.serve_listeners, answer, listeners)
        return f"{scheme}://{LOOPBACK}:{listeners[0].socket.getsockname()[1]}"

    return start


async def test_the_backend_sees_the_proxy(either, listener):
    sock = await dial_through(parse_proxy_url(either.url), Address(LOOPBACK, listener.port))
    with sock, listener.accept() as server:
        sock.setblocking(True)
        assert_carries(sock, server)
        assert server.getpeername()[0] == either.source


async def test_a_wrong_or_missing_login_is_named(either, listener):
    for url in either.name, either.url.replace(PASSWORD, f"{PASSWORD}0"):
        error = await failure(url, listener.port)
        assert ("password" in error.remedy, error.proxy_works) == (True, False)


async def test_a_closed_destination_is_told_from_a_closed_proxy(either):
    with closed_port() as port:
        assert (await failure(either.url, port)).proxy_works
        error = await failure(f"{either.scheme}://{LOOPBACK}:{port}", port)
    assert ("refused" in str(error), error.proxy_works) == (True, False)


@pytest.mark.parametrize("cut", [1, 30, 43, 44, 45, 46, 50])
async def test_a_greeting_right_behind_the_answer_is_kept(answering, listener, cut):
    answer = b"HTTP/1.1 100 Wait\r\n\r\nHTTP/1.0 200 OK\r\nA: b\r\n\r\n220 hello"
    url = parse_proxy_url(await answering("http", answer[:cut], answer[cut:]))
    sock = await dial_through(url, Address(LOOPBACK, listener.port))
    async with trio.SocketStream(trio.socket.from_stdlib_socket(sock)) as stream:
        assert b"".join([piece async for piece in stream]) == b"220 hello"


@pytest.mark.parametrize(
    ("scheme", "answer", "cause"),
    [
        ("http", b"", "closed the connection"),
        ("http", b"SSH-2.0\r\n\r\n", "not HTTP"),
        ("http", b"HTTP/1.1 200 " + b"x" * 20_000, "exceeds"),
        ("socks5", b"", "not SOCKS5"),
        ("socks5", b"HTTP/1.1 400 Bad\r\n\r\n", "not SOCKS5"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
async def test_what_is_no_proxy_is_named(answering, listener, scheme, answer, cause):
    assert cause in str(await failure(await answering(scheme, answer), listener.port))
