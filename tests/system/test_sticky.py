"""Sticky keys, from the command line and the library, over a crash of the gateway."""

from contextlib import ExitStack

import tunnelplane.sync
from testbed import web
from testbed.processes import LOOPBACK, wait_until
from testbed.stack import ANY_PORT, on_pumps


@on_pumps("native")
def test_one_key_reaches_one_instance_by_every_way_and_after_a_crash(stack):
    with ExitStack() as servers:
        stack.start_restartable_gateway(services=[{"name": "api", "strategy": "round_robin"}])
        for name in "ab":
            port = servers.enter_context(web.reporter()).port
            stack.expose(f"api::{name}", f"tcp://{LOOPBACK}:{port}", f"http://{LOOPBACK}:{port}")
        tcp = stack.forward("sv::api", "--sticky", "u42")
        http = stack.forward("sv::api", "--sticky", "u42", listen=f"http://{ANY_PORT}")

        def use_every_way():
            for node in (tcp, http):
                assert web.fetch(node.port, "/").status == 200
            options = {"api_key_file": stack.caller_key, "ca": stack.ca}
            with tunnelplane.sync.connect(stack.gateway.address, **options) as client:
                client.open_tunnel("api", sticky="u42").close()
                assert client.request("GET", "api", sticky="u42").status == 200

        use_every_way()
        wait_until((stack.directory / "session_bindings.json").exists, "the bindings' file")
        stack.gateway.kill()
        gateway = stack.start_gateway_again()
        wait_until(lambda: gateway.log.count("session started") >= 4, "all to return")
        use_every_way()
    started = stack.audit(operation="tunnel_opened") + stack.audit(operation="proxy_http_routed")
    assert len(started) == 8
    assert len({record["resource_id"] for record in started}) == 1
