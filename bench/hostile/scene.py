"""A gateway capped at 1 GiB, and the well-behaved clients that share it with the abusive ones."""

import json
import signal
import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import yaml

from bench.hostile.client import Target
from bench.peers.product import open_stack
from testbed.processes import LOOPBACK, program
from testbed.raw import raw_session
from testbed.sockets import MIB, Backend, connect, datagram_socket, receive_exactly, udp_url
from tunnelplane.config.keys import hash_key, new_key

MEMORY_CAP = 1024 * MIB
# Seconds. What takes longer than this is lost.
PATIENCE = 10
_HOSTILE = "ag::hostile::*"
_RULES = [
    {"from": "ag::default::*", "to": "sv::app::*"},
    {
        "from": _HOSTILE,
        "to": "sv::app::*",
        "tunnel_target": ["udp::udp *", "source::tcp *"],
        "proxy_path": ["*"],
    },
    {"from": _HOSTILE, "to": "sv::api::*", "proxy_path": ["api::* /v[12]/*"]},
    {"from": _HOSTILE, "to": "sv::many::allowed"},
    *({"from": _HOSTILE, "to": f"sv::{name}::*"} for name in ("sink", "gone", "listed")),
]
_MANY_RULES = [{"from": "ag::*", "to": f"sv::other-{n}::*"} for n in range(10_000)]
_SERVICES = [f"sv::{name}::*" for name in ("sink", "gone", "listed", "api", "many")]


def _send_zeros(connection: socket.socket) -> None:
    while True:
        connection.sendall(bytes(MIB))


def _exchange(connection: socket.socket) -> None:
    connection.settimeout(PATIENCE)
    connection.sendall(b"ping")
    if receive_exactly(connection, 4) != b"ping":
        raise AssertionError("the bystander got other bytes than it had sent")


class Scene(ExitStack):
    """The processes of one run. Its probes return seconds, or raise OSError or EOFError."""

    def __init__(self, pump: str) -> None:
        super().__init__()
        self._pump = pump

    def start(self) -> None:
        echo, source = (self.enter_context(each) for each in (Backend(), Backend(_send_zeros)))
        udp = self.enter_context(datagram_socket())
        deaf = self.enter_context(socket.create_server((LOOPBACK, 0), backlog=4096))
        self._stack = stack = self.enter_context(open_stack(self._pump))
        keys = [
            *yaml.safe_load((stack.directory / "gateway.yaml").read_text())["keys"],
            self._new_key("hostile", [_HOSTILE, *_SERVICES], "hostile"),
            self._new_key("ruleless", ["ag::ruleless::*"], "ruleless"),
        ]
        self._keys, self._rules = keys, _RULES
        # A `cat` reads its stderr, so that there is a reader to stop.
        piped = ["bash", "-c", 'exec "$@" 2> >(exec cat >&2)', "bash"]
        capped = [program("prlimit", "util-linux"), f"--data={MEMORY_CAP}"]
        self.gateway = stack.start_gateway(prefix=[*piped, *capped], keys=keys, acl=_RULES)
        self._settings = yaml.safe_load(self.gateway.config.read_text())
        self.target = Target(self.gateway.port, self.gateway.admin_address, stack.directory)
        backends = f"echo={echo.url}", f"source={source.url}", f"udp={udp_url(udp)}"
        stack.expose("app", *backends, f"http://{LOOPBACK}:{deaf.getsockname()[1]}")
        # With resume off, a lost path cannot pass for a slow round trip.
        self._port = stack.forward("sv::app", "--hint", "echo", "--resume-grace", "0").port
        self._tunnel = self.enter_context(connect(self._port))
        self._replace_revocable_key()
        self.gateway.wait_for_log("reloaded")

    def round_trip(self) -> float:
        began = time.perf_counter()
        try:
            _exchange(self._tunnel)
        except (OSError, EOFError):
            self._tunnel = self.enter_context(connect(self._port))
            raise
        return time.perf_counter() - began

    def open(self) -> float:
        """From a new connection to its first answer."""
        began = time.perf_counter()
        with connect(self._port) as connection:
            _exchange(connection)
            return time.perf_counter() - began

    def revocation(self) -> float:
        """A new client logs in and opens a tunnel. From the SIGHUP that ends its key to its end."""
        with raw_session(self._stack, self._stack.directory / "revocable.key") as link:
            link.socket.settimeout(PATIENCE)
            link.send(
                tunnel_open={"tunnel_id": "t", "target_topic": "sv::app", "remote_hint": "echo"}
            )
            link.send(tunnel_data={"tunnel_id": "t", "data": b"ping"})
            link.receive("tunnel_data")
            began = self._replace_revocable_key()
            link.wait_for_end()
            return time.perf_counter() - began

    @contextmanager
    def prepared_for(self, abuses: list[str]) -> Iterator[None]:
        """Two of the inputs need the operator's help."""
        with ExitStack() as undo:
            if "many-rules" in abuses:
                self._use_rules([*_MANY_RULES, *_RULES])
                undo.callback(self._use_rules, _RULES)
            if "unread-log" in abuses:
                [reader] = self.gateway.usage.children()
                reader.suspend()
                undo.callback(reader.resume)
            yield

    def _use_rules(self, rules: list[dict[str, object]]) -> None:
        self._rules = rules
        if self.gateway.running:
            self.revocation()

    def _new_key(self, name: str, identities: list[str], workspace: str) -> dict[str, object]:
        (self._stack.directory / f"{name}.key").write_text(key := new_key())
        fields = {"name": name, "sha256": hash_key(key), "workspace": workspace}
        return {**fields, "identities": identities}

    def _replace_revocable_key(self) -> float:
        keys = [*self._keys, self._new_key("revocable", ["ag::default::*"], "default")]
        draft = self.gateway.config.with_suffix(".new")
        draft.write_text(json.dumps(self._settings | {"keys": keys, "acl": self._rules}))
        draft.replace(self.gateway.config)
        self.gateway.popen.send_signal(signal.SIGHUP)
        return time.perf_counter()
