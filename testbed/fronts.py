"""nginx and HAProxy before a gateway, from the recipes in the manual."""

import contextlib
import signal
from typing import NamedTuple

import yaml

from testbed.certificates import make_certificate
from testbed.docs import example
from testbed.processes import LOOPBACK, Process, free_port, program
from testbed.stack import GATEWAY_NAME

PAGE = "deploying.md"
_TEMPORARY = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")


class Front(NamedTuple):
    process: Process
    port: int
    reload_signal: int
    # What `Stack.expose` and `Stack.forward` need to go through it.
    link: dict

    def reload(self):
        self.process.popen.send_signal(self.reload_signal)


def gateway_settings(way):
    """The manual's keys for a gateway behind that kind of front."""
    marker = {"WebSocket": "websocket:", "TCP": "proxy_protocol: true\ntrusted"}.get(way)
    text = example(PAGE, "yaml", marker or "forwarded_for: true\ntrusted")
    return yaml.safe_load(text.replace(":8080", ":0"))


def websocket_address(gateway):
    return gateway.wait_for_log("websocket listening")["address"]


@contextlib.contextmanager
def front(stack, name, way, *, idle_seconds=60, changes=None):
    """`name` is nginx or HAProxy. `changes` replace texts of the recipe, to set it up wrongly."""
    port, text = free_port(), example(PAGE, name.lower(), f"# {name}, {way}\n")
    directory = stack.directory / f"front-{port}"
    directory.mkdir()
    authority = make_certificate(directory, "authority")
    site = make_certificate(directory, "site", issuer=authority)
    (directory / "site-and-key.pem").write_text("".join(path.read_text() for path in site))
    for old, new in (changes or {}).items():
        assert old in text
        text = text.replace(old, new)
    local = {
        "listen 443": f"listen {LOOPBACK}:{port}",
        "bind :443": f"bind {LOOPBACK}:{port}",
        "127.0.0.1:50051": stack.gateway.address,
        "127.0.0.1:8080": websocket_address(stack.gateway) if way == "WebSocket" else "",
        "/etc/front": directory,
        "/etc/tunnelplane": stack.directory,
        "tunnel.example.com": GATEWAY_NAME,
        " 60s": f" {idle_seconds}s",
        " 10s": " 1s",
        "http {": "http { access_log off;" + "".join(f"{n}_temp_path {n};" for n in _TEMPORARY),
    }
    for old, new in local.items():
        text = text.replace(old, str(new))
    (config := directory / "front.conf").write_text(text)
    if name == "nginx":
        command = program("nginx", "nginx-light"), "-p", directory, "-e", "stderr", "-c", config
        command += "-g", "daemon off; pid nginx.pid; error_log stderr;"
    else:
        command = program("haproxy", "haproxy"), "-W", "-db", "-n", 256, "-f", config
    link = {"gateway": f"{LOOPBACK}:{port}"}
    if way == "WebSocket":
        url = f"wss://{LOOPBACK}:{port}/tunnelplane"
        link = {"gateway": url, "env": {"SSL_CERT_FILE": str(authority[0])}}
    elif way == "gRPC":
        link["ca"] = authority[0]
    with Process(*command) as process:
        process.wait_for_port(port)
        yield Front(process, port, signal.SIGHUP if name == "nginx" else signal.SIGUSR2, link)
