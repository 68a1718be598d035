"""Real database servers that only the tests of failover need."""

import contextlib
import getpass
import json
import urllib.error
import urllib.request

import yaml

from testbed.processes import LOOPBACK, PATIENCE, Process, free_port, program, run
from testbed.servers import Server, postgres_program, scratch_directory, unprivileged


@contextlib.contextmanager
def mariadb(port):
    """A server that lets anyone in."""
    with scratch_directory() as directory:
        command = [program("mariadbd", "mariadb-server-core"), "--no-defaults"]
        command += [f"--datadir={directory}", f"--socket={directory}/socket", f"--port={port}"]
        command += [f"--bind-address={LOOPBACK}", f"--user={getpass.getuser()}"]
        command += ["--skip-grant-tables", "--skip-innodb", "--default-storage-engine=Aria"]
        with Process(*command) as process:
            process.wait_for_text("ready for connections")
            yield Server(process, port)


def mariadb_client(port, sql):
    client = program("mariadb", "mariadb-client-core")
    return run(client, "--no-defaults", "-h", LOOPBACK, "-P", port, "-BNe", sql, check=False)


class Patroni(contextlib.ExitStack):
    """Two PostgreSQL servers under Patroni, which agree over its built-in Raft.

    As on real machines they differ by address, and share their ports. The first is the primary.
    """

    HOSTS = ("127.0.0.2", "127.0.0.3")

    def __init__(self):
        super().__init__()
        self.port, self.api_port = free_port(), free_port()
        self._raft = [f"{LOOPBACK}:{free_port()}" for _ in self.HOSTS]

    def start(self):
        first, second = (self._start(host) for host in self.HOSTS)
        first.wait_for(lambda: self.status(self.HOSTS[0], "/primary") == 200, "primary")
        second.wait_for(lambda: self.status(self.HOSTS[1], "/replica") == 200, "replica")

    def status(self, host, path, body=None):
        url = f"http://{host}:{self.api_port}{path}"
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with opener.open(url, body and json.dumps(body).encode(), PATIENCE) as response:
                return response.status
        except urllib.error.HTTPError as error:
            with error:
                return error.code
        except OSError:
            return None

    def _start(self, host):
        directory = self.enter_context(scratch_directory())
        api, database = f"{host}:{self.api_port}", f"{host}:{self.port}"
        own, peer = self._raft if host == self.HOSTS[0] else reversed(self._raft)
        settings = {
            "scope": "test",
            "name": host,
            "restapi": {"listen": api, "connect_address": api},
            "raft": {"self_addr": own, "bind_addr": own, "partner_addrs": [peer]},
            "watchdog": {"mode": "off"},
            "postgresql": {
                "listen": database,
                "connect_address": database,
                "data_dir": str(directory / "data"),
                "bin_dir": str(postgres_program("postgres").parent),
                "pgpass": str(directory / "pgpass"),
                "authentication": {
                    "superuser": {"username": "postgres"},
                    "replication": {"username": "postgres"},
                },
                "parameters": {"fsync": "off", "unix_socket_directories": str(directory)},
                "pg_hba": [f"host {name} all 127.0.0.0/8 trust" for name in ("all", "replication")],
                "basebackup": ["no-sync", {"checkpoint": "fast"}],
            },
        }
        if host == self.HOSTS[0]:
            initdb = ["no-sync", {"auth": "trust"}, {"locale": "C"}, {"encoding": "UTF8"}]
            settings["bootstrap"] = {"dcs": {"loop_wait": 1}, "initdb": initdb}
        (directory / "patroni.yaml").write_text(yaml.safe_dump(settings))
        process = Process(
            *(program("patroni", "patroni"), "patroni.yaml"),
            env={"PYTHONPATH": "", "HOME": str(directory)},
            **unprivileged(directory),
        )
        return self.enter_context(process)
