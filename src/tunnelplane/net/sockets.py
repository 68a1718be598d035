"""Opening, tuning and closing the sockets that pumps borrow."""

import errno
import functools
import os
import socket
import struct
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Final, NoReturn

import trio

from tunnelplane.config.addresses import BothLoopbacks
from tunnelplane.logs import Throttle, get_logger
from tunnelplane.net import forks, reply_address
from tunnelplane.wire.errors import TunnelplaneError

log = get_logger(__name__)

_LINGER_FORMAT: Final = "hh" if sys.platform == "win32" else "ii"
_EXHAUSTED: Final = (errno.EMFILE, errno.ENFILE, errno.ENOBUFS, errno.ENOMEM)
_SHORTAGES: Final = (*_EXHAUSTED, errno.ENOSPC)
_EXHAUSTED_PAUSE_SECONDS: Final = 0.1
_RAISE_LIMIT: Final = "raise the descriptor limit (ulimit -n, or LimitNOFILE in systemd)"
_ACCEPT_BATCH: Final = 64
# The kernel caps it at somaxconn.
_BACKLOG: Final = 65_535
# Rides out a burst while the pump is not scheduled. The kernel caps it at net.core.rmem_max.
_DATAGRAM_BUFFER_BYTES: Final = 4 * 1024 * 1024
_FREE_PORT_TRIES: Final = 20
_PROMETHEUS_PORT: Final = 9090
# A host that vanishes sends no reset. These find it out within two minutes.
KEEPALIVE_IDLE_SECONDS: Final = 60
KEEPALIVE_INTERVAL_SECONDS: Final = 10
KEEPALIVE_PROBES: Final = 5
_KEEPALIVE_OPTIONS: Final = [
    (getattr(socket, name), value)
    for name, value in {
        "TCP_KEEPIDLE": KEEPALIVE_IDLE_SECONDS,
        "TCP_KEEPALIVE": KEEPALIVE_IDLE_SECONDS,  # macOS's name for it
        "TCP_KEEPINTVL": KEEPALIVE_INTERVAL_SECONDS,
        "TCP_KEEPCNT": KEEPALIVE_PROBES,
    }.items()
    if hasattr(socket, name)
]


class ListenError(TunnelplaneError):
    """An address that cannot be listened on."""


class DialError(OSError):
    """A failed dial that has a remedy of its own."""

    def __init__(self, cause: str, remedy: str) -> None:
        super().__init__(cause)
        self.remedy = remedy


def describe(error: OSError) -> str:
    """The cause in a few words, such as `Connection refused`."""
    cause: BaseException | None = error.__cause__
    while isinstance(cause, BaseExceptionGroup):
        cause = cause.exceptions[0]
    if error.errno is None and isinstance(cause, OSError):
        return describe(cause)
    if error.errno is not None and error.errno > 0 and not isinstance(error, socket.gaierror):
        return os.strerror(error.errno)
    return error.strerror or str(error)


def lacks_descriptors(error: Exception | None) -> bool:
    return isinstance(error, OSError) and error.errno in (errno.EMFILE, errno.ENFILE)


def shortage_behind(error: BaseException | None) -> OSError | None:
    """The lack of descriptors, memory or space that led to this error, if one did."""
    while error:
        if isinstance(error, OSError) and error.errno in _SHORTAGES:
            return error
        error = error.__cause__ or error.__context__
    return None


def dial_remedy(error: Exception | None, usual: str) -> str:
    if isinstance(error, DialError):
        return error.remedy
    if lacks_descriptors(shortage := shortage_behind(error)):
        return _RAISE_LIMIT
    return "free memory or space on this host" if shortage else usual


def format_address(address: object) -> str:
    if isinstance(address, tuple):
        host, port = address[:2]
        return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
    return f"unix://{address}"


def raise_descriptor_limit() -> None:
    if sys.platform != "win32":
        import resource

        _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        with suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (hard, hard))


def prepare(sock: socket.socket) -> socket.socket:
    """Make a connected stream socket fit for a pump."""
    sock.setblocking(False)
    _try_option(sock, socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    forks.note(sock)
    return sock


def keep_alive(sock: socket.socket) -> socket.socket:
    """Have the kernel probe a quiet peer. What a listener accepts inherits this."""
    _try_option(sock, socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)
    for option, value in _KEEPALIVE_OPTIONS:
        _try_option(sock, socket.IPPROTO_TCP, option, value)
    return sock


def set_reset_on_close(sock: socket.socket, reset: bool) -> None:
    """While set, a close resets the connection, even the kernel's close after `kill -9`."""
    _try_option(sock, socket.SOL_SOCKET, socket.SO_LINGER, struct.pack(_LINGER_FORMAT, reset, 0))


def _try_option(sock: socket.socket, level: int, option: int, value: int | bytes) -> None:
    """Not every kind of socket has every option. `suppress` would cost more than the call."""
    try:
        sock.setsockopt(level, option, value)
    except OSError:
        return


async def dial(host: str, port: int) -> socket.socket:
    """Resolve `host` afresh, and connect to the first of its addresses that answers."""
    await trio.lowlevel.checkpoint_if_cancelled()
    if sock := start_dial(host, port):
        return await finish_dial(sock)
    try:
        stream = await trio.open_tcp_stream(host, port)
    except RuntimeError as error:
        # A name is looked up in a thread, and Python has no class for this error.
        if "start new thread" not in str(error):
            raise
        cause = "no thread can be started to look up the name"
        raise DialError(cause, "raise the limit on tasks (ulimit -u, or TasksMax)") from None
    return keep_alive(prepare(socket.socket(fileno=stream.socket.detach())))


@functools.lru_cache(maxsize=64)
def _literal_family(host: str) -> socket.AddressFamily | None:
    for family in (socket.AF_INET, socket.AF_INET6):
        with suppress(OSError):
            socket.inet_pton(family, host)
            return family
    return None


def start_dial(host: str, port: int) -> socket.socket | None:
    """Begin to connect to an IP address, without waiting. None if `host` is a name."""
    if (family := _literal_family(host)) is None:
        return None
    sock = keep_alive(prepare(socket.socket(family)))
    if (code := sock.connect_ex((host, port))) not in (0, errno.EINPROGRESS, errno.EWOULDBLOCK):
        sock.close()
        raise OSError(code, os.strerror(code))
    return sock


async def finish_dial(sock: socket.socket) -> socket.socket:
    """Wait for what `start_dial` began. If this fails or is cancelled, the socket is closed."""
    try:
        if not is_connected(sock):
            await trio.lowlevel.wait_writable(sock)
            if code := sock.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR):
                raise OSError(code, os.strerror(code))
    except BaseException:
        sock.close()
        raise
    return sock


def is_connected(sock: socket.socket) -> bool:
    """A dial to a service on this host is usually connected at once."""
    try:
        sock.getpeername()
    except OSError:
        return False
    return True


def _unix_socket() -> socket.socket:
    if (family := getattr(socket, "AF_UNIX", None)) is None:
        raise DialError("this system has no Unix sockets", "use HOST:PORT")
    return prepare(socket.socket(family))


async def dial_unix(path: str) -> socket.socket:
    sock = _unix_socket()
    try:
        while True:
            try:
                sock.connect(path)
            except BlockingIOError:
                # Its backlog is full, and a Unix socket gives no sign when there is room.
                await trio.sleep(0.01)
            else:
                return sock
    except BaseException:
        sock.close()
        raise


async def dial_datagram(host: str, port: int) -> socket.socket:
    """A connected UDP socket. With nothing to tell which address answers, IPv4 comes first."""
    found = await trio.socket.getaddrinfo(host, port, type=socket.SOCK_DGRAM)
    family, _, _, _, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    with ExitStack() as on_failure:
        sock = on_failure.enter_context(socket.socket(family, socket.SOCK_DGRAM))
        _prepare_datagram(sock)
        sock.connect(address)
        on_failure.pop_all()
    return sock


def _prepare_datagram(sock: socket.socket) -> None:
    forks.note(sock)
    sock.setblocking(False)
    _try_option(sock, socket.SOL_SOCKET, socket.SO_RCVBUF, _DATAGRAM_BUFFER_BYTES)


@contextmanager
def listen(
    host: str, port: int, kind: socket.SocketKind = socket.SOCK_STREAM
) -> Iterator[list[socket.socket]]:
    """Bind every address of `host`. With port 0 they share the port that the first one got."""
    for tries_left in reversed(range(1 if port else _FREE_PORT_TRIES)):
        with ExitStack() as stack:
            try:
                sockets = _bind_all(host, port, kind, stack)
            except OSError as error:
                # The port that was free in one family may be held in the other.
                if tries_left and error.errno == errno.EADDRINUSE:
                    continue
                raise ListenError(
                    f"cannot listen on {format_address((host, port))}: {describe(error)}",
                    _listen_remedy(error, port),
                ) from error
            yield sockets
            return


def _bind_all(
    host: str, port: int, kind: socket.SocketKind, stack: ExitStack
) -> list[socket.socket]:
    # Clients take `localhost` for either loopback, whatever the hosts file says.
    both = isinstance(host, BothLoopbacks) or host == "localhost"
    addresses = dict.fromkeys(
        (family, address)
        for name in (("127.0.0.1", "::1") if both else (host,))
        for family, *_, address in socket.getaddrinfo(name, port, 0, kind, 0, socket.AI_PASSIVE)
    )
    sockets: list[socket.socket] = []
    for number, (family, address) in enumerate(addresses, 1):
        bound_port = sockets[0].getsockname()[1] if sockets else port
        try:
            sock = _bind(family, kind, (address[0], bound_port, *address[2:]))
        except OSError as error:
            # IPv6 may be off.
            absent = error.errno in (errno.EAFNOSUPPORT, errno.EADDRNOTAVAIL)
            if not absent or (number == len(addresses) and not sockets):
                raise
        else:
            sockets.append(stack.enter_context(sock))
    return sockets


def _listen_remedy(error: OSError, port: int) -> str:
    if error.errno == errno.EACCES:
        return "choose a port from 1024 up, or give the program CAP_NET_BIND_SERVICE"
    if error.errno == errno.EADDRINUSE and port == _PROMETHEUS_PORT:
        return f"Prometheus listens on {port} too: choose another port, as with --admin"
    return "choose another address or port, or stop the program that holds it"


@contextmanager
def listen_unix(path: Path, mode: int = 0o600) -> Iterator[socket.socket]:
    """Listen at `path`, in place of a socket that a dead process left, and remove it after."""
    with ExitStack() as stack:
        try:
            sock = stack.enter_context(_unix_socket())
            if _is_abandoned_socket(path):
                path.unlink()
            sock.bind(os.fspath(path))
        except OSError as error:
            raise ListenError(
                f"cannot listen on unix://{path}: {describe(error)}",
                "choose a short, free path in a directory that exists, or stop what holds it",
            ) from error
        try:
            # Nobody can connect before `listen`.
            path.chmod(mode)
            sock.listen(_BACKLOG)
            yield sock
        finally:
            path.unlink(missing_ok=True)


def _is_abandoned_socket(path: Path) -> bool:
    with _unix_socket() as probe:
        return path.is_socket() and probe.connect_ex(os.fspath(path)) == errno.ECONNREFUSED


def _bind(family: int, kind: socket.SocketKind, address: tuple[object, ...]) -> socket.socket:
    with ExitStack() as on_failure:
        sock = on_failure.enter_context(socket.socket(family, kind))
        sock.setblocking(False)
        if kind == socket.SOCK_STREAM and sys.platform != "win32":
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        sock.bind(address)
        if kind == socket.SOCK_STREAM:
            forks.note(keep_alive(sock))
            sock.listen(_BACKLOG)
        else:
            _prepare_datagram(sock)
            reply_address.ask_for(sock)
        on_failure.pop_all()
    return sock


async def accept_forever(
    listeners: Sequence[socket.socket],
    on_connection: Callable[[socket.socket], None],
    batch: int = _ACCEPT_BATCH,
) -> NoReturn:
    """Hand over each new connection, prepared. `on_connection` must see that it is closed."""
    async with trio.open_nursery() as nursery:
        for listener in listeners:
            nursery.start_soon(_accept_from, listener, on_connection, batch)
    raise AssertionError("accepting ends only by cancellation")


async def _accept_from(
    listener: socket.socket, on_connection: Callable[[socket.socket], None], batch: int
) -> NoReturn:
    throttle = Throttle()
    while True:
        await trio.lowlevel.wait_readable(listener)
        for _ in range(batch):
            try:
                sock, _ = listener.accept()
            except OSError as error:
                if error.errno in _EXHAUSTED:
                    throttle(
                        log.warning,
                        "cannot accept connections",
                        cause=describe(error),
                        remedy=_RAISE_LIMIT,
                    )
                    await trio.sleep(_EXHAUSTED_PAUSE_SECONDS)
                # Any other error belongs to a connection that has already gone.
                break
            on_connection(prepare(sock))
