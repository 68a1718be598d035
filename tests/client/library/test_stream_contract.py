"""Trio's contract for streams, clogged ones included.

Both ends are streams here. Only credit then holds a sender back, and no kernel buffer can let a
few more bytes through at a time of its own choosing.
"""

import trio
import trio.testing

import tunnelplane
from testbed.in_process import open_plane
from testbed.processes import PATIENCE
from tunnelplane.backends import terminator
from tunnelplane.wire.limits import INITIAL_WINDOW


async def clog(stream):
    await stream.send_all(bytes(INITIAL_WINDOW))
    with trio.move_on_after(0.01) as waiting:
        await stream.send_all(b"one too many")
    assert waiting.cancelled_caught


async def test_a_tunnel_is_a_half_closeable_stream(tmp_path, pumps, monkeypatch):
    hand_over, far_ends = trio.open_memory_channel(1)

    async def join(end, started):
        end.accept()
        hand_over.send_nowait(tunnelplane.TunnelStream(end.tunnel))
        await trio.sleep_forever()

    async def make_pair():
        return await client.open_tunnel("sv::pair"), await far_ends.receive()

    async def make_clogged_pair():
        pair = await make_pair()
        for stream in pair:
            await clog(stream)
        return pair

    monkeypatch.setattr(terminator, "connect", join)
    async with open_plane(tmp_path, pumps.caller) as plane:
        await plane.expose("pair", "tcp://localhost:1")
        files = {"ca": plane.starter.ca, "api_key_file": plane.starter.caller_key}
        async with tunnelplane.connect(str(plane.gateway.address), **files) as client:
            with trio.fail_after(PATIENCE):
                await trio.testing.check_half_closeable_stream(make_pair, make_clogged_pair)
