"""Sticky bindings: which instance serves each sticky key."""

import heapq
import os
from collections import OrderedDict
from pathlib import Path
from typing import Final, NamedTuple, NoReturn, Protocol

import msgspec
import trio

from tunnelplane.logs import Throttle, get_logger

log = get_logger(__name__)

# Past it, the API key's least recently used binding goes. No key can push out another's.
MAX_BINDINGS_PER_KEY: Final = 10_000
VERSION: Final = 1
_SAVE_SECONDS: Final = 0.5


class Binding(NamedTuple):
    owner: str  # the API key's name
    name: str  # the service, a space, and a hash of the sticky key
    instance: str


def split_name(name: str) -> tuple[str, str]:
    """The service and the hash in a binding's name."""
    service, _, digest = name.partition(" ")
    return service, digest


class Bindings(Protocol):
    """A store of sticky bindings. Any method may raise RegistryUnavailable."""

    async def find(self, owner: str, name: str) -> str:
        """The instance, or nothing. This counts as a use."""

    async def bind(self, owner: str, name: str, instance: str, replaces: str) -> str:
        """Bind a name that is free or is bound to `replaces`. Returns what now stands."""

    async def page(self, after: tuple[str, str], limit: int) -> list[Binding]:
        """In order of owner and name."""

    async def count(self) -> int: ...

    async def clear(self) -> int:
        """Returns how many there were."""


class _Saved(msgspec.Struct):
    version: int
    # By owner, least recently used first.
    bindings: dict[str, dict[str, str]]


class FileBindings:
    """The bindings of a lone gateway: in memory, and in a file if it has a `path`."""

    def __init__(self, path: Path | None) -> None:
        self._path = path
        self._by_owner = _load(path) if path else {}
        self._changed = trio.Event()
        self._saving = trio.Lock()
        self._throttle = Throttle(interval=60)

    def use(self, path: Path | None) -> None:
        """Save to another file from now on."""
        if path != self._path:
            self._path = path
            self._changed.set()

    async def find(self, owner: str, name: str) -> str:
        owned = self._by_owner.get(owner)
        if owned is None or name not in owned:
            return ""
        owned.move_to_end(name)
        return owned[name]

    async def bind(self, owner: str, name: str, instance: str, replaces: str) -> str:
        owned = self._by_owner.setdefault(owner, OrderedDict())
        if owned.get(name, replaces) == replaces:
            owned[name] = instance
            if len(owned) > MAX_BINDINGS_PER_KEY:
                owned.popitem(last=False)
            self._changed.set()
        return owned[name]

    async def page(self, after: tuple[str, str], limit: int) -> list[Binding]:
        found: list[Binding] = []
        for owner in sorted(owner for owner in self._by_owner if owner >= after[0]):
            owned, first = self._by_owner[owner], after[1] if owner == after[0] else ""
            names = heapq.nsmallest(limit - len(found), filter(first.__lt__, owned))
            found += (Binding(owner, name, owned[name]) for name in names)
        return found

    async def count(self) -> int:
        return sum(map(len, self._by_owner.values()))

    async def clear(self) -> int:
        count = await self.count()
        self._by_owner.clear()
        self._changed.set()
        await self._save()
        return count

    async def run(self) -> NoReturn:
        """Save changes in batches, and once more when cancelled."""
        try:
            while True:
                await self._changed.wait()
                await self._save()
                await trio.sleep(_SAVE_SECONDS)
        finally:
            await self._save()

    async def _save(self) -> None:
        with trio.CancelScope(shield=True):
            async with self._saving:
                if not self._changed.is_set():
                    return
                self._changed = trio.Event()
                if (path := self._path) is None:
                    return
                bindings = {owner: dict(owned) for owner, owned in self._by_owner.items()}
                try:
                    await trio.to_thread.run_sync(_write, path, _Saved(VERSION, bindings))
                except OSError as error:
                    self._changed.set()
                    self._throttle(
                        log.error,
                        "cannot save sticky bindings",
                        path=path,
                        cause=error.strerror,
                        remedy="set session_bindings_file to a path that the gateway may write",
                    )


def _load(path: Path) -> dict[str, OrderedDict[str, str]]:
    """A gateway starts without its bindings rather than not at all."""
    try:
        saved = msgspec.json.decode(path.read_bytes(), type=_Saved)
        if saved.version == VERSION:
            return {owner: OrderedDict(owned) for owner, owned in saved.bindings.items()}
        cause = f"it has version {saved.version}, and this gateway reads {VERSION}"
    except FileNotFoundError:
        return {}
    except (OSError, msgspec.DecodeError, UnicodeError) as error:
        cause = str(error)
    remedy = "restore the file and restart, or go on: the first new binding replaces it"
    log.warning("cannot load sticky bindings", path=path, cause=cause, remedy=remedy)
    return {}


def _write(path: Path, saved: _Saved) -> None:
    temporary = path.with_name(f"{path.name}.new")
    with open(temporary, "wb") as file:
        file.write(msgspec.json.encode(saved))
        file.flush()
        os.fsync(file.fileno())
    os.replace(temporary, path)
