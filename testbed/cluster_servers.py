"""RabbitMQ and Redis on free loopback ports, with the faults that a cluster must survive."""

import contextlib
import signal
from pathlib import Path

from testbed.certificates import make_certificate
from testbed.metrics import Metrics
from testbed.processes import LOOPBACK, Process, free_port, program, run, wait_until
from testbed.servers import scratch_directory

RABBITMQ_PROGRAMS = Path("/usr/lib/rabbitmq/bin")  # Those on PATH switch to the system's user.
MEMORY_WATERMARK = 0.4


class _Restartable(contextlib.ExitStack):
    """A server that keeps its ports across restarts, and offers TLS on a second one."""

    def __enter__(self):
        with contextlib.ExitStack() as on_failure:
            on_failure.push(self)
            self.directory = self.enter_context(scratch_directory())
            authority = make_certificate(self.directory, "ca")
            self.ca = authority[0]
            self._certificate, self._key = make_certificate(
                self.directory, "server", issuer=authority
            )
            self.port, self.tls_port = free_port(), free_port()
            self._prepare()
            self.start()
            on_failure.pop_all()
        return self

    def _prepare(self):
        pass

    @contextlib.contextmanager
    def killed(self):
        self.process.kill()
        try:
            yield
        finally:
            self.start()


class Redis(_Restartable):
    @property
    def url(self):
        return f"redis://{LOOPBACK}:{self.port}"

    def start(self):
        settings = {
            "bind": LOOPBACK,
            "port": self.port,
            "tls-port": self.tls_port,
            "tls-cert-file": self._certificate,
            "tls-key-file": self._key,
            "tls-auth-clients": "no",
            "save": "",
            "dir": self.directory,
        }
        options = [part for name, value in settings.items() for part in (f"--{name}", value)]
        self.process = self.enter_context(
            Process(program("redis-server", "redis-server"), *options)
        )
        self.process.wait_for_text("Ready to accept connections")

    def command(self, *words):
        client = program("redis-cli", "redis-tools")
        return run(client, "-h", LOOPBACK, "-p", self.port, "-e", *words).stdout.strip()


class RabbitMQ(_Restartable):
    @property
    def url(self):
        return f"amqp://guest:guest@{LOOPBACK}:{self.port}/"

    def _prepare(self):
        program("rabbitmq-server", "rabbitmq-server")
        epmd_port, self._metrics_port = free_port(), free_port()
        settings = {
            "listeners.tcp.1": f"{LOOPBACK}:{self.port}",
            "listeners.ssl.1": f"{LOOPBACK}:{self.tls_port}",
            "ssl_options.certfile": self._certificate,
            "ssl_options.keyfile": self._key,
            "ssl_options.verify": "verify_none",
            "prometheus.tcp.ip": LOOPBACK,
            "prometheus.tcp.port": self._metrics_port,
            "vm_memory_high_watermark.relative": MEMORY_WATERMARK,
        }
        config, plugins = self.directory / "rabbitmq.conf", self.directory / "plugins"
        config.write_text("".join(f"{name} = {value}\n" for name, value in settings.items()))
        plugins.write_text("[rabbitmq_prometheus].\n")
        # Erlang's idle schedulers spin by default, which starves the rest of a small machine.
        erlang = "+S 2:2 +sbwt none +sbwtdcpu none +sbwtdio none"
        erlang += " -start_epmd false -kernel inet_dist_use_interface {127,0,0,1}"
        self._env = {
            "HOME": str(self.directory),
            "ERL_EPMD_ADDRESS": LOOPBACK,
            "ERL_EPMD_PORT": str(epmd_port),
            "ERL_CRASH_DUMP_SECONDS": "0",
            "RABBITMQ_NODENAME": "tunnelplane@localhost",
            "RABBITMQ_DIST_PORT": str(free_port()),
            "RABBITMQ_CONF_ENV_FILE": str(self.directory / "absent"),
            "RABBITMQ_ADVANCED_CONFIG_FILE": str(self.directory / "absent.config"),
            "RABBITMQ_CONFIG_FILE": str(config),
            "RABBITMQ_ENABLED_PLUGINS_FILE": str(plugins),
            "RABBITMQ_MNESIA_BASE": str(self.directory / "data"),
            "RABBITMQ_LOG_BASE": str(self.directory),
            "RABBITMQ_LOGS": "-",
            "RABBITMQ_ALLOW_INPUT": "1",  # The script then becomes the server, not its parent.
            "RABBITMQ_SERVER_ADDITIONAL_ERL_ARGS": f"-noinput {erlang}",
            "RABBITMQ_CTL_ERL_ARGS": erlang,
        }
        # Left to itself, Erlang starts a port mapper that outlives the server.
        epmd = self.enter_context(Process(program("epmd", "erlang-base"), env=self._env))
        epmd.wait_for_port(epmd_port)

    def start(self):
        self.process = self.enter_context(
            Process(
                RABBITMQ_PROGRAMS / "rabbitmq-server",
                env=self._env,
                cwd=self.directory,
                stop_signal=signal.SIGKILL,
            )
        )
        wait_until(
            lambda: "Server startup complete" in self.process.log or not self.process.running,
            self.process.describe,
            timeout=100,
        )
        self.process.wait_for_text("Server startup complete")

    def control(self, *words):
        command = (RABBITMQ_PROGRAMS / "rabbitmqctl", "--quiet", *words)
        return run(*command, env=self._env, cwd=self.directory).stdout

    @contextlib.contextmanager
    def memory_alarm(self):
        self.control("set_vm_memory_high_watermark", 0)
        try:
            yield
        finally:
            self.control("set_vm_memory_high_watermark", MEMORY_WATERMARK)

    def metrics(self):
        return Metrics(f"{LOOPBACK}:{self._metrics_port}")

    def messages(self):
        """RabbitMQ's own count of what gateways have published, less their empty probes."""
        return int(self.metrics().total("rabbitmq_global_messages_received_confirm_total"))
