"""The whole path inside one Trio run, where a test can move the clock."""

from contextlib import suppress

import pytest
import trio

from testbed.in_process import open_plane
from testbed.processes import LOOPBACK, PATIENCE


@pytest.mark.parametrize("pump", ["portable", "native"])
async def test_a_silent_client_loses_its_link_and_the_gateway_serves_on(
    tmp_path, echo, pump, mock_clock
):
    mock_clock.rate = 1
    async with open_plane(tmp_path, pump) as plane:
        async with await trio.open_tcp_stream(LOOPBACK, plane.gateway.address.port) as silent:
            mock_clock.rate = 100
            with trio.fail_after(100 * PATIENCE), suppress(trio.BrokenResourceError):
                assert await silent.receive_some() == b""
            mock_clock.rate = 1

        await plane.expose("echo", echo.url)
        async with await trio.open_tcp_stream(LOOPBACK, await plane.forward("sv::echo")) as stream:
            await stream.send_all(b"!")
            assert await stream.receive_some() == b"!"
