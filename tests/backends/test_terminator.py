"""A terminator's limits, and what it takes for a resume."""

import contextlib

import pytest
import trio
import trio.testing

from testbed.in_process import open_plane
from testbed.parts import eventually
from testbed.processes import LOOPBACK
from testbed.sockets import MIB, noise
from tunnelplane.backends import terminator, tunnel_table
from tunnelplane.backends.expose import expose
from tunnelplane.config.backend import Backend
from tunnelplane.core.tunnel import State
from tunnelplane.forwards.tunnels import Target, open_tunnel
from tunnelplane.net.proxies.pool import Dialler
from tunnelplane.wire import closes
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.errors import QuotaError, TunnelResetError

both_pumps = pytest.mark.parametrize("pump", ["portable", "native"])


class Scene:
    async def open(self, **fields):
        request = Target("sv::db").to_open(pb.TunnelOpen.TCP)
        request.MergeFrom(pb.TunnelOpen(**fields))
        tunnel = await open_tunnel(self.caller, request)
        return tunnel, await self.stack.enter_async_context(await self.listener.accept())


@contextlib.asynccontextmanager
async def open_scene(directory, pump, gateway_settings=None, resume_grace=60, **limits):
    scene = Scene()
    async with (
        open_plane(directory, pump, **(gateway_settings or {})) as scene.plane,
        (await trio.open_tcp_listeners(0, host=LOOPBACK))[0] as scene.listener,
        contextlib.AsyncExitStack() as scene.stack,
    ):
        url = f"{LOOPBACK}:{scene.listener.socket.getsockname()[1]}"
        scene.service = await scene.plane.connect("sv::db::one")
        scene.caller = await scene.plane.connect(resume_grace=resume_grace)
        scene.terminator = await scene.stack.enter_async_context(
            expose(scene.service, [Backend(name="db", kind="tcp", url=url, **limits)])
        )
        yield scene


async def read_until_reset(stream):
    data = bytearray()
    with pytest.raises(trio.BrokenResourceError):
        async for chunk in stream:
            data += chunk
    return bytes(data)


@both_pumps
@pytest.mark.parametrize(("configured", "asked"), [(5000, 0), (-1, 5000), (5000, 9000), (0, 5000)])
async def test_every_byte_up_to_the_cap_passes_and_the_next_resets(
    tmp_path, caplog, pump, configured, asked
):
    async with open_scene(tmp_path, pump, max_bytes=configured) as scene:
        tunnel, backend = await scene.open(max_bytes=asked)
        await backend.send_all(bytes(2000))
        assert len(await tunnel.receive()) == 2000
        await tunnel.send_all(noise(3001))
        assert await read_until_reset(backend) == noise(3001)[:3000]
        with pytest.raises(QuotaError, match=r"byte cap 5000 exceeded.*max_bytes"):
            await tunnel.receive()
    assert "raise max_bytes" in caplog.text


def test_traffic_keeps_a_tunnel_past_its_idle_limit_and_silence_ends_it(tmp_path, caplog):
    clock = trio.testing.MockClock()

    async def pass_time(seconds):
        # In steps, so that pings are answered.
        for _ in range(seconds):
            await trio.testing.wait_all_tasks_blocked(0.001)
            clock.jump(1)

    async def main():
        clock.rate = 1
        async with open_scene(tmp_path, "portable", idle_timeout_ms=40_000) as scene:
            tunnel, backend = await scene.open()
            for _ in range(3):
                await pass_time(30)
                await tunnel.send_all(b"x")
                assert await backend.receive_some() == b"x"
            await pass_time(55)
            assert (await tunnel.wait_closed()).kind is closes.CloseKind.IDLE
            assert await read_until_reset(backend) == b""

    trio.run(main, clock=clock)
    assert "idle_timeout_ms" in caplog.text


@both_pumps
async def test_a_normal_close_without_a_fin_delivers_all_to_a_backend_that_still_writes(
    tmp_path, pump
):
    async with open_scene(tmp_path, pump) as scene:
        tunnel, backend = await scene.open()
        await tunnel.send_all(noise(MIB))
        tunnel.close()
        received = bytearray()
        async for chunk in backend:
            received += chunk
            await backend.send_all(b"nobody reads this")
        assert received == noise(MIB)


@both_pumps
async def test_a_backends_last_words_come_before_its_reset(tmp_path, pump):
    async with open_scene(tmp_path, pump) as scene:
        tunnel, backend = await scene.open()
        await tunnel.send_all(b"unread, so that closing resets")
        await backend.socket.recv(1)
        await backend.send_all(b"FATAL")
        await backend.aclose()
        await tunnel.wait_closed()
        assert await tunnel.receive() == b"FATAL"
        with pytest.raises(TunnelResetError):
            await tunnel.receive()


@pytest.mark.parametrize(
    "claim", [{"protocol": "UDP"}, {"remote_hint": "x"}, {"backend_name": "x"}]
)
async def test_a_resume_that_claims_to_be_another_tunnel_is_refused(tmp_path, claim):
    async with open_scene(tmp_path, "portable") as scene:
        tunnel, backend = await scene.open()
        resume = {"tunnel_id": "again", "session_token": tunnel.token, "resume": {"epoch": 1}}
        opening = {"target_topic": "sv::db::one", **resume, **claim}
        scene.caller.session.send(pb.UpstreamMessage(tunnel_open=opening))
        [record] = await eventually(lambda: scene.plane.audit(operation="tunnel_resume_failed"))
        assert "another protocol, hint or backend" in record["error_message"]
        await tunnel.send_all(b"x")
        assert await backend.receive_some() == b"x"


async def test_a_resume_is_checked_against_the_hint_of_the_first_open(tmp_path):
    rule = {"from": "ag::*", "to": "sv::*", "tunnel_target": ["*::tcp db-*"]}
    settings = {"acl": [rule]}
    async with open_scene(tmp_path, "portable", settings, allow_remote_hints=("db-*",)) as scene:
        tunnel, backend = await scene.open(remote_hint="db-secret")
        answers = []
        # What a gateway stamps once the rule has been narrowed.
        request = pb.TunnelOpen(
            tunnel_id="again",
            remote_hint="db-public",
            session_token=tunnel.token,
            resume=pb.Resume(epoch=1),
            stamp=pb.Stamp(
                caller_topic=str(scene.caller.identity),
                caller_extended=True,
                scopes=[pb.Scope(patterns=["*::tcp db-public"])],
            ),
        )
        frame = pb.TunnelData(tunnel_id="again", data=request.SerializeToString())
        scene.service.session.send = answers.append
        scene.service.session.on_message(
            pb.DownstreamMessage(tunnel_data=frame).SerializeToString()
        )
        assert "tunnel_target_scope_denied" in answers[-1].tunnel_close.detail
        assert await read_until_reset(backend) == b""


@both_pumps
async def test_a_tunnel_is_reset_at_once_if_the_other_end_will_not_resume(tmp_path, pump):
    async with open_scene(tmp_path, pump) as scene:
        scene.caller.context.resume_grace = 0
        tunnel, backend = await scene.open()
        assert tunnel.state is State.OPEN
        scene.caller.session.fail("cut")
        assert tunnel.state is State.CLOSED
        assert await read_until_reset(backend) == b""


@both_pumps
async def test_past_the_memory_budget_the_largest_queue_is_reset(tmp_path, pump):
    settings = {"quotas": {"proxy": {"max_caller_memory_bytes": 2 * MIB}}}
    # With resume on, the terminator would wait instead: it keeps what is unread within the budget.
    async with open_scene(tmp_path, pump, settings, resume_grace=0) as scene:
        ends = [await scene.open() for _ in range(4)]
        for (tunnel, backend), size in zip(ends, (1000, 900_000, 800_000, 700_000), strict=True):
            await backend.send_all(bytes(size))
            while tunnel.queued < size and not ends[1][0].failure:
                await trio.sleep(0.001)
        assert "memory budget" in (await ends[1][0].wait_closed()).cause
        assert [tunnel.failure is None for tunnel, _ in ends] == [True, False, True, True]


@both_pumps
async def test_with_resume_a_sender_waits_at_the_memory_budget_and_nothing_is_reset(tmp_path, pump):
    settings = {"quotas": {"proxy": {"max_caller_memory_bytes": 2 * MIB}}}
    async with open_scene(tmp_path, pump, settings) as scene, trio.open_nursery() as nursery:
        ends = [await scene.open() for _ in range(3)]
        for _, backend in ends:
            nursery.start_soon(backend.send_all, bytes(900_000))
        await eventually(lambda: all(tunnel.queued for tunnel, _ in ends))
        for tunnel, _ in ends:
            received = 0
            while received < 900_000:
                received += len(await tunnel.receive())


def quota_of(tunnels):
    return {"quotas": {"proxy": {"max_concurrent_tunnels_per_workspace": tunnels}}}


async def lose_path(scene, tunnel):
    """As a caller who says that it will resume, and never does."""
    tunnel.reset(closes.path_lost("gone for now"))
    await eventually(lambda: tunnel.token in [each.token for each in suspended(scene)])


def suspended(scene):
    return [tunnel for tunnel in scene.service.context.tunnels if tunnel.state is State.SUSPENDED]


@both_pumps
async def test_suspended_tunnels_hold_no_more_sockets_than_the_quota(tmp_path, pump, monkeypatch):
    monkeypatch.setattr(tunnel_table, "KEPT_SECONDS", 0)
    async with open_scene(tmp_path, pump, quota_of(3)) as scene:
        live, live_backend = await scene.open()
        backends = []
        for _ in range(5):
            tunnel, backend = await scene.open()
            backends.append(backend)
            await lose_path(scene, tunnel)
        for backend in backends[:3]:
            assert await read_until_reset(backend) == b""
        assert len(suspended(scene)) == 2
        await live.send_all(b"x")
        assert await live_backend.receive_some() == b"x"


async def test_a_new_tunnel_waits_for_a_place_that_is_kept_for_a_resume(tmp_path, monkeypatch):
    monkeypatch.setattr(tunnel_table, "KEPT_SECONDS", 600)
    async with open_scene(tmp_path, "portable", quota_of(2)) as scene:
        live, _ = await scene.open()
        await lose_path(scene, (await scene.open())[0])
        monkeypatch.setattr(tunnel_table, "ROOM_WAIT_SECONDS", 0)
        with pytest.raises(QuotaError, match="wait to resume"):
            await scene.open()
        monkeypatch.setattr(tunnel_table, "ROOM_WAIT_SECONDS", 600)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(scene.open)
            await eventually(lambda: len(scene.service.context.tunnels) == 3)
            live.release()
        assert len(suspended(scene)) == 1


async def test_a_full_quota_of_tunnels_resumes_and_none_is_then_displaced(tmp_path):
    async with open_scene(tmp_path, "portable", quota_of(3)) as scene:
        ends = [await scene.open() for _ in range(3)]
        scene.caller.session.fail("cut")
        await eventually(lambda: scene.service.context.stats.resumes == 3)
        stamp = pb.Stamp(workspace="default", max_tunnels=1)
        assert scene.terminator.table.make_room(stamp) is None
        for tunnel, backend in ends:
            await tunnel.send_all(b"x")
            assert await backend.receive_some() == b"x"


async def test_closed_tunnels_that_a_backend_leaves_unread_are_bounded_and_kept(
    tmp_path, monkeypatch
):
    async def never_read(end, started):
        end.accept()
        await end.tunnel.wait_closed()

    monkeypatch.setattr(terminator, "connect", never_read)
    monkeypatch.setattr(Dialler, "start_dial", lambda self, backend, address: None)
    monkeypatch.setattr(tunnel_table, "MIN_CLOSING", 2)
    async with open_scene(tmp_path, "portable", quota_of(1)) as scene:
        request = Target("sv::db").to_open(pb.TunnelOpen.TCP)
        for _ in range(3):
            tunnel = await open_tunnel(scene.caller, request)
            await tunnel.send_all(b"unread")
            tunnel.close()
            await eventually(lambda: not scene.plane.gateway.tunnels.started)
        with pytest.raises(QuotaError, match="still unread"):
            await open_tunnel(scene.caller, request)
        assert [each.queued for each in scene.service.context.tunnels] == [6] * 3
