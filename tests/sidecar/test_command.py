import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from click.testing import CliRunner

from testbed.processes import TUNNELPLANE, run
from testbed.sidecars import BaseGateway, Web, get, relay, start_sidecar
from testbed.stack import Node
from tunnelplane.cli.sidecar import command
from tunnelplane.version import VERSION


@pytest.mark.parametrize("dashes", ["-", "--"])
def test_flags_take_one_dash_or_two(dashes):
    assert VERSION in CliRunner().invoke(command, [f"{dashes}version"]).output
    assert "SIGHUP" in CliRunner().invoke(command, [f"{dashes}help"]).output


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([], "configs/proxy-sidecar.yaml: does not exist; name the file with --config"),
        (["bad.yaml"], "write --config bad.yaml"),
        (["-dev", "-config=bad.yaml"], "bad.yaml:2: gateway.insecure: 'maybe'"),
    ],
)
def test_a_missing_or_bad_file_exits_2(tmp_path, arguments, words):
    (tmp_path / "bad.yaml").write_text("gateway:\n  insecure: maybe\n")
    result = run(TUNNELPLANE, "sidecar", *arguments, cwd=tmp_path, check=False)
    assert result.returncode == 2
    assert words in result.stderr


def test_development_needs_no_file_and_a_commands_status_becomes_ours(tmp_path):
    child = (sys.executable, "-c", "raise SystemExit(7)")
    with BaseGateway() as gateway:
        options = {"pump": "native", "env": {"AETHER_ADDRESS": gateway.address}, "cwd": tmp_path}
        with Node("sidecar", "-dev", "--", *child, **options) as node:
            assert node.wait() == 7
    assert gateway.init.agent.implementation == "proxy-sidecar"


def test_a_command_gets_our_signals_but_not_our_key(shared_stack):
    child = ("sh", "-c", 'echo "key=[$AETHER_API_KEY]"; exec sleep 30')
    env = {"AETHER_API_KEY": shared_stack.service_key.read_text()}
    node = start_sidecar(shared_stack, "parent", *child, env=env, relay=relay())
    node.wait_for_text("key=[")
    assert "key=[]" in node.log
    assert node.stop() == 128 + signal.SIGTERM


def test_a_command_does_not_start_if_the_key_is_refused(shared_stack):
    link = {"api_key": "wrong"}
    node = start_sidecar(shared_stack, "x", "echo", "ran", gateway=link, relay=relay(), wait=False)
    assert node.wait() == 1
    assert "not known" in node.log
    assert "ran\n" not in node.log


def test_an_initiator_needs_no_identity_and_finishes_its_requests_before_it_stops(shared_stack):
    with Web() as web, ThreadPoolExecutor(1) as pool:
        shared_stack.expose("web", web.url)
        node = start_sidecar(
            *(shared_stack, "caller"),
            gateway={"api_key_path": str(shared_stack.caller_key)},
            service=None,
            initiator={"enabled": True, "listen": {"bind": "0"}, "target": {"topic": "sv::web"}},
        )
        slow = pool.submit(get, node.port, "/slow")
        node.wait_for(web.waiting.is_set, "request")
        node.popen.send_signal(signal.SIGTERM)
        node.wait_for_log("draining")
        web.release.set()
        assert slow.result()[1]["headers"]["x-auth-actor-id"].startswith("ag::default::forward::")
        assert node.wait() == 0
