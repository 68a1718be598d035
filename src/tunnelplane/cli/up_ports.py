"""Which local port `up` gives each backend, the same from run to run."""

import socket
import zlib
from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import Final, NamedTuple

from msgspec.structs import replace

from tunnelplane.config.addresses import LOOPBACKS
from tunnelplane.config.errors import ConfigError
from tunnelplane.config.profiles import RememberedPort, load_profile, profile_names, save_profile
from tunnelplane.logs import get_logger
from tunnelplane.net.sockets import ListenError, listen

log = get_logger(__name__)

HOST: Final = LOOPBACKS
MAX_REMEMBERED: Final = 1000

# 10,000 above each protocol's own. All are below the ports that systems give to outgoing sockets.
_FIRST_PORTS: Final = {"postgres": 15432, "mysql": 13306, "redis": 16379}
_OTHER_PORTS: Final = range(20_000, 30_000)


class Remote(NamedTuple):
    """What one forward reaches."""

    service: str
    hint: str = ""
    kind: str = "tcp"

    def __str__(self) -> str:
        return self.service.removeprefix("sv::") + (f"/{self.hint}" if self.hint else "")


class Ports:
    """The ports of one run. A profile remembers them; without one, each follows from its name."""

    def __init__(self, profile: str | None, reserved: Iterable[int]) -> None:
        self._profile = profile
        self._reserved = set(reserved)
        self.given: dict[Remote, int] = {}

    def assign(self, protocols: dict[Remote, str]) -> None:
        """Give each of these a port. It reads and writes files, so use a thread."""
        by_profile = {name: _remembered(name) for name in profile_names() if self._profile}
        known = self.given | by_profile.get(self._profile or "", {})
        # A port that means one database under one profile must not mean another under the next.
        used = self._reserved.union(known.values(), *(one.values() for one in by_profile.values()))
        for remote, protocol in protocols.items():
            if remote not in known:
                known[remote] = self._choose(remote, protocol, used)
                used.add(known[remote])
        spare = [remote for remote in known if remote not in protocols]
        for remote in spare[: max(len(known) - MAX_REMEMBERED, 0)]:
            del known[remote]
        self.given = known
        if self._profile and known != by_profile.get(self._profile):
            self._save(self._profile)

    def _choose(self, remote: Remote, protocol: str, used: Collection[int]) -> int:
        first = _OTHER_PORTS[zlib.crc32(repr(tuple(remote)).encode()) % len(_OTHER_PORTS)]
        if self._profile:
            first = _FIRST_PORTS.get(protocol, first)
        unused = (port for port in range(first, 65536) if port not in used)
        # With nowhere to remember it, a port must not depend on what else runs now.
        return next((port for port in unused if not self._profile or _is_free(port, remote)), first)

    def _save(self, name: str) -> None:
        ports = (RememberedPort(**one._asdict(), port=port) for one, port in self.given.items())
        try:
            save_profile(name, replace(load_profile(name), ports=tuple(ports)))
        except ConfigError as error:
            cause = f"{error.file} {error.cause}"
            log.warning("the ports may differ next time", cause=cause, remedy=error.remedy)


def _remembered(profile: str) -> dict[Remote, int]:
    with suppress(ConfigError):
        ports = load_profile(profile).ports
        return {Remote(one.service, one.hint, one.kind): one.port for one in ports}
    return {}


def _is_free(port: int, remote: Remote) -> bool:
    kind = socket.SOCK_DGRAM if remote.kind == "udp" else socket.SOCK_STREAM
    with suppress(ListenError), listen(HOST, port, kind):
        return True
    return False
