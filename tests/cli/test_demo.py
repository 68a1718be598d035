import re
import shlex
import sys
from contextlib import ExitStack

import pytest

from testbed.processes import TUNNELPLANE, Process, free_port, run
from tunnelplane.cli import demo_backends, demo_steps
from tunnelplane.wire.errors import TunnelplaneError


def demo(tmp_path, **env):
    return run(TUNNELPLANE, "demo", cwd=tmp_path, env={"TMPDIR": str(tmp_path), **env})


def test_it_shows_each_kind_of_traffic_and_leaves_nothing(tmp_path, pumps):
    result = demo(tmp_path, TUNNELPLANE_PUMP=pumps.caller)
    assert f"{pumps.caller} pump" in result.stdout
    for step in ("TCP", "WebSocket", "UDP", "HTTP", "cut link", "database", "failover"):
        assert re.search(rf"^{step}  ", result.stdout, re.MULTILINE)
    assert int(re.search(r"tunnel_data +hit +(\d+)", result.stdout)[1]) > 100
    assert result.stderr == ""
    assert list(tmp_path.iterdir()) == []


async def test_it_fails_if_what_comes_back_differs(tmp_path, monkeypatch):
    async def garble(stream):
        async for data in stream:
            await stream.send_all(data[::-1])

    monkeypatch.setattr(demo_backends, "echo_bytes", garble)
    differ = pytest.RaisesExc(TunnelplaneError, match="the bytes that came back differ")
    with pytest.RaisesGroup(differ, flatten_subgroups=True, allow_unwrapped=True):
        await demo_steps.take_tour(tmp_path)


def test_the_commands_that_it_suggests_work(tmp_path):
    text = demo(tmp_path).stdout.partition("terminal of its own:\n")[2].partition("\n\n")[0]
    web_port, local_port = str(free_port()), str(free_port())
    text = re.sub(r"\b80(00|80)\b", lambda port: web_port if port[1] == "00" else local_port, text)
    web, gateway, expose, forward = (shlex.split(line) for line in text.splitlines())
    (tmp_path / "index.html").write_text("it works")
    with ExitStack() as stack:
        server = stack.enter_context(Process(sys.executable, *web[1:], cwd=tmp_path))
        server.wait_for_port(int(web_port))
        running = stack.enter_context(Process(*gateway, "--listen", "0", "--admin", "0"))
        env = {"TUNNELPLANE_GATEWAY": running.wait_for_log("listening")["address"]}
        stack.enter_context(Process(*expose, env=env)).wait_for_log("connected")
        assert run(*forward, env=env | {"no_proxy": "*"}).stdout == "it works"
