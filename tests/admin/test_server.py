import socket

import httpx
import pytest
import trio
from prometheus_client import Counter

from tunnelplane.admin import serve_admin
from tunnelplane.config.addresses import Address
from tunnelplane.net.sockets import ListenError

ANY_PORT = Address("127.0.0.1", 0)


async def fetch(address, path, method="GET"):
    async with httpx.AsyncClient(trust_env=False) as client:
        return await client.request(method, f"http://{address}{path}")


async def test_metrics_are_read_at_each_scrape(nursery):
    counter = Counter("things", "Things.", registry=None)
    address = await nursery.start(serve_admin, ANY_PORT, [counter], lambda: None)
    for expected in ("things_total 1.0", "things_total 2.0"):
        counter.inc()
        page = await fetch(address, "/metrics")
        assert expected in page.text
    assert "process_open_fds" in page.text
    assert page.headers["content-type"].startswith("text/plain; version=0.0.4")


async def test_readiness_says_why_while_health_stays_good(nursery):
    causes = [None, "the broker is down"]
    address = await nursery.start(serve_admin, ANY_PORT, [], causes.pop)
    unready = await fetch(address, "/readyz")
    assert (unready.status_code, unready.text) == (503, "not ready: the broker is down\n")
    assert (await fetch(address, "/healthz")).status_code == 200
    assert (await fetch(address, "/readyz")).status_code == 200


async def test_other_requests_are_refused_and_do_no_harm(nursery):
    address = await nursery.start(serve_admin, ANY_PORT, [], lambda: None)
    assert (await fetch(address, "/")).status_code == 404
    assert (await fetch(address, "/metrics", "POST")).status_code == 405
    upgrade = (
        b"GET /metrics HTTP/1.1\r\nHost: a\r\nConnection: upgrade\r\nUpgrade: websocket\r\n"
        b"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n"
    )
    for request in (b"\x00\xff garbage\r\n\r\n", upgrade):
        async with await trio.open_tcp_stream(*address) as stream:
            await stream.send_all(request)
            assert (await stream.receive_some()).startswith(b"HTTP/1.1 40")
    assert (await fetch(address, "/healthz", "HEAD")).status_code == 200


async def test_the_port_is_free_again_after_cancellation():
    async with trio.open_nursery() as nursery:
        address = await nursery.start(serve_admin, ANY_PORT, [], lambda: None)
        nursery.cancel_scope.cancel()
    socket.create_server(address).close()


async def test_a_taken_port_is_named():
    with socket.create_server(ANY_PORT) as taken, pytest.raises(ListenError, match="in use"):
        await serve_admin(Address(*taken.getsockname()), [], lambda: None)
