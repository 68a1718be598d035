import asyncio
import socket

import pytest
import trio
import trio.testing

from tunnelplane.net.asyncio_bridge import run_asyncio


async def test_timers_threads_and_sockets_work():
    async def main():
        await asyncio.sleep(0.001)
        near, far = await asyncio.to_thread(socket.socketpair)
        reader, writer = await asyncio.open_connection(sock=near)
        with far:
            far.send(b"hello")
        writer.write_eof()
        data = await reader.read()
        writer.close()
        await writer.wait_closed()
        return data

    assert await run_asyncio(main) == b"hello"


async def test_an_error_reaches_trio():
    async def main():
        raise KeyError("lost")

    with pytest.raises(KeyError, match="lost"):
        await run_asyncio(main)


async def test_an_idle_loop_sleeps_until_trio_wakes_it(nursery):
    waiting, woken = [], trio.Event()

    async def main():
        waiting.append(asyncio.get_running_loop().create_future())
        await waiting[0]
        woken.set()

    nursery.start_soon(run_asyncio, main)
    await trio.testing.wait_all_tasks_blocked()
    waiting[0].get_loop().call_soon_threadsafe(waiting[0].set_result, None)
    await woken.wait()


async def test_a_busy_loop_can_be_cancelled_and_cleans_up_main_first():
    ended, tasks = [], []

    async def spin(name):
        try:
            while True:
                await asyncio.sleep(0)
        finally:
            await asyncio.sleep(0.001)
            ended.append(name)

    async def main():
        tasks.append(asyncio.create_task(spin("child")))
        await spin("main")

    with trio.move_on_after(0.01):
        await run_asyncio(main)
    assert ended == ["main", "child"]
