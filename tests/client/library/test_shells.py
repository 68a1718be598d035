"""`tunnelplane.sync` and `tunnelplane.aio`."""

import asyncio
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import trio

import tunnelplane
from testbed.processes import python_process, wait_until
from testbed.sockets import MIB, Backend, assert_reset, assert_same, noise, receive_all

pytestmark = pytest.mark.usefixtures("service")


def test_threads_share_a_blocking_client(link):
    def round_trip(size):
        with client.open_tunnel("lab", remote_hint="echo") as stream:
            stream.send_all(noise(size))
            stream.send_eof()
            assert_same(b"".join(stream), noise(size))

    with tunnelplane.sync.connect(**link) as client, ThreadPoolExecutor(8) as pool:
        list(pool.map(round_trip, range(1, MIB // 2, MIB // 64)))


def test_a_blocking_receive_can_time_out_and_take_small_bites(link, far_end):
    with (
        tunnelplane.sync.connect(**link) as client,
        client.open_tunnel("lab", remote_hint="manual") as stream,
        far_end.accept() as server,
    ):
        with pytest.raises(TimeoutError):
            stream.receive_some(timeout=0.01)
        server.sendall(b"abc")
        assert [stream.receive_some(1) for _ in range(2)] == [b"a", b"b"]
        stream.close()
        with pytest.raises(trio.ClosedResourceError):
            stream.receive_some()
        assert receive_all(server) == b""


def test_a_blocking_block_that_fails_resets_its_tunnel(link, far_end):
    with tunnelplane.sync.connect(**link) as client:
        with pytest.raises(LookupError), client.open_tunnel("lab", remote_hint="manual"):
            raise LookupError
        with far_end.accept() as server:
            assert_reset(server)


def test_blocking_datagrams(link, far_port):
    with tunnelplane.sync.connect(**link) as client, client.open_datagram("lab") as flow:
        flow.send(b"ping")
        far_port.sendto(*far_port.recvfrom(100))
        assert next(iter(flow)) == b"ping"


def test_blocking_websockets(link):
    with tunnelplane.sync.connect(**link) as client:
        with client.open_websocket("lab", subprotocols=["v1", "v2"]) as socket:
            assert socket.subprotocol == "v2"
            for message in ("", b"", "text", "close 1000"):
                socket.send_message(message)
            assert list(socket) == ["", b"", "text"]
        with client.open_websocket("lab") as socket:
            socket.send_message("close 4001")
            with pytest.raises(tunnelplane.WebSocketClosedError) as caught:
                list(socket)
        assert (caught.value.code, caught.value.reason) == (4001, "as told")


def test_blocking_requests(link):
    with tunnelplane.sync.connect(**link) as client:
        assert client.request("GET", "lab", "/page").body == b"a page"
        with client.stream("GET", "lab", "/page") as response:
            assert (response.status, b"".join(response)) == (200, b"a page")


def test_a_blocking_expose_ends_with_its_client(link, shared_stack):
    def reaches_it():
        try:
            return caller.open_tunnel("mine")
        except tunnelplane.UnavailableError:
            return None

    as_service = link | {"api_key_file": shared_stack.service_key, "identity": "sv::mine::1"}
    with Backend() as echo, ThreadPoolExecutor(1) as pool:
        with (
            tunnelplane.sync.connect(**link) as caller,
            tunnelplane.sync.connect(**as_service) as service,
        ):
            exposing = pool.submit(service.expose, echo.url)
            stream = wait_until(reaches_it, "the service")
            stream.send_all(b"x")
            assert stream.receive_some() == b"x"
        assert exposing.result() is None
        stream.close()


def test_cancelled_asyncio_receives_lose_nothing(link):
    data = noise(2 * MIB)

    async def send(stream):
        for start in range(0, len(data), 8192):
            await stream.send_all(data[start : start + 8192])
        await stream.send_eof()

    async def main():
        received = bytearray()
        async with (
            tunnelplane.aio.connect(**link) as client,
            await client.open_tunnel("lab", remote_hint="echo") as stream,
            asyncio.TaskGroup() as tasks,
        ):
            tasks.create_task(send(stream))
            cancelled = 0
            while len(received) < len(data) // 2:
                receiving = asyncio.create_task(stream.receive_some(5000))
                await asyncio.sleep(0)
                await asyncio.sleep(0.001 * (cancelled % 2))
                receiving.cancel()
                try:
                    received += await receiving
                except asyncio.CancelledError:
                    cancelled += 1
            assert cancelled
            return received + b"".join([chunk async for chunk in stream])

    assert_same(bytes(asyncio.run(main())), data)


def test_asyncio_datagrams_and_errors(link, far_port):
    async def main():
        async with tunnelplane.aio.connect(**link) as client:
            with pytest.raises(tunnelplane.DialFailedError):
                await client.open_tunnel("lab", remote_hint="closed")
            async with await client.open_datagram("lab") as flow:
                await flow.send(b"ping")
                far_port.sendto(*far_port.recvfrom(100))
                assert await anext(flow) == b"ping"

    asyncio.run(main())


def test_asyncio_websockets_and_requests(link):
    async def main():
        async with tunnelplane.aio.connect(**link) as client:
            async with await client.open_websocket("lab") as socket:
                for message in (b"bytes", "close 1001"):
                    await socket.send_message(message)
                assert [message async for message in socket] == [b"bytes"]
            assert (await client.request("GET", "lab", "/page")).body == b"a page"
            async with client.stream("GET", "lab", "/page") as response:
                assert b"".join([data async for data in response]) == b"a page"

    asyncio.run(main())


def wait_blocking(link):
    with tunnelplane.sync.connect(**link) as client, client.forward("lab"):
        stream = client.open_tunnel("lab", remote_hint="manual")
        print("waiting", flush=True)
        stream.receive_some()


def wait_in_asyncio(link):
    async def main():
        async with tunnelplane.aio.connect(**link) as client, client.forward("lab"):
            stream = await client.open_tunnel("lab", remote_hint="manual")
            print("waiting", flush=True)
            await stream.receive_some()

    asyncio.run(main())


def count_leftovers(waiter, link):
    """Run in a process of its own, where every thread and descriptor is the library's."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    descriptors = os.listdir("/proc/self/fd")
    try:
        globals()[waiter](link)
    except (KeyboardInterrupt, tunnelplane.DeniedError) as error:
        assert threading.enumerate() == [threading.main_thread()]
        # The kernel lists a thread for a moment after it has been joined.
        wait_until(lambda: len(os.listdir("/proc/self/task")) == 1, "threads to end", timeout=5)
        assert os.listdir("/proc/self/fd") == descriptors
        print("nothing is left after", type(error).__name__)


def start_program(waiter, link, shared_stack):
    link = link | {"gateway": f"localhost:{shared_stack.gateway.port}"}  # a lookup takes a thread
    arguments = {name: str(value) for name, value in link.items()}
    env = {"TUNNELPLANE_PUMP": shared_stack.pumps.caller}
    return python_process(count_leftovers, waiter, arguments, env=env)


@pytest.mark.parametrize("waiter", ["wait_blocking", "wait_in_asyncio"])
def test_ctrl_c_leaves_no_thread_and_resets_the_tunnels(waiter, link, shared_stack, far_end):
    with start_program(waiter, link, shared_stack) as program, far_end.accept() as server:
        program.wait_for_text("waiting")
        program.popen.send_signal(signal.SIGINT)
        program.wait_for_text("nothing is left after KeyboardInterrupt")
        assert_reset(server)


@pytest.mark.parametrize("waiter", ["wait_blocking", "wait_in_asyncio"])
def test_a_refused_connect_leaves_no_thread(waiter, link, shared_stack):
    with start_program(waiter, link | {"identity": "sv::not::ours"}, shared_stack) as program:
        program.wait_for_text("nothing is left after DeniedError")
