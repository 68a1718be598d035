"""A tunnel that has finished at its terminator ends cleanly for a caller who missed that."""

import contextlib

import pytest
import trio

from testbed.in_process import open_plane
from testbed.processes import LOOPBACK, PATIENCE
from testbed.relay import Relay
from tunnelplane.forwards.tunnels import Target, open_tunnel
from tunnelplane.wire import tunnelplane_pb2 as pb

pytestmark = pytest.mark.parametrize("pump", ["portable", "native"])


class Scene:
    async def open_with_backend_done(self):
        """A tunnel in which the backend has sent its fin."""
        tunnel = await open_tunnel(self.caller, Target("sv::db").to_open(pb.TunnelOpen.TCP))
        backend = await self.stack.enter_async_context(await self.listener.accept())
        await backend.send_eof()
        assert await tunnel.receive() == b""
        return tunnel, backend

    async def finish_unheard(self):
        """The terminator finishes, and the link is lost before the caller hears of it."""
        tunnel, backend = await self.open_with_backend_done()
        self.link.deafen()
        tunnel.endpoint.write_eof()
        assert await backend.receive_some() == b""
        await until(lambda: self.finished)
        assert tunnel.failure is None
        self.link.cut()
        return tunnel


@contextlib.asynccontextmanager
async def open_scene(directory, pump, **service_settings):
    scene = Scene()
    async with (
        open_plane(directory, pump) as plane,
        (await trio.open_tcp_listeners(0, host=LOOPBACK))[0] as scene.listener,
        contextlib.AsyncExitStack() as scene.stack,
    ):
        url = f"tcp://{LOOPBACK}:{scene.listener.socket.getsockname()[1]}"
        terminator = await plane.expose("db", url, **service_settings)
        scene.finished = terminator.table.finished.by_token
        scene.link = scene.stack.enter_context(Relay(plane.gateway.address.port))
        scene.caller = await plane.connect(port=scene.link.port)
        yield scene


async def until(condition):
    with trio.fail_after(PATIENCE):
        while not condition():
            await trio.sleep(0.005)


async def test_a_caller_who_missed_the_last_ack_ends_cleanly(tmp_path, pump):
    async with open_scene(tmp_path, pump) as scene:
        tunnel = await scene.finish_unheard()
        assert (await tunnel.wait_closed()).is_normal
        await until(lambda: not scene.finished)


async def test_a_finished_tunnel_is_forgotten_with_the_grace(tmp_path, pump):
    async with open_scene(tmp_path, pump, resume_grace=1e-6) as scene:
        tunnel = await scene.finish_unheard()
        assert "no longer has this tunnel" in (await tunnel.wait_closed()).cause
        assert not scene.finished


async def test_a_close_that_arrives_leaves_nothing_remembered(tmp_path, pump):
    async with open_scene(tmp_path, pump) as scene:
        for close_at_once in (False, True):
            tunnel, backend = await scene.open_with_backend_done()
            tunnel.endpoint.write_eof()
            if close_at_once:
                tunnel.close()
            assert await backend.receive_some() == b""
            assert (await tunnel.wait_closed()).is_normal
        await until(lambda: not scene.finished)
