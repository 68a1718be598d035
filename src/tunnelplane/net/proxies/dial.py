"""One connection through one proxy. The proxy resolves the destination's name."""

import math
import re
import socket
from base64 import b64encode
from typing import Final

import trio

from tunnelplane.config.addresses import Address
from tunnelplane.config.proxies import ProxyUrl
from tunnelplane.net.sockets import (
    DialError,
    describe,
    dial,
    keep_alive,
    lacks_descriptors,
    prepare,
)
from tunnelplane.wire.limits import KIB

MAX_REPLY_BYTES: Final = 16 * KIB

_END_OF_HEAD: Final = re.compile(rb"\n\r?\n")
_STATUS_LINE: Final = re.compile(rb"HTTP/1\.[01] +([0-9]{3})")
_CHECK_PROXY: Final = "start the proxy, or correct its URL"
_CHECK_LOGIN: Final = "correct the user and password in the proxy's URL"
_CHECK_DESTINATION: Final = "check that the proxy allows this host and port, and can reach them"


class ProxyDialError(DialError):
    """`proxy_works` is set if the proxy only refused, or could not reach, this destination."""

    def __init__(self, cause: str, remedy: str, *, proxy_works: bool = False) -> None:
        super().__init__(cause, remedy)
        self.proxy_works = proxy_works


async def dial_through(proxy: ProxyUrl, destination: Address | None) -> socket.socket:
    """With no destination, it only reaches the proxy.

    Raises ProxyDialError, or another OSError if the fault is this machine's.
    """
    try:
        if destination is None:
            return await dial(*proxy.address)
        return await (_dial_http if proxy.kind == "http" else _dial_socks)(proxy, destination)
    except OSError as error:
        if isinstance(error, ProxyDialError) or lacks_descriptors(error):
            raise
        raise unreachable(proxy, describe(error)) from None


def unreachable(proxy: ProxyUrl, cause: str) -> ProxyDialError:
    return ProxyDialError(f"proxy {proxy}: {cause}", _CHECK_PROXY)


def _refused(proxy: ProxyUrl, answer: str) -> ProxyDialError:
    # Callers see the cause, so it does not give a backend's address.
    cause = f"proxy {proxy} did not connect: {answer}"
    return ProxyDialError(cause, _CHECK_DESTINATION, proxy_works=True)


async def _dial_socks(proxy: ProxyUrl, destination: Address) -> socket.socket:
    from python_socks import ProxyError, ProxyType
    from python_socks.async_.trio import Proxy

    client = Proxy(ProxyType.SOCKS5, *proxy.address, proxy.user, proxy.password, rdns=True)
    try:
        connected = await client.connect(*destination, timeout=math.inf)
    except ProxyError as error:
        if error.error_code is not None:
            raise _refused(proxy, str(error)) from None
        if "auth" in str(error).lower():
            raise ProxyDialError(f"proxy {proxy} refused our login", _CHECK_LOGIN) from None
        raise unreachable(proxy, f"its answer is not SOCKS5: {error}") from None
    except ValueError:
        raise unreachable(proxy, "its answer is not SOCKS5") from None
    return keep_alive(prepare(socket.socket(fileno=connected.detach())))


async def _dial_http(proxy: ProxyUrl, destination: Address) -> socket.socket:
    """Not by python-socks, whose one large read would swallow a server's greeting."""
    lines = [f"CONNECT {destination} HTTP/1.1", f"Host: {destination}"]
    if proxy.user or proxy.password:
        secret = f"{proxy.user}:{proxy.password}".encode(errors="surrogateescape")
        lines.append(f"Proxy-Authorization: Basic {b64encode(secret).decode()}")
    with trio.socket.from_stdlib_socket(await dial(*proxy.address)) as sock:
        request = "\r\n".join([*lines, "", ""]).encode()
        while request:
            request = request[await sock.send(request) :]
        while (status := await _read_status(proxy, sock)) < 200:
            pass
        if status in (401, 407):
            raise ProxyDialError(f"proxy {proxy} refused our login: HTTP {status}", _CHECK_LOGIN)
        if status >= 300:
            raise _refused(proxy, f"HTTP {status}")
        return keep_alive(prepare(socket.socket(fileno=sock.detach())))


async def _read_status(proxy: ProxyUrl, sock: trio.socket.SocketType) -> int:
    """Read one response head, and not a byte of what follows it."""
    head, end = b"", None
    while end is None:
        if len(head) >= MAX_REPLY_BYTES:
            raise unreachable(proxy, f"its answer exceeds {MAX_REPLY_BYTES} bytes")
        if not (waiting := await sock.recv(MAX_REPLY_BYTES - len(head), socket.MSG_PEEK)):
            raise unreachable(proxy, "it closed the connection without an HTTP answer")
        end = _END_OF_HEAD.search(head + waiting, max(len(head) - 2, 0))
        head += await sock.recv(end.end() - len(head) if end else len(waiting))
    if not (found := _STATUS_LINE.match(head)):
        raise unreachable(proxy, "its answer is not HTTP")
    return int(found[1])
