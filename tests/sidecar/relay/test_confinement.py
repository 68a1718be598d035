"""A sandbox that reaches only what the relay's file allows."""

import json
import sys

import pytest
import yaml

from testbed import web
from testbed.docs import example
from testbed.machines import Machine
from testbed.processes import wait_until
from testbed.sidecars import BaseGateway, Sandbox, Web, relay, relay_address, start_sidecar
from testbed.sockets import Listener, receive_exactly
from testbed.stack import ANY_PORT
from tunnelplane.config.addresses import parse_gateway_addresses, parse_gateways_or_relay

SOCKET = "/run/tunnelplane/relay.sock"
LIBRARY = """
import sys, tunnelplane.sync
with tunnelplane.sync.connect(sys.argv[1]) as client:
    print(client.request("GET", "sv::api", "/v1/a").status)
"""


def test_a_sandbox_with_no_network_reaches_one_api_and_one_database(stack, tmp_path):
    socket, home = str(tmp_path / "r.sock"), tmp_path / "home"
    home.mkdir()
    stack.start_gateway()
    section = yaml.safe_load(example("relay.md", "yaml", "allowed_hints").replace(SOCKET, socket))
    with Web() as api, Listener() as database, Machine(home) as sandbox:
        stack.expose("api", api.url)
        stack.expose("other", api.url)
        stack.expose("db", f"primary={database.url}", f"admin={database.url}")
        link = {"api_key_path": str(stack.caller_key)}
        service = {"workspace": "default", "implementation": "box", "specifier": "1"}
        node = start_sidecar(
            stack, "box", gateway=link, service=service, admin={"listen": ANY_PORT}, **section
        )
        command = example("relay.md", "sh", "tunnelplane up").replace(SOCKET, socket).strip()
        sandbox.start(f"{command} 5433=db/admin http://127.0.0.1:8081=other")

        def status(url):
            return sandbox.run(f"curl -so /dev/null -w '%{{http_code}}' {url} || true").stdout

        wait_until(lambda: status("127.0.0.1:8080/v1/users") == "200", "the API")
        assert status("127.0.0.1:8080/admin?key=hunter2") == status("127.0.0.1:8081/v1/a") == "403"
        assert status(api.url + "/v1/users") == "000"
        (tmp_path / "program.py").write_text(LIBRARY)
        library = f"PYTHONPATH={':'.join(sys.path)} {sys.executable} {tmp_path}/program.py"
        assert sandbox.run(f"{library} unix://{socket}").stdout == "200\n"
        sandbox.run("exec 3<>/dev/tcp/127.0.0.1/5433; cat <&3 || true")
        sandbox.start("exec 3<>/dev/tcp/127.0.0.1/5432; echo -n query >&3; sleep 600")
        with database.accept() as server:
            assert receive_exactly(server, 5) == b"query"
            node.reload(lambda settings: settings["relay"].update(allowed_hints=[]))
            web.wait_closed(server)
        assert status("127.0.0.1:8080/v1/users") == "200"
    node.wait_for_log("relay refused", 4)
    names = "code", "target", "path", "hint", "by_reload"
    refusals = node.records(event="relay refused")
    assert [tuple(map(line.get, names)) for line in refusals] == [
        ("RELAY_PATH_DENIED", "sv::api", "/admin", None, False),
        ("RELAY_TARGET_DENIED", "sv::other", "/v1/a", None, False),
        ("RELAY_HINT_DENIED", "sv::db", None, "admin", False),
        ("RELAY_HINT_DENIED", "sv::db", None, "primary", True),
    ]
    assert "hunter2" not in json.dumps(refusals)
    assert node.metrics().total("tunnelplane_relay_refusals_total") == 4


def test_a_sandbox_cannot_leave_out_the_grant_the_hint_or_the_path(shared_stack):
    limits = {
        "grant": "g1",
        "subject": "user:u42",
        "allowed_hints": ["db"],
        "allowed_paths": ["/v1/*"],
    }
    with BaseGateway() as gateway:
        link = {"address": gateway.address, "insecure": True}
        node = start_sidecar(shared_stack, "box", gateway=link, relay=relay("sv::a", **limits))
        with Sandbox(relay_address(node)) as sandbox:
            tunnel = {"tunnel_id": "t", "target_topic": "sv::a", "remote_hint": "db"}
            for change, code in (
                ({"remote_hint": ""}, "RELAY_HINT_DENIED"),
                ({"backend_name": "admin"}, "RELAY_HINT_DENIED"),
                ({"protocol": "WEBSOCKET"}, "RELAY_PATH_DENIED"),
            ):
                sandbox.send(tunnel_open=tunnel | change)
                assert sandbox.receive("error").code == code
                sandbox.receive("tunnel_close")
            request = {"request_id": "r", "target_topic": "sv::a", "follow_redirects": True}
            for path in ("", "/v1/../admin", "/v1/%2e%2e%2fadmin"):
                sandbox.send(proxy_http_request=request | {"path": path})
                assert sandbox.receive("error").code == "RELAY_PATH_DENIED"
                sandbox.receive("proxy_http_response")
            sandbox.send(proxy_http_request=request | {"path": "/v1/a"})
            sent = gateway.receive("proxy_http_request")
            assert (sent.authorization.grant_id, sent.follow_redirects) == ("g1", False)
            sandbox.send(tunnel_open=tunnel | {"authorization": {"grant_id": "wider"}})
            given = gateway.receive("tunnel_open").authorization
            assert (given.grant_id, given.subject.principal_id) == ("g1", "u42")
            node.reload(lambda settings: settings["relay"].update(grant="g2"))
            assert "GRANT_DENIED" in sandbox.receive("proxy_http_response").error.message
            assert "GRANT_DENIED" in sandbox.receive("tunnel_close").detail


@pytest.mark.parametrize("text", ["unix://relative", "unix:///a,b:1", "b:1,unix:///a", "unix:"])
def test_a_socket_is_given_alone_and_by_its_absolute_path(text):
    with pytest.raises(ValueError, match="unix:///PATH"):
        parse_gateways_or_relay(text)


def test_a_token_or_a_profile_cannot_name_a_socket():
    with pytest.raises(ValueError, match="no scheme"):
        parse_gateway_addresses("unix:///a")
