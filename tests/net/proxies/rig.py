"""Real proxies on loopback. Each dials out from an address of its own, so backends can tell."""

import contextlib
import itertools
from dataclasses import dataclass

from testbed.processes import LOOPBACK, Process, free_port, program
from testbed.servers import scratch_directory

USER, PASSWORD = "office", "hunter-2"
_HOSTS = itertools.count(2)


@dataclass(frozen=True)
class Proxy:
    process: Process
    scheme: str
    port: int
    source: str

    @property
    def name(self):
        return f"{self.scheme}://{LOOPBACK}:{self.port}"

    @property
    def url(self):
        return self.name.replace("//", f"//{USER}:{PASSWORD}@")


@contextlib.contextmanager
def proxy(scheme, port=None):
    """tinyproxy for `http`, and microsocks for `socks5`. Both want a login."""
    port, source = port or free_port(), f"127.0.0.{next(_HOSTS)}"
    with scratch_directory() as directory:
        if scheme == "http":
            config = directory / "tinyproxy.conf"
            config.write_text(
                f"Listen {LOOPBACK}\nPort {port}\nBind {source}\nBasicAuth {USER} {PASSWORD}\n"
            )
            command = program("tinyproxy", "tinyproxy-bin"), "-d", "-c", config
        else:
            options = "-i", LOOPBACK, "-p", port, "-b", source, "-u", USER, "-P", PASSWORD
            command = program("microsocks", "microsocks"), *options
        with Process(*command) as process:
            process.wait_for_port(port)
            try:
                yield Proxy(process, scheme, port, source)
            finally:
                process.kill()  # tinyproxy would wait for its connections.
