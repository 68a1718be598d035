"""Machines as Linux namespaces: each has its own network, home directory and /etc/hosts.

They live in one user namespace, so they need no root, and none has a route to the real network.
"""

import contextlib
import os
import shlex
from pathlib import Path

from testbed.processes import TUNNELPLANE, Process, program, run


class Machine(contextlib.ExitStack):
    """`home` is the same path on every machine, and an empty file system of its own on each."""

    def __init__(self, home, beside=None):
        super().__init__()
        self._home = shlex.quote(str(home))
        path = os.pathsep.join([str(Path(TUNNELPLANE).parent), os.environ["PATH"]])
        self._env = {"PATH": path, "HOME": str(home), "XDG_CONFIG_HOME": ""}
        self._ip = program("ip", "iproute2")
        unshare = program("unshare", "util-linux"), "--net", "--mount"
        command = (*beside._enter(), *unshare) if beside else (*unshare, "--map-root-user")
        script = (
            f"mount -t tmpfs tmpfs {self._home} && {self._ip} link set lo up"
            " && echo started && exec sleep 600"
        )
        holder = self.enter_context(Process(*command, "sh", "-c", script))
        holder.wait_for_text("started")
        self._pid = holder.popen.pid

    def _enter(self, *more):
        nsenter = program("nsenter", "util-linux")
        return nsenter, "--target", self._pid, "--user", "--preserve-credentials", *more

    def _shell(self, line):
        return *self._enter("--net", "--mount"), "bash", "-ec", f"cd {self._home}; {line}"

    def run(self, line, **options):
        return run(*self._shell(line), env=self._env, **options)

    def start(self, line, **options):
        process = Process(*self._shell(line), env=self._env, with_children=True, **options)
        return self.enter_context(process)

    def connect(self, other, network, name):
        """A cable, with us at `network`.1 and `other` at `network`.2. It knows us by `name`."""
        device = f"to{other._pid}"
        self.run(f"{self._ip} link add {device} type veth peer name eth0 netns {other._pid}")
        for machine, end, host in ((self, device, 1), (other, "eth0", 2)):
            machine.run(
                f"{self._ip} addr add {network}.{host}/24 dev {end}; {self._ip} link set {end} up"
            )
        other.run(f"echo '{network}.1 {name}' > .hosts; mount --bind .hosts /etc/hosts")
