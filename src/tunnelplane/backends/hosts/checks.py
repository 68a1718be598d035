"""Asking one host for its role. Each check raises HostError or OSError if it gets no answer."""

import os
import re
import signal
import socket
import ssl
import subprocess
import sys
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from functools import partial
from typing import Any, Final
from urllib.parse import urlsplit

import h11
import msgspec
import trio

from tunnelplane.backends.hosts.table import HostError, Role
from tunnelplane.config.addresses import Address, parse_url_address
from tunnelplane.config.backend import Backend
from tunnelplane.config.check import Check
from tunnelplane.config.tcp_url import parse_tcp_url
from tunnelplane.net.proxies.pool import Dialler
from tunnelplane.net.sockets import describe
from tunnelplane.net.tls import TlsSettings, ssl_context
from tunnelplane.wire.limits import KIB

MAX_ANSWER_BYTES: Final = 64 * KIB

_Dial = Callable[[Address], Awaitable[socket.socket]]

_SEE_CHECK: Final = "see why the host fails its check, or correct the backend's `check`"
_REDIS_ANSWER: Final = re.compile(rb"(?:\+OK\r\n)?(?:\*\d+\r\n\$\d+\r\n(\w+)\r\n|-([A-Z]+)\s)")
_ROLES: Final[dict[str, Role]] = {
    "master": "primary",
    "primary": "primary",
    "slave": "replica",
    "replica": "replica",
}


class _PatroniStatus(msgspec.Struct):
    state: str
    role: str


def make_check(backend: Backend, host: Address, dialler: Dialler) -> Callable[[], Awaitable[Role]]:
    check, dial = backend.check or Check(), partial(dialler.dial, backend)
    passed = _ROLES.get(backend.wanted, "any")
    if check.http:
        return _HttpCheck(check.url_for(host), dial, passed).ask
    if check.command:
        return partial(_run_command, check.command_for(host), passed)
    options = parse_tcp_url(backend.url).options
    if backend.protocol == "redis":
        password = options.get("password") or os.environ.get("REDISCLI_AUTH", "")
        return partial(_ask_redis, dial, host, options.get("user", ""), password)
    from tunnelplane.backends.hosts.postgres import PostgresCheck

    return PostgresCheck(host, options, check.timeout_ms / 1000).ask


@asynccontextmanager
async def _connected(dial: _Dial, address: Address) -> AsyncIterator[trio.SocketStream]:
    with trio.socket.from_stdlib_socket(await dial(address)) as sock:
        try:
            yield trio.SocketStream(sock)
        except trio.BrokenResourceError as error:
            cause = error.__cause__
            if isinstance(cause, ssl.SSLCertVerificationError):
                remedy = "name its CA's file in SSL_CERT_FILE at the service"
                raise HostError("its certificate is not trusted", remedy, str(cause)) from None
            if isinstance(cause, OSError) and not isinstance(cause, ssl.SSLError):
                raise HostError(describe(cause), _SEE_CHECK) from None
            raise HostError("the check's TLS failed", _SEE_CHECK, str(cause or "")) from None


def _redis_command(*words: str) -> bytes:
    encoded = [os.fsencode(word) for word in words if word]
    return b"*%d\r\n" % len(encoded) + b"".join(b"$%d\r\n%s\r\n" % (len(w), w) for w in encoded)


async def _ask_redis(dial: _Dial, host: Address, user: str, password: str) -> Role:
    login = _redis_command("AUTH", user, password) if password else b""
    answer = b""
    async with _connected(dial, host) as stream:
        await stream.send_all(login + _redis_command("ROLE"))
        while not (found := _REDIS_ANSWER.match(answer)):
            if len(answer) > MAX_ANSWER_BYTES or not (data := await stream.receive_some()):
                raise HostError("it did not answer as Redis does", "correct the backend's url")
            answer += data
    if found[2]:
        # Only the error's code, since its text may repeat the password.
        remedy = "give the service a login that may run ROLE, in the URL or in REDISCLI_AUTH"
        raise HostError(f"the check was refused with {found[2].decode()}", remedy)
    if role := _ROLES.get(found[1].decode()):
        return role
    raise HostError("it is neither a master nor a replica", "list the servers, not their Sentinels")


class _HttpCheck:
    """A GET, which passes on any 2xx status."""

    def __init__(self, url: str, dial: _Dial, passed: Role) -> None:
        self._url = urlsplit(url)
        self._address = parse_url_address(url)
        self._dial = dial
        self._passed = passed
        self._tls: ssl.SSLContext | None = None

    async def ask(self) -> Role:
        status, body = await self._get()
        if 200 <= status < 300:
            return self._passed
        # Patroni also says 503 of a host that is stopped or lags. Only its body tells a role.
        with suppress(msgspec.DecodeError, RecursionError, UnicodeError):
            patroni = msgspec.json.decode(body, type=_PatroniStatus)
            role = _ROLES.get(patroni.role)
            if role and patroni.state == "running" and self._passed not in (role, "any"):
                return role
        raise HostError(f"its check gave HTTP {status}", _SEE_CHECK, declined=status == 503)

    async def _get(self) -> tuple[int, bytes]:
        url = self._url
        if url.scheme == "https" and not self._tls:
            self._tls = await trio.to_thread.run_sync(ssl_context, TlsSettings(server=False))
        async with _connected(self._dial, self._address) as plain:
            stream: trio.abc.Stream = plain
            if self._tls:
                name = self._address.host
                stream = trio.SSLStream(
                    plain, self._tls, server_hostname=name, https_compatible=True
                )
            http = h11.Connection(h11.CLIENT, max_incomplete_event_size=MAX_ANSWER_BYTES)
            target = (url.path or "/") + (f"?{url.query}" if url.query else "")
            headers = [("Host", url.netloc), ("Connection", "close")]
            request = h11.Request(method="GET", target=target, headers=headers)
            await stream.send_all(http.send(request) + http.send(h11.EndOfMessage()))
            try:
                return await _read_response(http, stream)
            except h11.RemoteProtocolError:
                raise HostError("its check got no HTTP answer", _SEE_CHECK) from None


async def _read_response(http: h11.Connection, stream: trio.abc.Stream) -> tuple[int, bytes]:
    status, body = 0, b""
    while len(body) < MAX_ANSWER_BYTES:
        event = http.next_event()
        if event is h11.NEED_DATA:
            http.receive_data(bytes(await stream.receive_some()))
        elif isinstance(event, h11.Response):
            status = event.status_code
        elif isinstance(event, h11.Data):
            body += event.data
        elif not isinstance(event, h11.InformationalResponse):
            break
    return status, body


_OWN_SESSION: dict[str, Any] = {} if sys.platform == "win32" else {"start_new_session": True}


async def _kill(process: trio.Process) -> None:
    """With its children, or each slow check would leave some behind."""
    with suppress(OSError):
        if sys.platform == "win32":
            process.kill()
        else:
            os.killpg(process.pid, signal.SIGKILL)


async def _run_command(command: list[str], passed: Role) -> Role:
    try:
        # What it prints may hold a password.
        result = await trio.run_process(
            command,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            check=False,
            deliver_cancel=_kill,
            **_OWN_SESSION,
        )
    except OSError as error:
        raise HostError(f"its check cannot run: {describe(error)}", _SEE_CHECK) from None
    if status := result.returncode:
        raise HostError(f"its check exited with {status}", _SEE_CHECK, declined=status == 1)
    return passed
