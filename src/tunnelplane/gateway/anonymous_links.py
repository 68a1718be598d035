"""The links that have no session, and which of them gives way to a new one. No I/O."""

import ipaddress
from collections.abc import Iterator
from typing import Final, Generic, TypeVar

MAX_LINKS: Final = 1024
# A link gives way to one from a source as crowded as its own only once it has had this long.
FAIR_CHANCE_SECONDS: Final = 2.0

_Link = TypeVar("_Link")


def source_of(host: str) -> str:
    """What one party holds: an IPv4 address, or an IPv6 /64."""
    if ":" not in host:
        return host
    address = ipaddress.IPv6Address(host)
    return str(address.ipv4_mapped or ipaddress.IPv6Network((int(address), 64), strict=False))


class Lobby(Generic[_Link]):
    def __init__(self) -> None:
        # Each source's links, oldest first, and when they came.
        self._by_source: dict[str, dict[_Link, float]] = {}
        self._size = 0

    def __iter__(self) -> Iterator[_Link]:
        return (link for links in self._by_source.values() for link in links)

    @property
    def is_full(self) -> bool:
        return self._size >= MAX_LINKS

    def add(self, source: str, link: _Link, now: float) -> None:
        self._by_source.setdefault(source, {})[link] = now
        self._size += 1

    def discard(self, source: str, link: _Link) -> None:
        links = self._by_source.get(source, {})
        if links.pop(link, None) is not None:
            self._size -= 1
            if not links:
                del self._by_source[source]

    def who_gives_way(self, newcomer: str, now: float) -> _Link | None:
        """The oldest link of the most crowded source, unless the newcomer should go instead."""
        crowd = max(self._by_source.values(), key=len)
        oldest, since = next(iter(crowd.items()))
        outnumbered = len(crowd) > len(self._by_source.get(newcomer, ())) + 1
        return oldest if outnumbered or now - since >= FAIR_CHANCE_SECONDS else None
