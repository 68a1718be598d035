"""The abusive side's client: raw links to the scene's own gateway, on loopback."""

import ctypes
import ctypes.util
import time
import uuid
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

from testbed import raw
from testbed.raw import RawLink, frame, grpc_message
from testbed.sockets import connect
from tunnelplane.wire.limits import EXTENSION_URI

EXTENDED = {"extensions": [{"uri": EXTENSION_URI}]}
STREAMS_PER_LINK = 100
HOLD_SECONDS = 1.0


class Target(NamedTuple):
    """The gateway's ports, and the folder that holds its CA and the abusive side's keys."""

    port: int
    admin_address: str
    directory: Path


def agent(workspace: str = "hostile") -> dict[str, Any]:
    return {"agent": {"workspace": workspace, "implementation": "a", "specifier": uuid.uuid4().hex}}


def instance(service: str, name: str = "") -> dict[str, Any]:
    return {"service": {"implementation": service, "specifier": name or uuid.uuid4().hex}}


def delimited(number: int, payload: bytes) -> bytes:
    """One length-delimited field, for messages that protobuf would not write."""
    encoded = bytearray()
    for value in (number << 3 | 2, len(payload)):
        while value > 0x7F:
            encoded.append(value & 0x7F | 0x80)
            value >>= 7
        encoded.append(value)
    return bytes(encoded) + payload


def prefixed(message: bytes) -> bytes:
    return len(message).to_bytes(5) + message


class Client(ExitStack):
    """The links of one pass of an abuse. They are closed when it ends."""

    def __init__(self, target: Target) -> None:
        super().__init__()
        self.target = target
        self._tls = raw.tls_context(target.directory / "ca.pem")

    def link(self) -> RawLink:
        link: RawLink = self.enter_context(RawLink(self.target.port, self._tls))
        return link

    def session(self, key: str = "hostile", **init: Any) -> RawLink:
        link = self.link()
        named = init if "service" in init else agent(key) | init
        link.log_in(self.target.directory / f"{key}.key", **named)
        return link

    def sink(self) -> str:
        """The topic of a new terminator that reads nothing."""
        self.session(**instance("sink", name := uuid.uuid4().hex))
        return f"sv::sink::{name}"

    def sessions(self, inits: list[dict[str, Any]]) -> None:
        """Log in on as few links as will hold these, and wait for each answer."""
        key = {"api_key": (self.target.directory / "hostile.key").read_text()}
        for start in range(0, len(inits), STREAMS_PER_LINK):
            link, batch = self.session(), inits[start : start + STREAMS_PER_LINK][1:]
            for number, init in enumerate(batch):
                stream, login = 3 + 2 * number, grpc_message(init=init | {"credentials": key})
                head = frame(raw.HEADERS, raw.END_HEADERS, stream, raw.REQUEST)
                link.write(head + frame(raw.DATA, 0, stream, login))
            answers = 0
            while answers < len(batch):
                answers += link.read_frame()[0] == raw.HEADERS

    def hold(self) -> None:
        time.sleep(HOLD_SECONDS)

    def update_keys(self, count: int) -> None:
        """Send TLS 1.3 KeyUpdates, which Python's `ssl` cannot."""
        ssl = ctypes.CDLL(ctypes.util.find_library("ssl"))
        for maker in (ssl.TLS_client_method, ssl.SSL_CTX_new, ssl.SSL_new):
            maker.restype = ctypes.c_void_p
        context = ctypes.c_void_p(ssl.SSL_CTX_new(ctypes.c_void_p(ssl.TLS_client_method())))
        self.callback(ssl.SSL_CTX_free, context)
        tls = ctypes.c_void_p(ssl.SSL_new(context))
        self.callback(ssl.SSL_free, tls)
        connection = self.enter_context(connect(self.target.port))
        connection.setblocking(True)
        ssl.SSL_set_fd(tls, connection.fileno())
        ssl.SSL_set_alpn_protos(tls, b"\x02h2", 3)
        if ssl.SSL_connect(tls) != 1:
            raise ConnectionError("the handshake has failed")
        for _ in range(count):
            if ssl.SSL_key_update(tls, 0) != 1 or ssl.SSL_do_handshake(tls) != 1:
                return


def send_many(link: RawLink, member: str, bodies: list[dict[str, Any]]) -> None:
    link.send_bytes(b"".join(grpc_message(**{member: body}) for body in bodies))


def await_gateway(link: RawLink) -> None:
    """Return once the gateway has handled all that was sent."""
    link.send(resolve_authority_request={"request_id": "last"})
    link.receive("resolve_authority_response")
