"""A backend that asks for a PROXY header, read by a real nginx."""

import pytest

from testbed.processes import LOOPBACK, TUNNELPLANE, Process, free_port, program, run
from testbed.sockets import connect, receive_all
from testbed.stack import on_pumps

CONFIG = """
load_module /usr/lib/nginx/modules/ngx_stream_module.so;
daemon off; master_process off; pid nginx.pid; events {}
stream { server { listen %s proxy_protocol; return $proxy_protocol_addr:$proxy_protocol_port; } }
"""


@on_pumps("native")
def test_the_backend_learns_the_address_of_the_callers_link(stack, tmp_path):
    gateway, port = stack.start_gateway(), free_port()
    (config := tmp_path / "nginx.conf").write_text(CONFIG % f"{LOOPBACK}:{port}")
    command = program("nginx", "nginx-light"), "-p", tmp_path, "-e", "stderr", "-c", config
    with Process(*command) as nginx:
        nginx.wait_for_port(port)
        forward = stack.forward("sv::app")
        caller = gateway.wait_for_log("session started")["peer"]
        for version in ("v1", "v2"):
            with (
                stack.expose("app", f"tcp://{LOOPBACK}:{port}", "--proxy-protocol", version),
                connect(forward.port) as client,
            ):
                assert receive_all(client).decode() == caller


@pytest.mark.parametrize(
    ("url", "told"),
    [("udp://127.0.0.1:1", "only a tcp"), ("redis://127.0.0.1:1?role=master", "would send no")],
)
def test_a_backend_that_cannot_get_one_is_refused(url, told):
    result = run(TUNNELPLANE, "expose", "app", url, "--proxy-protocol", "v2", check=False)
    assert result.returncode == 2 and told in result.stderr
