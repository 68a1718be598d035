"""Child processes with captured logs, and ways to wait for them."""

import contextlib
import json
import os
import random
import resource
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

LOOPBACK = "127.0.0.1"
TUNNELPLANE = str(Path(sys.executable).with_name("tunnelplane"))
PATIENCE = 30.0  # Seconds. Only a failing test waits this long, so it can suit a busy machine.
# Those of whoever runs us. Only a build that downloads packages is given them.
NO_WAIT = "TUNNELPLANE_RECONNECT_WAIT_MS"  # The tests set it to 0.
PROXY_VARIABLES = {name: os.environ[name] for name in os.environ if name.lower().endswith("_proxy")}
_PORTS = random.SystemRandom()  # Not seeded: tests that run side by side must pick different ones.


def wait_until(condition, what, timeout=PATIENCE):
    """Poll `condition` and return its first true result. `what` is a text, or makes one."""
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout:g} s for {what() if callable(what) else what}")
        time.sleep(0.01)
    return result


def free_port():
    """A port, free for TCP and UDP, for a program that cannot be given port 0 or must restart.

    It lies below the range from which the kernel picks, so no outgoing connection can take it.
    """
    while True:
        port = _PORTS.randrange(10_000, 32_000)
        with (
            contextlib.suppress(OSError),
            socket.socket() as stream,
            socket.socket(type=socket.SOCK_DGRAM) as datagram,
        ):
            stream.bind((LOOPBACK, port))
            datagram.bind((LOOPBACK, port))
            return port


def raise_descriptor_limit(needed):
    hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    if hard_limit < needed:
        raise OSError(f"this needs {needed} descriptors: raise ulimit -Hn")
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard_limit, hard_limit))


def program(name, package):
    """The path of a program from a Debian package."""
    path = shutil.which(name) or shutil.which(name, path="/usr/sbin")
    if path is None:
        raise FileNotFoundError(f"{name} is not installed: apt-get install {package}")
    return path


def environment(extra=None):
    """Our environment, less the settings that would point a child at someone's real servers."""
    prefixes = ("TUNNELPLANE_", "AETHER_", "PROXY_SIDECAR_", "PG", "REDISCLI_")
    prefixes += ("PYTHONDONTWRITEBYTECODE",)  # Or each child would compile the package again.
    kept = {name: value for name, value in os.environ.items() if not name.startswith(prefixes)}
    if NO_WAIT in os.environ:
        kept[NO_WAIT] = os.environ[NO_WAIT]
    return {name: kept[name] for name in kept.keys() - PROXY_VARIABLES} | (extra or {})


def run(*command, env=None, check=True, timeout=60, text=True, **options):
    """Run a command to its end. A failure shows what the command printed."""
    if "input" not in options:
        options.setdefault("stdin", subprocess.DEVNULL)
    result = subprocess.run(
        [str(part) for part in command],
        env=environment(env),
        capture_output=True,
        text=text,
        timeout=timeout,
        **options,
    )
    if check and result.returncode:
        raise RuntimeError(
            f"{result.args} exited {result.returncode}:\n{result.stdout[-2000:]}\n{result.stderr}"
        )
    return result


def json_lines(text, **fields):
    """The complete lines of `text` that are JSON objects with these field values."""
    records = (json.loads(line) for line in text.split("\n")[:-1] if line.startswith("{"))
    return [record for record in records if fields.items() <= record.items()]


class Process:
    """A running child whose output goes to a file. As a context manager, it stops the child.

    `with_children` is for a program that would leave its own children running.
    """

    def __init__(
        self, *command, env=None, stop_signal=signal.SIGTERM, with_children=False, **options
    ):
        self._with_children = with_children
        self.command = [str(part) for part in command]
        self._stop_signal = stop_signal
        self._log = tempfile.TemporaryFile("ab+")  # noqa: SIM115 - closed on exit
        self._final_log = None
        options = {"stdin": subprocess.DEVNULL, "stdout": self._log} | options
        self.popen = subprocess.Popen(
            self.command, env=environment(env), stderr=self._log, **options
        )
        self.usage = psutil.Process(self.popen.pid)

    def __enter__(self):
        return self

    def __exit__(self, *exc_info):
        self.stop()
        self._final_log = self.log
        self._log.close()

    @property
    def running(self):
        return self.popen.poll() is None

    @property
    def log(self):
        if self._final_log is not None:
            return self._final_log
        descriptor = self._log.fileno()
        return os.pread(descriptor, os.fstat(descriptor).st_size, 0).decode(errors="replace")

    def describe(self):
        return f"{' '.join(self.command)} (exit status {self.popen.poll()}):\n{self.log[-4000:]}"

    def records(self, **fields):
        """The structured log lines so far that have these field values."""
        return json_lines(self.log, **fields)

    def wait_for(self, condition, what):
        """Like `wait_until`, but fails as soon as the process has ended, and shows its log."""

        def check():
            ended = not self.running
            result = condition()
            if ended and not result:
                raise RuntimeError(f"no {what} from {self.describe()}")
            return result

        return wait_until(check, lambda: f"{what} from {self.describe()}")

    def wait_for_log(self, event, count=1):
        """Wait until `event` has been logged `count` times, and return that record."""
        return self.wait_for(lambda: self.records(event=event)[count - 1 :], repr(event))[0]

    def wait_for_text(self, text):
        self.wait_for(lambda: text in self.log, repr(text))

    def wait_for_refusal(self, *texts):
        """The first log record that names a cause and a remedy, and mentions all of `texts`."""

        def refusals():
            named = (line for line in self.records() if line.get("cause") and line.get("remedy"))
            return [line for line in named if all(text in str(line) for text in texts)]

        return self.wait_for(refusals, f"log line with a cause, a remedy and {texts}")[0]

    def wait_for_port(self, port):
        """Wait until this process or a child of it listens, on TCP or UDP, sending it nothing."""

        def listening():
            with contextlib.suppress(psutil.NoSuchProcess):
                return any(
                    not connection.raddr
                    and connection.laddr.port == port
                    and connection.status in (psutil.CONN_LISTEN, psutil.CONN_NONE)
                    for member in self._family()
                    for connection in member.net_connections("inet4")
                )

        self.wait_for(listening, f"listener on port {port}")

    def cpu_seconds(self):
        """User and system time so far, with that of living children."""
        total = 0.0
        for member in self._family():
            with contextlib.suppress(OSError):  # It has just ended.
                # What clock_getcpuclockid gives on Linux. /proc counts only in steps of 10 ms.
                total += time.clock_gettime(~member.pid << 3 | 2)
        return total

    def resident_bytes(self):
        return self.usage.memory_info().rss

    def peak_resident_bytes(self):
        status = Path(f"/proc/{self.popen.pid}/status").read_text()
        return 1024 * int(status.partition("VmHWM:")[2].split()[0])

    def descriptors(self):
        return self.usage.num_fds()

    def wait(self):
        return self.popen.wait(PATIENCE)

    def kill(self):
        self.popen.kill()
        self.popen.wait()

    def stop(self):
        if self._with_children and self.running:
            for child in self.usage.children(recursive=True):
                with contextlib.suppress(psutil.NoSuchProcess):
                    child.send_signal(self._stop_signal)
        self.popen.send_signal(self._stop_signal)
        try:
            return self.popen.wait(PATIENCE)
        except subprocess.TimeoutExpired:
            self.kill()
            return self.popen.returncode

    def _family(self):
        return [self.usage, *self.usage.children(recursive=True)]


def python_process(function, *arguments, **options):
    """A Process that calls a module's function. The arguments are plain values."""
    code = f"import {function.__module__} as module; module.{function.__name__}(*{arguments!r})"
    return Process(sys.executable, "-c", code, cwd=Path(__file__).parents[1], **options)
