import json
import os
import pty
import signal

import pytest
from click.testing import CliRunner

import tunnelplane
from testbed.docs import example
from testbed.processes import LOOPBACK, TUNNELPLANE, Process, free_port, run
from testbed.shell import run_shell
from testbed.sockets import Backend, closed_port
from testbed.stack import ANY_PORT, PUMP_MIXES, Stack
from tunnelplane.cli.status import command
from tunnelplane.config.errors import ConfigError
from tunnelplane.wire.errors import TunnelplaneError

PASSWORD = "pässword of the 🐙 operator"
ENVIRONMENT = {"TUNNELPLANE_ADMIN_PASSWORD": PASSWORD}
HINT = "日本\x1b[2J\x9b\u202e\nforged"


@pytest.fixture(scope="module")
def busy(tmp_path_factory):
    """A gateway with one tunnel, which has carried 2 KiB each way, and one denial."""
    with Stack(tmp_path_factory.mktemp("status") / "stack", PUMP_MIXES["native"]) as stack:
        stack.start_gateway(env=ENVIRONMENT)
        backend = {"name": "any", "kind": "tcp", "url": stack.enter_context(Backend()).url}
        stack.sidecar("pg", [backend | {"allow_remote_hints": ["*"]}])
        files = {"ca": stack.ca, "api_key_file": stack.caller_key}
        with tunnelplane.sync.connect(stack.gateway.address, **files) as client:
            stream = client.open_tunnel("pg", remote_hint=HINT)
            stream.send_all(bytes(2048))
            stream.receive_some()
            with pytest.raises(tunnelplane.DeniedError):
                client.open_tunnel("ag::other::app::1")
            yield stack


def status(address, *arguments, password=PASSWORD):
    env = {"TUNNELPLANE_ADMIN_PASSWORD": password, "TUNNELPLANE_CA": None}
    arguments = ["--admin", address, *map(str, arguments)]
    return CliRunner().invoke(command, arguments, env=env, catch_exceptions=False, color=True)


def test_it_shows_services_tunnels_and_denials(busy):
    lines = [
        " ".join(line.split()) for line in status(busy.gateway.admin_address).output.split("\n")
    ]
    assert "tunnels 1 live; 1 opened, 0 resumed, 1 refused" in lines
    assert "sv::pg 1 1 2.0 KiB 2.0 KiB 1 0 100%" in lines
    assert "bypass on; 100% hits" in lines
    assert "sv::pg any tcp 1 0 1 1 0 100%" in lines
    assert lines[lines.index("SESSION ADDRESS ROUND TRIP AGE TUNNELS") + 1].count(LOOPBACK) == 1
    assert lines[-3].endswith("-> ag::other::app::1")
    assert "no ACL rule" in lines[-2]
    assert "to fix: add a rule" in lines[-2]


def test_a_filter_narrows_the_tunnels(busy):
    assert "forged" in status(busy.gateway.admin_address, "--filter", "PG 日本").output
    assert "No tunnel matches." in status(busy.gateway.admin_address, "--filter", "pg &x").output


def test_a_hint_cannot_drive_the_terminal(busy):
    output = status(busy.gateway.admin_address).output
    assert r"日本\x1b[2J\x9b\u202e\nforged" in output
    assert output.replace("\n", "").isprintable()


def test_json_is_one_line_with_the_exact_values(busy):
    [line] = status(f"http://{busy.gateway.admin_address}/", "--json").output.splitlines()
    assert line.isprintable()
    reply = json.loads(line)
    assert (reply["tunnels"], reply["bytes_to_caller"]) == (1, 2048)
    assert [tunnel["hint"] for tunnel in reply["live_tunnels"]] == [HINT]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_password_file_wins_however_it_was_saved(busy, tmp_path, encoding):
    (file := tmp_path / "password").write_bytes(f"{PASSWORD} \r\n".encode(encoding))
    result = status(busy.gateway.admin_address, "--password-file", file, password="wrong")
    assert "sv::pg" in result.output


def test_each_mistake_is_named(busy):
    admin = busy.gateway.admin_address
    with closed_port() as port, Backend() as echo:
        for address, password, message in [
            (admin, None, "needs the admin password; to fix: .*--password-file"),
            (admin, "wrong", "refused the admin password"),
            (f"{LOOPBACK}:{port}", PASSWORD, "Connection refused; to fix: start the gateway"),
            (busy.gateway.address, PASSWORD, "not the port that clients dial"),
            (f"https://{admin}", PASSWORD, "does not answer as a gateway's admin API"),
            (echo.url.removeprefix("tcp://"), PASSWORD, "does not answer as a gateway's admin API"),
        ]:
            with pytest.raises(TunnelplaneError, match=message):
                status(address, password=password)
    with pytest.raises(ConfigError, match="holds no certificate"):
        status(f"https://{admin}", "--ca", busy.caller_key)
    assert "--ca is for TLS" in status(admin, "--ca", busy.ca).output
    assert "invisible characters" in status(admin, password="two\nlines").output


def test_watch_fits_a_terminal_of_any_encoding_and_ends_at_ctrl_c(busy):
    screen, terminal = pty.openpty()
    env = ENVIRONMENT | {"COLUMNS": "110", "LINES": "12", "PYTHONIOENCODING": "latin-1"}
    arguments = "status", "--watch", "--admin", busy.gateway.admin_address
    with Process(TUNNELPLANE, *arguments, env=env, stdout=terminal) as watch:
        os.close(terminal)
        shown = b""
        while b"throughput  0 B/s from callers" not in shown:
            shown += os.read(screen, 65_536)
        watch.popen.send_signal(signal.SIGINT)
        assert (watch.wait(), watch.log) == (0, "")
    os.close(screen)
    lines = shown.split(b"\x1b[H\x1b[J")[1].splitlines()
    assert len(lines) < 12
    assert max(map(len, lines)) == 110
    assert b"\\u65e5" in lines[-1]


def test_watch_waits_out_a_restart_over_tls(tmp_path):
    with Stack(tmp_path / "stack", PUMP_MIXES["native"]) as stack:
        tls = {"cert_file": "gateway.pem", "key_file": "gateway.key"}
        admin = {"listen": f"{LOOPBACK}:{free_port()}", "tls": tls}
        url = f"https://{stack.start_gateway(env=ENVIRONMENT, admin=admin).admin_address}"
        with pytest.raises(TunnelplaneError, match=r"not trusted.*give --ca"):
            status(url)
        arguments = "status", "--watch", "--json", "--admin", url, "--ca", stack.ca
        with Process(TUNNELPLANE, *arguments, env=ENVIRONMENT) as watch:
            watch.wait_for_text(stack.gateway.wait_for_log("listening")["gateway"])
            stack.gateway.kill()
            watch.wait_for_text(" s old; still trying")
            successor = stack.start_gateway(env=ENVIRONMENT, admin=admin)
            watch.wait_for_text(successor.wait_for_log("listening")["gateway"])


def test_a_gateway_without_a_password_says_how_to_turn_the_api_on(tmp_path):
    with Stack(tmp_path / "stack", PUMP_MIXES["native"]) as stack:
        result = run(
            TUNNELPLANE, "status", "--admin", stack.start_gateway().admin_address, check=False
        )
    assert (result.returncode, result.stdout) == (1, "")
    assert "set admin.password_file or" in result.stderr


def test_the_manuals_commands_work(tmp_path):
    script = example("status.md", "sh", "--dev").replace("status", "status --admin 9090")
    script = script.replace("--dev", f"--dev --listen {ANY_PORT} --admin 9090")
    assert "No service is connected." in run_shell(script, tmp_path, {9090: free_port()})
