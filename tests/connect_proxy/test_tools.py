"""The commands that keep the registry."""

import http.server
import signal
import threading
from functools import partial

import pytest
from click.testing import CliRunner

from testbed import servers
from testbed.certificates import make_certificate
from testbed.connect_site import openssl
from testbed.docs import example
from testbed.processes import LOOPBACK, TUNNELPLANE, free_port, run
from testbed.shell import run_shell
from testbed.sockets import closed_port, connect, receive_all
from tunnelplane.cli.main import program
from tunnelplane.connect_proxy.config import load_connect_config


@pytest.fixture
def tool(site, tmp_path, monkeypatch):
    """Runs a command in this process, and gives what it printed or the error that it raised."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "connect.toml").write_text(site.admin_config.read_text())

    def tool(line, *more):
        result = CliRunner().invoke(program, ["connect", *line.split(), *more])
        return result.output or f"Error: {result.exception}"

    return tool


def test_the_manuals_ten_commands_lead_to_a_working_curl(tmp_path):
    (tmp_path / "index.html").write_text("it works")
    handler = partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with servers.postgres() as server, http.server.HTTPServer((LOOPBACK, 0), handler) as web:
        threading.Thread(target=web.serve_forever, args=(0.05,), daemon=True).start()
        ports = {8000: web.server_port, 8443: free_port(), 3128: free_port()}
        url = f"postgres://postgres@{LOOPBACK}:{server.port}/postgres"
        script = example("connect.md", "sh", "connect migrate")
        output = run_shell(script, tmp_path, ports, REGISTRY_URL=url)
        web.shutdown()
    assert output.endswith("it works")
    for secret in ("alice.key", "agent.key"):
        assert (tmp_path / secret).stat().st_mode & 0o777 == 0o600


def test_the_manuals_route_loads(site):
    config = load_connect_config(site.config(example("connect.md", "toml", "routes")))
    assert [route.service for route in config.routes] == ["sv::pg"]


def test_a_permissions_life(tool):
    assert "up to date" in tool("migrate")
    assert "signer bob" in tool("signer add bob --new-key bob.key")
    assert "already has this name" in tool("signer add bob --new-key other.key")
    tool("cert", "a'; DROP TABLE \x1b[0m", "--out", "agent")
    permit = "permit Example.test --cert agent.pem --signer bob --signer-key"
    explain = "explain example.test:443 --cert agent.pem"
    assert "none names" in tool(explain)
    assert "run `tunnelplane connect delegate`" in tool(permit, "bob.key")
    assert "no signer 'nobody'" in tool("delegate nobody example.test")
    assert "end before it starts" in tool("delegate bob example.test --until 2001-01-01")
    tool("delegate bob example.test")
    assert "not the key of bob" in tool(permit, "agent.key")
    assert "shorten the permission" in tool(permit, "bob.key", "--until", "2999-01-01")
    id = tool(permit, "bob.key").split()[1].rstrip(":")
    assert tool(explain).startswith(f"allowed by {id}")
    assert f"{id}\tbob\ta'; DROP TABLE \\x1b[0m\texample.test:443\tactive" in tool("list")
    assert "there is no permission" in tool("revoke permission unknown")
    tool("revoke permission", id)
    assert f"{id} is revoked" in tool(explain)


@pytest.mark.parametrize("destination", ["*.example.test", "*", "api-*.test:443", ".example.test"])
def test_a_wildcard_is_refused(tool, destination):
    assert "no wildcards" in tool("delegate bob", destination)
    assert "no wildcards" in tool("permit --cert a --signer bob --signer-key b", destination)


def test_a_permission_is_listed_as_inactive_once_what_it_rests_on_is_revoked(site, tool):
    def state(kind, name):
        [row] = (line for line in tool("list", kind).splitlines() if f"\t{name}\t" in line)
        return row.split("\t")[-2]

    first, second = (site.permit(site.new_client(), "listed.test:443") for _ in range(2))
    assert state("permission", first) == state("delegation", first) == "active"
    tool("revoke signer", first)
    inactive = "inactive: its signer is not active"
    assert state("permission", first) == state("delegation", first) == inactive
    revoke = "UPDATE principal_key_permissions SET revoked_at = now() WHERE signing_key_id = %s"
    site.sql(revoke, second)
    assert state("permission", second) == "inactive: no delegation covers it"


def test_check_reads_the_proxys_file(site):
    good = site.config()
    assert "valid CONNECT proxy file" in run(TUNNELPLANE, "check", good).stdout
    for old, new in (("server.key", "gone.key"), ("tls_key_path", "tls_keypath")):
        bad = site.config()
        bad.write_text(good.read_text().replace(old, new))
        done = run(TUNNELPLANE, "check", bad, check=False)
        assert done.returncode == 2 and new in done.stderr


def test_sighup_loads_a_new_certificate_and_keeps_the_old_one_if_that_fails(site, echo, tmp_path):
    def renew(authority):
        return make_certificate(tmp_path, "server", issuer=authority)

    client, config = site.permitted_client(echo), tmp_path / "connect.toml"
    config.write_text(site.config().read_text())
    renew(make_certificate(tmp_path, "stranger"))
    with site.serve("native", config) as proxy:
        assert site.request(proxy.port, client, echo)[0] != "200"
        certificate, _ = renew((site.ca, site.ca.with_suffix(".key")))
        proxy.popen.send_signal(signal.SIGHUP)
        proxy.wait_for_log("reloaded")
        certificate.write_text("")
        proxy.popen.send_signal(signal.SIGHUP)
        assert "server.pem" in proxy.wait_for_log("reload failed")["cause"]
        assert site.request(proxy.port, client, echo, data=b"hi") == ("200", b"hi")


def test_a_signer_is_not_enrolled_if_its_key_cannot_be_kept(tool, tmp_path):
    (tmp_path / "taken.key").write_text("precious")
    assert "already exists" in tool("signer add carol --new-key taken.key")
    assert "carol" not in tool("list signer")
    assert (tmp_path / "taken.key").read_text() == "precious"


@pytest.mark.parametrize(
    ("curve", "message"), [("P-256", "signer dave"), ("P-384", "another kind")]
)
def test_only_p256_keys_are_enrolled(tool, tmp_path, curve, message):
    key = openssl("genpkey", "-algorithm", "EC", "-pkeyopt", f"ec_paramgen_curve:{curve}")
    pem = openssl("pkey", "-pubout", input=key).decode()
    (tmp_path / "public.pem").write_text(pem, encoding="utf-16", newline="\r\n")
    assert message in tool("signer add dave --public-key public.pem")


def test_serve_stops_at_once_on_a_database_that_it_cannot_use(site):
    site.sql("CREATE DATABASE empty")
    site.sql("CREATE ROLE blind LOGIN; GRANT SELECT ON agent_gateway_schema_version TO blind")
    with closed_port() as port:
        for url, message in [
            (site.reader_url.removesuffix("postgres") + "empty", "connect migrate"),
            (site.reader_url.replace("reader", "blind"), "grant the role SELECT"),
            (f"postgres://u:hunter2@{LOOPBACK}:{port}/db", "check that PostgreSQL runs"),
            ("postgres://u:hunter2@[", "URL is malformed"),
        ]:
            done = run(
                TUNNELPLANE, "connect", "serve", "--config", site.config(url=url), check=False
            )
            assert done.returncode
            assert message in done.stderr
            assert "hunter2" not in done.stderr
            assert "Traceback" not in done.stderr


def test_the_local_proxy_says_why_it_cannot_serve_a_request(site):
    with closed_port() as port, site.forward("native", port, site.new_client()) as forward:
        for request, answer in [
            (b"CONNECT a.invalid:443 HTTP/1.1\r\nHost: a\r\n\r\n", b"502 Bad Gateway"),
            (b"GET / HTTP/1.1\r\nHost: a\r\n\r\n", b"400 Bad Request"),
            (b"\x16\x03\x01 not HTTP\r\n\r\n", b"400 Bad Request"),
            (b"GET /".ljust(64 * 1024 + 1, b"a"), b"431 Request Header"),
        ]:
            with connect(forward.port) as connection:
                connection.sendall(request)
                response = receive_all(connection)
            assert response.startswith(b"HTTP/1.1 " + answer)
            assert b"to fix" in response
