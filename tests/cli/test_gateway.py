import json
import signal
import socket

import pytest
from click.testing import CliRunner

from testbed.metrics import http_get
from testbed.processes import LOOPBACK, TUNNELPLANE, run
from testbed.stack import ANY_PORT, Node
from tunnelplane.cli.gateway import command


@pytest.mark.parametrize(
    "arguments, message",
    [
        ([], "tunnelplane init"),
        (["--dev", "--listen", "0.0.0.0:0"], "--dev lets anyone in"),
        (["--dev", "--admin", "0.0.0.0:0"], "--dev lets anyone in"),
        (["--dev", "--listen", "nowhere"], "has no port"),
    ],
)
def test_bad_usage_names_its_remedy_and_exits_2(arguments, message):
    result = CliRunner().invoke(command, arguments)
    assert result.exit_code == 2 and message in result.output


@pytest.mark.parametrize("taken, free", [("--listen", "--admin"), ("--admin", "--listen")])
def test_a_taken_port_is_named_without_a_traceback(taken, free):
    with socket.create_server((LOOPBACK, 0)) as holder:
        address = f"{LOOPBACK}:{holder.getsockname()[1]}"
        result = run(TUNNELPLANE, "gateway", "--dev", taken, address, free, ANY_PORT, check=False)
    assert result.returncode == 1
    assert f"cannot listen on {address}" in result.stderr and "Traceback" not in result.stderr


def test_sighup_reloads_the_file_and_sigterm_exits_0(tmp_path):
    def write(level):
        path.write_text(json.dumps({"tls": {"insecure": True}, "logging": {"level": level}}))

    path = tmp_path / "gateway.yaml"
    write("info")
    addresses = ["--listen", ANY_PORT, "--admin", ANY_PORT]
    with Node("gateway", "--config", path, *addresses, pump="portable") as gateway:
        assert http_get(gateway.admin_address, "/readyz")[0] == 200
        write("loud")
        gateway.usage.send_signal(signal.SIGHUP)
        assert "logging.level" in gateway.wait_for_log("reload failed")["cause"]
        write("error")
        gateway.usage.send_signal(signal.SIGHUP)
        gateway.wait_for_log("reloaded")
        assert gateway.stop() == 0
        assert not gateway.records(event="draining")
