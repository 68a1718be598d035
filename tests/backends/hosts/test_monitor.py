"""A terminator's hosts as they fail and return, with real sockets."""

import contextlib
import json
import socket

import psutil
import pytest
import trio

from testbed.in_process import open_plane
from testbed.parts import eventually
from testbed.processes import LOOPBACK, free_port
from testbed.sockets import black_hole
from tunnelplane.backends.expose import expose
from tunnelplane.backends.hosts import dial
from tunnelplane.backends.hosts.monitor import Monitor
from tunnelplane.config.backend import Backend
from tunnelplane.config.check import Check
from tunnelplane.forwards.tunnels import Target, open_tunnel
from tunnelplane.net.nurseries import open_background
from tunnelplane.net.proxies.pool import Dialler
from tunnelplane.wire import tunnelplane_pb2 as pb
from tunnelplane.wire.errors import DialFailedError


def backend(*ports, **settings):
    url = ",".join(f"{LOOPBACK}:{port}" for port in ports)
    return Backend(**{"name": "db", "kind": "tcp", "url": url} | settings)


class Scene:
    def listen(self, port=0):
        """The port of a host that takes connections, and says nothing."""
        listener = self.stack.enter_context(socket.create_server((LOOPBACK, port)))
        listener.setblocking(False)
        self.listeners[port := listener.getsockname()[1]] = listener
        return port

    def accept(self, port):
        """The connections that have reached a host since the last call."""
        found = []
        with contextlib.suppress(BlockingIOError):
            while True:
                found.append(self.stack.enter_context(self.listeners[port].accept()[0]))
        return found

    async def expose(self, *backends):
        service = await self.plane.connect("sv::db::one")
        self.terminator = await self.stack.enter_async_context(expose(service, backends))

    async def open(self, hint=""):
        return await open_tunnel(self.caller, Target("sv::db", hint).to_open(pb.TunnelOpen.TCP))

    async def reached(self):
        """The port at which a new tunnel arrives, or the cause of its refusal."""
        try:
            await self.open()
        except DialFailedError as error:
            return str(error)
        [port] = [port for port in self.listeners if self.accept(port)]
        return port

    async def becomes(self, healthy):
        await eventually(lambda: self.terminator.backend_health("db") == healthy)

    async def http_check(self, answers, **settings):
        """A check of a server that gives each port's status and body from `answers`."""

        async def answer(stream):
            with contextlib.suppress(trio.BrokenResourceError, IndexError):
                port = int((await stream.receive_some()).split()[1][1:])
                self.asked += 1
                status, body = answers[port]
                await stream.send_all(f"HTTP/1.0 {status} X\r\n\r\n{json.dumps(body)}".encode())

        self.asked = 0
        [listener] = await trio.open_tcp_listeners(0, host=LOOPBACK)
        nursery = await self.stack.enter_async_context(open_background())
        await nursery.start(trio.serve_listeners, answer, [listener])
        url = f"http://{LOOPBACK}:{listener.socket.getsockname()[1]}/{{port}}"
        return Check(http=url, interval_ms=100, timeout_ms=20_000, **settings)

    async def more_checks(self):
        before = self.asked
        await eventually(lambda: self.asked >= before + 8)


@contextlib.asynccontextmanager
async def open_scene(directory, pump="native"):
    scene = Scene()
    scene.listeners = {}
    async with open_plane(directory, pump) as scene.plane:
        scene.caller = await scene.plane.connect()
        scene.stack = scene.plane.cleanup
        yield scene


async def test_a_host_that_is_down_is_passed_over_and_redialled_until_it_answers(tmp_path):
    async with open_scene(tmp_path) as scene:
        first, second = free_port(), scene.listen()
        await scene.expose(backend(first, second))
        assert await scene.reached() == second
        assert scene.terminator.backend_health("db")
        scene.listen(first)
        [probe] = await eventually(lambda: scene.accept(first))
        await trio.lowlevel.wait_readable(probe)
        assert await scene.reached() == first


async def test_health_follows_dials_but_not_those_of_a_hint(tmp_path):
    async with open_scene(tmp_path) as scene:
        port, changes = free_port(), []
        await scene.expose(backend(port, allow_remote_hints=(f"{LOOPBACK}:*",)))
        health = scene.terminator.backend_health
        scene.terminator.on_health_change = lambda: changes.append(health("db"))
        with pytest.raises(DialFailedError, match="Connection refused"):
            await scene.open(f"{LOOPBACK}:{port}")
        assert changes == []
        assert "backend db: Connection refused" in await scene.reached()
        scene.listen(port)
        await scene.becomes(True)
        assert changes == [False, True]


@pytest.mark.parametrize("pump", ["portable", "native"])
async def test_a_unix_socket_is_a_tcp_backend(tmp_path, pump):
    async with open_scene(tmp_path, pump) as scene:
        await scene.expose(backend(url=f"tcp+unix://{tmp_path}/s"))
        assert "No such file or directory" in await scene.reached()
        with trio.socket.socket(socket.AF_UNIX) as listener:
            await listener.bind(f"{tmp_path}/s")
            listener.listen()
            await (await scene.open()).send_all(b"hello")
            with (await listener.accept())[0] as sock:
                assert await sock.recv(5) == b"hello"


@pytest.mark.parametrize("pump", ["portable", "native"])
async def test_tunnels_are_reset_for_a_successor_even_after_a_reload(tmp_path, pump):
    async with open_scene(tmp_path, pump) as scene:
        a, b = scene.listen(), scene.listen()
        answers = {a: (200, ""), b: (503, "")}
        settings = backend(a, b, check=await scene.http_check(answers, role="primary"))
        await scene.expose(settings)
        tunnel = await scene.open()
        [far_end] = scene.accept(a)

        answers[a] = 500, ""
        await scene.becomes(False)
        refusal = await scene.reached()
        assert "no primary (host 1: its check gave HTTP 500, host 2: its check gave" in refusal
        scene.terminator.replace_backends([settings])
        await scene.more_checks()
        assert not tunnel.failure

        answers[b] = 200, ""
        assert "was replaced as the primary" in (await tunnel.wait_closed()).cause
        await trio.lowlevel.wait_readable(far_end)
        with pytest.raises(ConnectionResetError):
            far_end.recv(1)
        assert await scene.reached() == b

        answers |= {a: (200, ""), b: (500, "")}
        await scene.more_checks()
        assert "host 1: was replaced" in await scene.reached()
        scene.terminator.replace_backends([settings])
        await scene.becomes(True)
        assert await scene.reached() == a


async def test_only_a_reported_role_resets_the_tunnels_of_a_replica(tmp_path):
    async with open_scene(tmp_path) as scene:
        answers = {(port := scene.listen()): (200, "")}
        await scene.expose(backend(port, check=await scene.http_check(answers, role="replica")))
        tunnel = await scene.open()
        answers[port] = 503, {"state": "running", "role": "replica"}  # It lags.
        await scene.becomes(False)
        assert not tunnel.failure
        answers[port] = 503, {"state": "running", "role": "primary"}
        assert "is now a primary" in (await tunnel.wait_closed()).cause


async def test_two_primaries_at_the_start_are_refused(tmp_path):
    async with open_scene(tmp_path) as scene:
        answers = {scene.listen(): (200, "") for _ in range(2)}
        await scene.expose(backend(*answers, check=await scene.http_check(answers, role="primary")))
        assert "2 hosts claim to be the primary" in await scene.reached()


async def test_a_command_decides_and_one_that_hangs_is_killed_with_its_children(tmp_path):
    script = f"test -e {tmp_path}/$0 || {{ sleep 60 & echo $! >> {tmp_path}/pids; wait; }}"
    check = Check(command=("sh", "-c", script, "{port}"), interval_ms=100, timeout_ms=300, fall=9)
    async with open_scene(tmp_path) as scene:
        hung, good = scene.listen(), scene.listen()
        (tmp_path / str(good)).touch()
        (tmp_path / "pids").touch()
        await scene.expose(backend(hung, good, check=check))
        await scene.becomes(True)
        assert await scene.reached() == good
        first, *_ = await eventually(lambda: (tmp_path / "pids").read_text().split()[:-1])

        def is_gone():
            with contextlib.suppress(psutil.NoSuchProcess):
                return psutil.Process(int(first)).status() == psutil.STATUS_ZOMBIE
            return True

        await eventually(is_gone)


@contextlib.asynccontextmanager
async def monitoring(settings):
    async with open_background() as nursery:
        yield Monitor(settings, Dialler(nursery), nursery, lambda: None, lambda *_: None)


async def seconds_to_dial(monitor):
    start = trio.current_time()
    (await dial.dial_best(monitor, None))[1].close()
    return trio.current_time() - start


async def test_silent_hosts_delay_only_the_first_dial(autojump_clock):
    with black_hole() as a, black_hole() as b, socket.create_server((LOOPBACK, 0)) as good:
        async with monitoring(backend(a, b, good.getsockname()[1])) as monitor:
            assert 0 < await seconds_to_dial(monitor) < 2
            assert await seconds_to_dial(monitor) == 0


async def test_a_silent_dial_that_is_given_up_makes_the_backend_unhealthy(autojump_clock):
    with black_hole() as a, black_hole() as b:
        async with monitoring(backend(a, b)) as monitor:
            for patience, healthy in ((1, True), (2, False)):
                with trio.move_on_after(patience):
                    await dial.dial_best(monitor, None)
                assert monitor.healthy == healthy
