"""Real servers on free loopback ports, each a context manager that yields once it is ready."""

import contextlib
import getpass
import json
import os
import pwd
import shutil
import signal
import tempfile
from dataclasses import dataclass
from pathlib import Path

from testbed.certificates import make_certificate
from testbed.processes import LOOPBACK, Process, free_port, program, run


@dataclass(frozen=True)
class Server:
    process: Process
    port: int

    @property
    def url(self):
        return f"tcp://{LOOPBACK}:{self.port}"


@contextlib.contextmanager
def scratch_directory():
    with tempfile.TemporaryDirectory(prefix="tunnelplane-") as name:
        yield Path(name)


def postgres_program(name):
    """Debian keeps the server's programs off PATH, in a folder for each version."""
    found = Path("/usr/lib/postgresql").glob(f"*/bin/{name}")
    newest = max(found, key=lambda path: float(path.parts[-3]), default=None)
    return newest or program(name, "postgresql")


def postgres_client(name, port, *arguments, sslmode="disable", **options):
    """Run psql, pgbench or pg_dump against a loopback port."""
    env = {"PGHOST": LOOPBACK, "PGPORT": str(port), "PGUSER": "postgres", "PGSSLMODE": sslmode}
    return run(postgres_program(name), *arguments, env=env, **options)


def query(port, sql, **options):
    return postgres_client("psql", port, "-XAtc", sql, **options).stdout.strip()


def unprivileged(directory):
    """The options of a process that works in `directory`. PostgreSQL refuses to run as root."""
    if os.geteuid() != 0:
        return {"cwd": directory}
    user = pwd.getpwnam("nobody")
    for path in (directory, *directory.iterdir()):
        shutil.chown(path, user.pw_uid, user.pw_gid)
    return {"cwd": directory, "user": user.pw_uid, "group": user.pw_gid, "extra_groups": []}


@dataclass(frozen=True)
class PostgresServer(Server):
    directory: Path

    def start_again(self):
        """A Process, once this one has been stopped."""
        options = unprivileged(self.directory)
        return Process(*self.process.command, stop_signal=signal.SIGQUIT, **options)


@contextlib.contextmanager
def postgres(name="main", standby_of=None):
    """A new PostgreSQL cluster that offers TLS. `SHOW cluster_name` gives `name`."""
    with scratch_directory() as directory:
        certificate, key = make_certificate(directory, "postgres")
        options = unprivileged(directory)
        data, port = directory / "data", free_port()
        if standby_of:
            copy = ["-D", data, "--write-recovery-conf", "--checkpoint=fast", "--no-sync"]
            postgres_client("pg_basebackup", standby_of.port, *copy, **options)
        else:
            initdb = ["--username=postgres", "--auth=trust", "--no-sync", "--locale=C", "-EUTF8"]
            run(postgres_program("initdb"), *initdb, data, **options)
        settings = {
            "cluster_name": name,
            "listen_addresses": LOOPBACK,
            "port": port,
            "unix_socket_directories": "",
            "fsync": "off",
            "autovacuum": "off",
            "ssl": "on",
            "ssl_cert_file": certificate,
            "ssl_key_file": key,
        }
        command = [postgres_program("postgres"), "-D", data]
        command += [f"--{setting}={value}" for setting, value in settings.items()]
        with Process(*command, stop_signal=signal.SIGQUIT, **options) as process:
            process.wait_for_text("database system is ready to accept")
            yield PostgresServer(process, port, directory)


@contextlib.contextmanager
def redis(*arguments, port=None):
    port = port or free_port()
    with (
        scratch_directory() as directory,
        Process(
            *(program("redis-server", "redis-server"), "--bind", LOOPBACK, "--port", port),
            *("--save", "", "--dir", directory, *arguments),
        ) as process,
    ):
        process.wait_for_text("Ready to accept connections")
        yield Server(process, port)


@contextlib.contextmanager
def iperf3():
    port = free_port()
    command = [program("iperf3", "iperf3"), "-s", "-B", LOOPBACK, "-p", port, "--forceflush"]
    with Process(*command) as process:
        process.wait_for_text("Server listening")
        yield Server(process, port)


def iperf3_client(server, port, *options):
    """The totals of one test against `server`, which is reached at `port`."""

    def free():  # The server takes one test at a time, and listens anew after each.
        log = server.process.log
        return log.rfind("Server listening") > log.rfind("Accepted connection")

    server.process.wait_for(free, "new listener")
    client = [program("iperf3", "iperf3"), "-c", LOOPBACK, "-p", port, "--json"]
    result = json.loads(run(*client, *options).stdout)
    if "error" in result:  # With --json, iperf3 exits 0 whatever happened.
        raise RuntimeError(f"iperf3: {result['error']}")
    return result["end"]


@contextlib.contextmanager
def dnsmasq(*records):
    """A name server that knows only `records`, which are its options, and asks no other."""
    port = free_port()
    with Process(
        *(program("dnsmasq", "dnsmasq-base"), "--no-daemon", "--conf-file=/dev/null"),
        *("--no-resolv", "--no-hosts", "--bind-interfaces", f"--listen-address={LOOPBACK}"),
        *(f"--port={port}", "--edns-packet-max=4096", *records),
    ) as process:
        process.wait_for_text("started")
        yield Server(process, port)


@dataclass(frozen=True)
class SshServer(Server):
    directory: Path

    def client_command(self, *options, port=None):
        """An ssh command line for this server, which reads none of the user's own settings."""
        settings = {
            "BatchMode": "yes",
            "IdentityAgent": "none",
            "IdentitiesOnly": "yes",
            "IdentityFile": self.directory / "user",
            "HostKeyAlias": "sshd",
            "UserKnownHostsFile": self.directory / "known_hosts",
            "StrictHostKeyChecking": "yes",
            "Port": port or self.port,
        }
        command = [program("ssh", "openssh-client"), "-F", "none"]
        command += [f"-o{setting}={value}" for setting, value in settings.items()]
        return [*command, *options, f"{getpass.getuser()}@{LOOPBACK}"]


@contextlib.contextmanager
def sshd():
    """An OpenSSH server that admits the current user, with a key made for it alone."""
    if os.geteuid() == 0:  # Debian's service unit makes this; sshd needs it when it is root.
        Path("/run/sshd").mkdir(mode=0o755, exist_ok=True)
    with scratch_directory() as directory:
        for name in ("host", "user"):
            keygen = program("ssh-keygen", "openssh-client")
            run(keygen, "-q", "-t", "ed25519", "-N", "", "-f", directory / name)
        (directory / "known_hosts").write_text("sshd " + (directory / "host.pub").read_text())
        port = free_port()
        settings = {
            "ListenAddress": f"{LOOPBACK}:{port}",
            "HostKey": directory / "host",
            "AuthorizedKeysFile": directory / "user.pub",
            "AuthenticationMethods": "publickey",
            "StrictModes": "no",  # The folder's parent is writable by all.
            "PidFile": "none",
            "PermitUserRC": "no",
        }
        config = directory / "sshd_config"
        config.write_text("".join(f"{setting} {value}\n" for setting, value in settings.items()))
        with Process(program("sshd", "openssh-server"), "-D", "-e", "-f", config) as process:
            process.wait_for_text("Server listening")
            yield SshServer(process, port, directory)
