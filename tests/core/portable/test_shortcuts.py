"""What the portable pump does for speed, in conditions that other tests never reach."""

import selectors

import pytest
import trio

from testbed import sockets
from testbed.in_process import open_plane
from tunnelplane.core.portable import http2


@pytest.mark.parametrize(
    "change",
    [(http2, "_WINDOW", sockets.MIB), (selectors, "DefaultSelector", selectors.SelectSelector)],
    ids=["more data than the HTTP/2 window", "a selector that Trio cannot wait on"],
)
async def test_a_transfer_completes(tmp_path, monkeypatch, listener, change):
    def transfer():
        with listener.pair(port) as (client, server):
            sockets.assert_same(sockets.transfer(client, server, data), data)
            sockets.assert_same(sockets.transfer(server, client, data), data)

    monkeypatch.setattr(*change)
    data = sockets.noise(5 * sockets.MIB)
    async with open_plane(tmp_path, "portable") as plane:
        await plane.expose("box", listener.url)
        port = await plane.forward("sv::box")
        await trio.to_thread.run_sync(transfer)
