"""The product as its users run it: separate processes, with TLS, keys, an ACL and an audit log.

with Stack(directory, PUMP_MIXES["native"]) as stack:
    stack.start_gateway()
    stack.expose("pg", "db-primary=tcp://127.0.0.1:5432")
    port = stack.forward("sv::pg", "--hint", "db-primary").port
"""

import contextlib
import signal
from typing import NamedTuple

import pytest
import yaml

from testbed import release, wheel
from testbed.metrics import Metrics
from testbed.processes import (
    LOOPBACK,
    TUNNELPLANE,
    Process,
    free_port,
    json_lines,
    run,
    wait_until,
)
from tunnelplane.cli.init import write_starter

ANY_PORT = f"{LOOPBACK}:0"
GATEWAY_NAME = "gateway.test"  # In the certificate, for a test that makes it resolve.


class Pumps(NamedTuple):
    """What each process runs: one of our pumps, the binary wheel, or a release by its name."""

    caller: str
    gateway: str
    service: str


PUMP_MIXES = {
    "portable": Pumps("portable", "portable", "portable"),
    "native": Pumps("native", "native", "native"),
    # A native client meets a portable server, and a native tunnel end meets a portable one.
    "portable-gateway": Pumps("native", "portable", "portable"),
    "native-gateway": Pumps("portable", "native", "portable"),
}


def on_pumps(*mixes):
    """Marks a test to run on these of PUMP_MIXES, in place of each pump by itself."""
    return pytest.mark.parametrize("pumps", mixes, indirect=True)


def command_for(pump):
    return release.installed(pump).command if pump in release.RELEASES else (TUNNELPLANE,)


def gateway_file(directory, settings):
    """What `init` wrote for the gateway, on free ports. `settings` replace top-level keys."""
    written = yaml.safe_load((directory / "gateway.yaml").read_text())
    return written | {"listen": ANY_PORT, "admin": {"listen": ANY_PORT}} | settings


class Node(Process):
    """One tunnelplane process. `prefix` is a command that runs it, such as prlimit."""

    def __init__(self, *arguments, pump, prefix=(), env=None, **options):
        ours = {"TUNNELPLANE_PUMP": "native" if pump in release.RELEASES else pump}
        env = (wheel.environment() if pump == wheel.WHEEL else ours) | (env or {})
        super().__init__(*prefix, *command_for(pump), *arguments, env=env, **options)

    @property
    def address(self):
        return self.wait_for_log("listening")["address"]

    @property
    def port(self):
        return int(self.address.rpartition(":")[2])

    @property
    def admin_address(self):
        return self.wait_for_log("admin listening")["address"]

    def metrics(self):
        return Metrics(self.admin_address)

    def reload(self, change):
        """Let `change` edit the settings of this node's file, and send SIGHUP."""
        settings = yaml.safe_load(self.config.read_text())
        change(settings)
        self.config.write_text(yaml.safe_dump(settings))
        self.popen.send_signal(signal.SIGHUP)


class Stack(contextlib.ExitStack):
    """What `tunnelplane init` writes into `directory`, and the processes started from it.

    The methods that start a client wait until it is ready, unless `wait` is false. Their
    `gateway`, `key`, `ca` and `pump` options replace the working defaults.
    """

    def __init__(self, directory, pumps):
        super().__init__()
        if pumps.gateway in release.RELEASES:  # It would refuse a key that is newer than it is.
            hosts = "--host", LOOPBACK, "--host", GATEWAY_NAME
            run(*command_for(pumps.gateway), "init", directory, *hosts)
        else:
            write_starter(directory, [LOOPBACK, GATEWAY_NAME])
        self.directory = directory
        self.pumps = pumps
        self.ca = directory / "ca.pem"
        self.caller_key = directory / "caller.key"
        self.service_key = directory / "service.key"
        self.gateway = None
        self.nodes = []

    def __exit__(self, *exc_info):
        super().__exit__(*exc_info)
        for node in self.nodes:
            assert "Traceback" not in node.log, node.describe()

    def start_gateway(self, prefix=(), env=None, pump=None, **settings):
        """Start a gateway. `settings` replace top-level keys of the file that `init` wrote."""
        config = self._write_config(gateway_file(self.directory, settings))
        self.gateway = self.start(
            "gateway", "--config", config, pump=pump or self.pumps.gateway, prefix=prefix, env=env
        )
        self.gateway.config = config
        self.gateway.wait_for_log("listening")
        return self.gateway

    def start_restartable_gateway(self, **settings):
        """A gateway on a port that nothing else will take while it is down."""
        return self.start_gateway(listen=f"{LOOPBACK}:{free_port()}", **settings)

    def start_gateway_again(self, **options):
        """Start a successor to the last gateway, from its file."""
        return self.start_gateway(**yaml.safe_load(self.gateway.config.read_text()), **options)

    def expose(self, name, *arguments, wait=True, gateway=None, key=None, ca=None, **options):
        link = self.link_options(key or self.service_key, gateway, ca)
        options.setdefault("pump", self.pumps.service)
        node = self.start("expose", name, *link, *arguments, **options)
        if wait:
            node.wait_for_log("connected")
        return node

    def forward(
        self,
        target,
        *arguments,
        listen=ANY_PORT,
        wait=True,
        gateway=None,
        key=None,
        ca=None,
        **options,
    ):
        link = self.link_options(key or self.caller_key, gateway, ca)
        options.setdefault("pump", self.pumps.caller)
        node = self.start("forward", listen, target, *link, *arguments, **options)
        if wait:
            node.wait_for_log("connected")
            node.wait_for_log("listening")
        return node

    def sidecar(self, name, backends, *, wait=True, **gateway_settings):
        """Start a terminator from a file. `gateway_settings` go into its `gateway` section."""
        gateway = {"api_key_path": str(self.service_key), "tls": {"ca_file": str(self.ca)}}
        if "address" not in gateway_settings:
            gateway["address"] = self.gateway.address
        config = self._write_config(
            {
                "gateway": gateway | gateway_settings,
                "service": {"implementation": name, "specifier": f"node-{len(self.nodes)}"},
                "terminator": {"enabled": True, "backends": backends},
            }
        )
        node = self.start("sidecar", "--config", config, pump=self.pumps.service)
        node.config = config
        if wait:
            node.wait_for_log("connected")
        return node

    def start_on_dev_gateway(self, commands):
        """Start `gateway --dev`, then these command lines of the manual. Returns the last node."""
        gateway = self.start("gateway", "--dev", "--listen", ANY_PORT, "--admin", ANY_PORT, pump="")
        for command in commands:
            arguments = *command.split()[1:], "--gateway", gateway.address
            node = self.start(*arguments, pump=self.pumps.caller)
            node.wait_for_log("connected")
        return node

    def start(self, *arguments, **options):
        node = self.enter_context(Node(*arguments, **options))
        self.nodes.append(node)
        return node

    def link_options(self, key, gateway=None, ca=None):
        address = gateway or self.gateway.address
        return ["--gateway", address, "--ca", str(ca or self.ca), "--api-key-file", str(key)]

    def audit(self, **fields):
        """The audit records so far that have these field values."""
        path = self.directory / "audit.jsonl"
        return json_lines(path.read_text(), **fields) if path.exists() else []

    def wait_for_audit(self, operation, *texts):
        """The first record of this operation that mentions all of `texts`."""

        def matching():
            records = self.audit(operation=operation)
            return [record for record in records if all(text in str(record) for text in texts)]

        return wait_until(matching, lambda: f"{operation} with {texts} in {self.audit()[-5:]}")[0]

    def _write_config(self, settings):
        path = self.directory / f"node-{len(self.nodes)}.yaml"
        path.write_text(yaml.safe_dump(settings))
        return path
